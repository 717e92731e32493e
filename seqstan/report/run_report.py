"""The contents of a design's or an evaluation's report. Each section is a list of blocks."""

from seqstan.report import (
    allocation,
    baskets,
    computation,
    doses,
    drift,
    facts,
    figures,
    further,
    limits,
    optimum,
    overview,
    pending,
    protocol,
    rule_tables,
    sentences,
    spending,
    subgroups,
    tables,
    trends,
)
from seqstan.report.base import Reportable
from seqstan.report.document import (
    Alert,
    Blocks,
    Bullets,
    Code,
    Document,
    Heading,
    NewPage,
    Plot,
    paragraph,
)


def document(result: Reportable) -> Document:
    is_rough = result["draft"] or not result["confirmed"]
    opening = [
        Alert([sentences.confirmation(result)]) if is_rough else None,
        limits.notice(result["warnings"], [result]),
    ]
    sections = {
        "Summary": _summary(result),
        "Text for the protocol": _protocol(result),
        "The data that meet each rule": _rules_in_data(result),
        "Model and priors": _model(result),
        "Scenarios": _scenarios(result),
        "Operating characteristics": _characteristics(result),
        f"The {facts.comparison_word(result)}s": _arms(result),
        "The dose-response": doses.design_section(result),
        "Sample size": _sample_size(result),
        "Example trials": _examples(result),
        "Computation": _computation(result),
        limits.HEADING: limits.section(result["warnings"], [result]),
        "Reproduction": _reproduction(result),
    }
    return Document(sentences.title(result), sections, opening)


def in_notebook(result: Reportable) -> Blocks:
    yield Heading(sentences.title(result))
    yield sentences.model(result)
    yield paragraph(sentences.sample_size(result), sentences.confirmation(result))
    yield Alert(result["warnings"])
    yield rule_tables.decisions(result)
    yield Bullets(sentences.error_rates(result))
    yield tables.arms(result)
    yield tables.sizes(result)


def _shown(number: int, most: int, things: str) -> str:
    return f"It shows {most} of the {number} {things}." if number > most else ""


def _scenarios_shown(result: Reportable, most: int) -> str:
    return _shown(len(result["scenarios"]), most, "scenarios")


def _summary(result: Reportable) -> Blocks:
    yield protocol.question(result)
    yield paragraph(
        protocol.plan(result), allocation.randomization(result), overview.stopping(result)
    )
    yield Plot(
        "Boundaries by analysis",
        result.plot_boundaries,
        "The thresholds of the decision rules. The scale stretches probabilities near 0 and 1.",
    )
    yield overview.characteristics(result)
    yield from (Bullets(overview.findings(result)), NewPage())


def _protocol(result: Reportable) -> Blocks:
    yield from (Heading("Design"), protocol.conduct(result))
    yield from (
        Heading("Analysis"),
        paragraph(protocol.question(result), protocol.inference(result)),
    )
    yield Heading("Decisions")
    yield from (*protocol.decisions(result), spending.thresholds(result))
    yield rule_tables.decisions(result)
    yield Heading("Performance")
    yield from protocol.performance(result)


def _rules_in_data(result: Reportable) -> Blocks:
    if not (result["boundaries"] or result["estimate_boundaries"]):
        return
    yield rule_tables.counts(result)
    yield rule_tables.estimates(result)
    yield sentences.two_arm_counts(result)
    panels = len(result["sizes"]) if facts.enrolled_arms(result)[1:] else 1
    yield Plot(
        "Boundaries as counts of responses",
        result.plot_counts,
        paragraph(
            "The decision for each outcome. A dot is a close call.",
            _shown(panels, figures.counts.MOST_PANELS, "analyses"),
        ),
    )


def _model(result: Reportable) -> Blocks:
    yield paragraph(
        sentences.model(result), "The Stan program, at the end, defines the model in full."
    )
    yield tables.priors(result) or "The priors are written in the Stan program."
    yield sentences.prior(result)
    shown = _shown(len(result["prior"]["distributions"]), figures.priors.MOST_PRIORS, "priors")
    yield Plot(
        "Analysis priors", result.plot_priors, paragraph("Each panel has its own scales.", shown)
    )


def _scenarios(result: Reportable) -> Blocks:
    yield "Trials were simulated under these true values, and analysed with the priors above."
    yield tables.scenarios(result)
    yield tables.assumptions(result)


def _characteristics(result: Reportable) -> Blocks:
    yield sentences.confirmation(result)
    yield Bullets(sentences.error_rates(result))
    obeyed = f"The {facts.futility_rule(result)} is obeyed, except where stated."
    yield paragraph(
        f"The tables give the cumulative {tables.stopping_words(result)} by each analysis, with "
        "its 95% Monte Carlo interval.",
        obeyed if facts.can_fail_early(result) else "",
        ""
        if facts.has_several(result) or facts.can_be_inconclusive(result)
        else "At the last analysis, futility takes in every trial that ends without success.",
        "A target stands to the right of the probability that it applies to.",
    )
    yield from (tables.stopping(result, name, intervals=True) for name in result["scenarios"])
    yield pending.reversals(result)
    yield further.power_by_effect(result)
    yield from further.true_successes(result)
    yield tables.estimates(result)
    yield baskets.table(result)
    yield drift.table(result)
    yield Plot(
        "Error rates against the true control value",
        result.plot_drift,
        "The design and its priors are held fixed.",
    )
    yield trends.table(result)
    yield Plot("The error against a trend", result.plot_trends, "The design is held fixed.")


