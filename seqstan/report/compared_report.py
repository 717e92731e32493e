"""The contents of the report that sets runs side by side."""

from seqstan.report import (
    compared,
    figures,
    limits,
    protocol,
    rule_tables,
    sentences,
    spending,
    sweeps,
    tables,
)
from seqstan.report.base import Compared
from seqstan.report.document import Alert, Blocks, Document, Heading, Plot, paragraph


def document(runs: Compared) -> Document:
    results = list(runs.results.values())
    sections = {
        "Designs": _designs(runs),
        "By scenario": _by_scenario(runs),
        limits.HEADING: limits.section(runs.warnings, results),
        "Each run": _each_run(runs),
        "Software": [sweeps.versions(results)],
    }
    return Document(compared.title(runs), sections, [limits.notice(runs.warnings, results)])


def in_notebook(runs: Compared) -> Blocks:
    return [Alert(runs.warnings), *compared.every_table(runs)]


def _designs(runs: Compared) -> Blocks:
    yield compared.designs(runs)
    yield Plot(
        "Sizes",
        runs.plot_sizes,
        "A line ends at the maximum enrolment, and each mark is an analysis. Where events trigger "
        "it, the mark is the mean enrolment by then, under alternative or else the first scenario.",
    )
    yield from compared.differences(runs)


def _by_scenario(runs: Compared) -> Blocks:
    most = figures.sweeps.MOST_COMPARED_SCENARIOS
    hidden = sweeps.scenario_names(runs.results.values())[most:]
    caption = paragraph(
        "Bars are 95% Monte Carlo intervals. An open mark is for a run that is a draft, is "
        "unconfirmed or has warnings.",
        f"It shows {most} of the scenarios." if hidden else "",
    )
    yield Plot("Scenarios", runs.plot_scenarios, caption)
    yield from compared.characteristics(runs)


def _each_run(runs: Compared) -> Blocks:
    for name, result in compared.marked(runs).items():
        title = result["title"]
        yield Heading(name if title in name else f"{name}: {title}")
        yield paragraph(sentences.model(result), sentences.confirmation(result))
        yield from (protocol.rules_paragraph(result), rule_tables.decisions(result))
        yield from (spending.thresholds(result), tables.assumptions(result))
