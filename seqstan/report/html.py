"""Results as HTML. Every text passes through Jinja's escaping, and none is marked safe."""

from functools import cache
from typing import Any

import jinja2

from seqstan.report import (
    allocation,
    computation,
    drift,
    facts,
    formats,
    further,
    optimum,
    pending,
    rule_tables,
    sentences,
    sweeps,
    tables,
)
from seqstan.report.base import Reportable, Swept
from seqstan.report.limits import excesses, limits
from seqstan.report.protocol import performance_paragraph, rules_paragraph


def render_report(result: Reportable) -> str:
    from seqstan.report.figures import (
        arms,
        boundaries,
        counts,
        curves,
        priors,
        sample_size,
        trade_off,
    )
    from seqstan.report.figures.drift import plot_drift
    from seqstan.report.pictures import picture

    plots = {
        "boundaries": boundaries.plot_boundaries,
        "counts": counts.plot_counts,
        "priors": priors.plot_priors,
        "drift": plot_drift,
        "sample_size": sample_size.plot_sample_size,
        "trade_off": trade_off.plot_trade_off,
        "curves": curves.plot_curves,
        "thresholds": curves.plot_thresholds,
        "example_trials": boundaries.plot_example_trials,
    }
    pictures = {name: picture(plot, result) for name, plot in plots.items()}
    # These two would only repeat the tables of one comparison with set shares.
    pictures["arms"] = picture(arms.plot_arms, result) if facts.has_several(result) else None
    changes = allocation.can_change(result)
    pictures["allocation"] = picture(arms.plot_allocation, result) if changes else None
    most = {
        "arms": arms.MOST_SCENARIOS,
        "counts": counts.MOST_PANELS,
        "curves": curves.MOST_ANALYSES,
        "priors": priors.MOST_PRIORS,
        "sample_size": sample_size.MOST_SCENARIOS,
        "example_trials": boundaries.MOST_EXAMPLE_SCENARIOS,
    }
    return _render("run.html", result=result, pictures=pictures, most=most)


def render_sweep_report(sweep: Swept) -> str:
    from seqstan.report.figures.sweeps import MOST_SCENARIOS, plot_sweep
    from seqstan.report.pictures import picture

    curves = picture(plot_sweep, sweep)
    return _render("sweep.html", sweep=sweep, curves=curves, most_scenarios=MOST_SCENARIOS)


def render_for_notebook(result: Reportable) -> str:
    """A fragment, without figures, whose style reaches no other cell."""
    return _render("notebook_run.html", result=result)


def render_sweep_for_notebook(sweep: Swept) -> str:
    return _render("notebook_sweep.html", sweep=sweep)


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("seqstan.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals.update(
        allocation=allocation,
        computation=computation,
        formats=formats,
        facts=facts,
        drift=drift,
        further=further,
        sentences=sentences,
        sweeps=sweeps,
        optimum=optimum,
        tables=tables,
        rule_tables=rule_tables,
        pending=pending,
        limits=limits,
        performance_paragraph=performance_paragraph,
        rules_paragraph=rules_paragraph,
        excesses=excesses,
    )
    environment.filters["rules"] = rules_paragraph
    return environment