def _arms(result: Reportable) -> Blocks:
    shown = _scenarios_shown(result, figures.arms.MOST_SCENARIOS)
    if facts.has_several(result):
        neither = (
            f"{facts.a_comparison(result).capitalize()} does neither if another's success ends the "
            "trial, or if it reaches the end and meets no rule."
        )
        yield tables.arms(result)
        name = f"Each {facts.comparison_word(result)}'s outcome and size"
        yield Plot(name, result.plot_arms, paragraph(neither, shown))
    yield subgroups.claims(result)
    if allocation.can_change(result):
        means = "Each point is a mean over the trials that reach that stage."
        yield allocation.table(result)
        name = "Enrolment" if result["model"]["baskets"] else "Allocation"
        yield Plot(f"{name} over time", result.plot_allocation, paragraph(means, shown))


def _sample_size(result: Reportable) -> Blocks:
    yield sentences.sample_size(result)
    yield tables.sizes(result)
    yield tables.calendar(result)
    yield tables.timing(result)
    varies = facts.can_leave(result) or "analysis_times" in facts.first_scenario(result)
    yield Plot(
        "Distribution of the sample size",
        result.plot_sample_size,
        paragraph(
            "The probability of stopping at each analysis.",
            "Each bar stands at the mean enrolment by its analysis."
            if varies and facts.counts_patients(result)
            else "",
            _scenarios_shown(result, figures.sample_size.MOST_SCENARIOS),
        ),
    )
    if said := sentences.one_analysis(result):
        yield from (Heading("Comparison with one analysis"), said, tables.savings(result))
    if result["optimum"]:
        lead, *keys = optimum.choice(result)
        yield from (Heading("The best design"), lead, Code("\n".join(keys)))
        yield optimum.comparison(result)
        yield Plot(
            "Expected against largest size",
            result.plot_trade_off,
            "Every design here has the same spacing, alpha and power. Only this design is "
            "confirmed on fresh trials.",
        )
    if result["search"] and not result["draft"]:
        yield from _other_sizes(result)


def _other_sizes(result: Reportable) -> Blocks:
    is_crowded = len(result["sizes"]) > figures.curves.MOST_ANALYSES
    caption = paragraph(
        "Lines are extrapolated from the anchors." if result["search"]["curve"] else "",
        "Any threshold left open is calibrated afresh at each n.",
        f"Only some of the {len(result['sizes'])} analyses are drawn." if is_crowded else "",
        "Points are direct simulations. They are rougher than the tables above, which are for the "
        "chosen n.",
    )
    yield Heading("Other sample sizes")
    yield Plot("Stopping probabilities against n", result.plot_curves, caption)
    yield Plot(
        "Thresholds against n", result.plot_thresholds, "The thresholds behind those probabilities."
    )


def _examples(result: Reportable) -> Blocks:
    if result.spec.platform:
        caption = paragraph(
            "The first few simulated platforms of each scenario, not selected in any way.",
            _scenarios_shown(result, figures.platform.MOST_SCENARIOS),
        )
        yield Plot("When each arm enrols", result.plot_timelines, caption)
    if facts.first_scenario(result)["example_trials"] and facts.boundaries(result):
        caption = paragraph(
            "The first few trials of each scenario, not selected in any way. Each grey line "
            "follows one trial until it stops. A probability beyond the axis is drawn at its edge.",
            _scenarios_shown(result, figures.boundaries.MOST_EXAMPLE_SCENARIOS),
        )
        yield Plot("Simulated trials against the boundaries", result.plot_example_trials, caption)


def _computation(result: Reportable) -> Blocks:
    yield Heading("Stan's diagnostics")
    yield computation.diagnostics(result)
    yield computation.sampler(result)
    yield Heading("The check by Stan's own fits")
    if result["method"] == "surrogate":
        yield (
            "Stan fitted some of the simulated data sets, and a regression on those fits, the "
            "surrogate, gave the probabilities of the rest. Stan then fitted a weighted sample of "
            "the trials, and their differences from the surrogate correct each figure. The audit "
            "describes those differences at each threshold."
        )
    yield computation.audit(result)
    yield computation.audit_table(result, result["audit"])
    if result["drift"] and result["drift_run"]["audit"]:
        yield (
            "For the other control values, the surrogate was trained further and checked again, "
            "over their whole range."
        )
        yield computation.audit_table(result, result["drift_run"]["audit"])


def _reproduction(result: Reportable) -> Blocks:
    said = ["The run's folder holds the spec below and any files that it names."]
    if not result.folder:
        said = ["Save the spec below as spec.toml, and put any files where it names them."]
    if result.spec.model.object is not None:
        said.append(
            "The model was a Python object, which a command line cannot name: give it to the same "
            "verb in Python."
        )
    yield paragraph(
        *said, "With the same versions, this gives the same result for any number of workers:"
    )
    yield from (Code(result.command), computation.provenance(result))
    yield from (Heading("Spec"), Code(result.spec_toml))
    yield from (Heading("Stan program"), Code(result.stan_code))
