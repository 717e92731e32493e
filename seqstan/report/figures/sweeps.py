"""Several results' sizes and probabilities: against a key that a sweep varies, or run by run."""

import json
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from seqstan.errors import InputError, suggest
from seqstan.report import compared, facts, sweeps
from seqstan.report.base import Case, Compared, NothingToDrawError, Reportable, Swept
from seqstan.report.figures import canvas
from seqstan.report.formats import Z_95, capitalised, interval, overall, shown

MOST_SCENARIOS, MOST_COMPARED_SCENARIOS = 3, 6
MOST_CURVES = 8
_MOST_TICKS = 6
_NAME = 24  # the most letters of a run's name
_MARKERS = "os^DvPX*"
_ABSENT = (np.nan,) * 3

Point = tuple[float, float, float]  # an estimate, and the ends of its 95% interval


@dataclass(frozen=True)
class _Measure:
    title: str
    unit: str
    of: Callable[[Reportable], Point]


def plot_sweep(
    sweep: Swept, scenarios: Sequence[str] | str | None = None, against: str | None = None
) -> Figure:
    if not sweeps.results(sweep):
        raise NothingToDrawError("No combination of this sweep has a result.")
    key = _horizontal_key(sweep, against)
    values = _values(sweep, key)
    numeric = _numeric(values)
    values = sorted(values) if numeric else values
    places = np.array(values if numeric else range(len(values)), dtype=float)
    curves = _curves(sweep, key)
    drawn = list(curves.items())[:MOST_CURVES]
    measures = _measures(sweep, scenarios)
    figure, axes = canvas.panels(len(measures), 2, height=2.3 if numeric else 2.6)
    entries: dict[str, Artist] = {}
    for number, (words, cases) in enumerate(drawn):
        style = canvas.series(number)
        style.update(marker=_MARKERS[number], markersize=4.5)
        x = places
        if not numeric:  # categories have no order for a line to follow
            style["linestyle"] = ""
            x = places + 0.5 * (number - (len(drawn) - 1) / 2) / len(drawn)
        by_value = {_identity(case.values[key]): case.result for case in cases}
        results = [by_value.get(_identity(value)) for value in values]
        for panel, measure in zip(axes, measures, strict=True):
            y, low, high = np.array([measure.of(r) if r else _ABSENT for r in results], float).T
            panel.plot(x, y, **style)
            panel.vlines(x, low, high, color=style["color"], linewidth=1)
        entries[canvas.distinct(canvas.literal(words, 44), entries)] = Line2D([], [], **style)
    for place, (panel, measure) in enumerate(zip(axes, measures, strict=True)):
        x_label = canvas.literal(key, 44, 2) if place >= len(axes) - 2 else ""
        canvas.label(panel, measure.title, x_label, measure.unit)
        _ticks(panel, places, values, numeric)
    if len(curves) > len(drawn):
        entries[f"{len(curves) - len(drawn):,} more are not drawn"] = Line2D([], [], linestyle="")
    if len(sweep.varied) > 1:
        canvas.legend(figure, entries, columns=2)
    return figure


def plot_sizes(runs: Compared) -> Figure:
    results = compared.marked(runs)
    figure, (panel,) = canvas.panels(1, 1, height=_height(len(results)))
    for place, result in enumerate(results.values()):
        totals = [sizes["total"] for sizes in result["sizes"]]
        totals = [facts.maximum_patients(result)] if result.spec.platform else totals
        panel.plot([0, totals[-1]], [place] * 2, color=canvas.series(place)["color"], linewidth=1)
        if result["count"] == "events":  # how many have enrolled by then depends on the truth
            scenarios = result["scenarios"]
            totals = scenarios.get("alternative", next(iter(scenarios.values())))[
                "analysis_patients"
            ]
        panel.plot(totals, [place] * len(totals), **_mark(place, result))
    canvas.label(panel, "Patients at each analysis", "Patients")
    panel.set_xlim(left=0)
    _name_runs(panel, list(results))
    return figure


def plot_scenarios(runs: Compared, scenarios: Sequence[str] | str | None = None) -> Figure:
    """A row of panels for each scenario, in which each run has a line."""
    named = compared.marked(runs)
    results = list(named.values())
    known = sweeps.scenario_names(results)
    chosen = canvas.chosen_scenarios(known, scenarios, MOST_COMPARED_SCENARIOS)
    timed = any("expected_duration" in s for r in results for s in r["scenarios"].values())
    measures = [m for name in chosen for m in _under(name, results)[: 2 + timed]]
    figure, axes = canvas.panels(len(measures), 2 + timed, height=_height(len(results)) + 0.15)
    for number, (panel, measure) in enumerate(zip(axes, measures, strict=True)):
        points = [measure.of(result) for result in results]
        for place, (result, (value, low, high)) in enumerate(zip(results, points, strict=True)):
            panel.hlines(place, low, high, color=canvas.series(place)["color"], linewidth=1)
            panel.plot(value, place, **_mark(place, result))
        canvas.label(panel, textwrap.fill(measure.title, 22 if timed else 36), measure.unit)
        _name_runs(panel, list(named))
        panel.tick_params(labelleft=not number % (2 + timed))
        panel.set_visible(not np.isnan(points).all())
    return figure


def _height(runs: int) -> float:
    return 0.8 + 0.27 * runs


def _mark(place: int, result: Reportable) -> dict[str, Any]:
    colour = canvas.series(place)["color"]
    fill = "white" if compared.cautions(result) else colour
    return {"color": colour, "markerfacecolor": fill, "marker": "o", "markersize": 5, "ls": ""}


def _name_runs(panel: Axes, names: list[str]) -> None:
    panel.ticklabel_format(axis="x", useOffset=False)
    panel.locator_params(axis="x", nbins=3)
    panel.grid(axis="y", color=canvas.GREY, linewidth=0.5)
    # The end of a long name is what tells it from its neighbours, and carries its mark.
    short = (name if len(name) <= _NAME else "…" + name[1 - _NAME :] for name in names)
    panel.set_yticks(range(len(names)), [canvas.literal(name, _NAME) for name in short])
    panel.set_ylim(len(names) - 0.5, -0.5)


def _identity(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _values(sweep: Swept, key: str) -> list[Any]:
    """A key's values that have a result. One that always failed might stretch the axis absurdly."""
    found = (case.values[key] for case in sweep.combinations if case.result)
    return list({_identity(value): value for value in found}.values())


def _numeric(values: list[Any]) -> bool:
    return all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)


def _horizontal_key(sweep: Swept, against: str | None) -> str:
    def merit(key: str) -> tuple[bool, int]:
        values = _values(sweep, key)
        return _numeric(values) and len(values) > 1, len(values)

    if against is None:
        return max(sweep.varied, key=merit)
    if against not in sweep.varied:
        raise InputError(
            f"The sweep does not vary {against}. {suggest(str(against), sweep.varied)}"
        )
    return against


def _curves(sweep: Swept, key: str) -> dict[str, list[Case]]:
    curves: dict[str, list[Case]] = {}
    for case in sweep.combinations:
        if case.result:
            others = (f"{k} = {shown(value)}" for k, value in case.values.items() if k != key)
            curves.setdefault(", ".join(others), []).append(case)
    return curves


def _measures(sweep: Swept, scenarios: Sequence[str] | str | None) -> list[_Measure]:
    results, measures = sweeps.results(sweep), []
    designs = {(result["n"], facts.maximum_patients(result)) for result in results}
    if len(designs) > 1 or any(result["search"] for result in results):
        unit = " or ".join(dict.fromkeys(result["count"] for result in results)).capitalize()
        measures += [_Measure("n", unit, _n), _Measure("Maximum enrolment", "Patients", _maximum)]
    for name in canvas.chosen_scenarios(sweeps.scenario_names(results), scenarios, MOST_SCENARIOS):
        measures += _under(name, results)[:2]
    return measures


def _under(name: str, results: list[Reportable]) -> list[_Measure]:
    """A scenario's chance of success, expected size and expected duration."""
    # One panel shows one quantity, so a single binding rule has every rule obeyed.
    binding = {result["failure"]["binding"] for result in results if facts.can_fail_early(result)}
    error = capitalised(" or ".join(dict.fromkeys(map(facts.error_name, results))))
    ignored, words = name == "null" and binding == {False}, canvas.literal(name, 34, 1)
    under = "under" + (" " if len(words) < 14 else "\n") + words
    title = {"null": error, "alternative": "Power"}.get(name, f"Success {under}")
    title += ", futility rule ignored" if ignored else ""
    return [
        _Measure(title, "Probability", partial(_probability, name, ignored)),
        _Measure(f"Expected enrolment {under}", "Patients", partial(_expected, name, "n")),
        _Measure(f"Expected duration {under}", "Time", partial(_expected, name, "duration")),
    ]


def _n(result: Reportable) -> Point:
    low, high = result["n_interval"] or (np.nan, np.nan)
    return result["n"], low, high


def _maximum(result: Reportable) -> Point:
    return facts.maximum_patients(result), np.nan, np.nan


def _probability(name: str, ignored: bool, result: Reportable) -> Point:
    keys = {
        "null": facts.error_key(result, ignored=ignored),
        "alternative": facts.power_key(result),
    }
    scenario, key = result["scenarios"].get(name), keys.get(name, "success")
    if scenario is None or scenario[key] is None or not facts.can_succeed(result):
        return _ABSENT
    value, error = overall(scenario, key)
    return value, *interval(value, error, result["trials"])


def _expected(name: str, measure: str, result: Reportable) -> Point:
    scenario, key = result["scenarios"].get(name, {}), f"expected_{measure}"
    if key not in scenario:
        return _ABSENT
    mean, reach = scenario[key], Z_95 * (scenario[f"{key}_se"] or 0)
    return mean, mean - reach, mean + reach


def _ticks(panel: Axes, places: np.ndarray, values: list[Any], numeric: bool) -> None:
    panel.ticklabel_format(useOffset=False)
    panel.grid(axis="y", color=canvas.GREY, linewidth=0.5)
    if not numeric:
        step = -(-len(values) // _MOST_TICKS)
        width = 40 // len(values[::step])
        labels = [canvas.literal(shown(value), width, 4) for value in values[::step]]
        panel.set_xticks(places[::step], labels)
        panel.set_xlim(-0.5, len(values) - 0.5)
    elif len(values) <= _MOST_TICKS and (np.diff(places) >= np.ptp(places) / 7).all():
        panel.set_xticks(places, [f"{value:g}" for value in values])
