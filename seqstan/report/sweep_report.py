"""The contents of a sweep's report."""

from seqstan.report import (
    computation,
    facts,
    figures,
    limits,
    protocol,
    rule_tables,
    sentences,
    spending,
    sweeps,
    tables,
)
from seqstan.report.base import Reportable, Swept
from seqstan.report.document import Alert, Blocks, Code, Document, Heading, Plot, paragraph


def document(sweep: Swept) -> Document:
    results = sweeps.results(sweep)
    programs = list(dict.fromkeys(result.stan_code for result in results))
    is_shared = sweep.held and len(set(map(protocol.rules_paragraph, results))) == 1
    sections = {
        "The sweep": _overview(sweep, is_shared),
        limits.HEADING: limits.section(sweep.warnings, results),
        "Each combination": _combinations(sweep, is_shared, programs),
        "Software": _software(results, programs),
    }
    return Document(sweeps.title(sweep), sections, [limits.notice(sweep.warnings, results)])


def in_notebook(sweep: Swept) -> Blocks:
    yield from (Heading(sweeps.title(sweep)), sweeps.purpose(sweep), Alert(sweep.warnings))
    yield from (sweeps.designs(sweep), *sweeps.characteristics(sweep))


def _overview(sweep: Swept, is_shared: bool) -> Blocks:
    """A design that `is_shared` by every combination is stated here, and only here."""
    results, most = sweeps.results(sweep), figures.sweeps.MOST_SCENARIOS
    yield sweeps.purpose(sweep)
    if is_shared:
        yield from (protocol.rules_paragraph(results[0]), rule_tables.decisions(results[0]))
    yield sweeps.designs(sweep)
    caption = paragraph(
        "Vertical bars are 95% Monte Carlo intervals.",
        "A combination without a result is left out." if sweep.combinations[len(results) :] else "",
        f"It shows {most} of the scenarios." if sweeps.scenario_names(results)[most:] else "",
    )
    yield Plot("Sweep curves", sweep.plot_curves, caption)
    yield from sweeps.characteristics(sweep)


def _combinations(sweep: Swept, is_shared: bool, programs: list[str]) -> Blocks:
    yield (
        "For one combination's whole report, with its figures and its spec, run “seqstan report” "
        "on its folder, or in Python pass its result to seqstan.report."
    )
    for number, case in enumerate(sweep.combinations, start=1):
        yield Heading(f"{number}. {case.label}")
        if case.result:
            yield from _combination(case.result, is_shared, programs)
        else:
            yield Alert([f"No result. {case.error}"])


def _combination(result: Reportable, is_shared: bool, programs: list[str]) -> Blocks:
    if is_shared:
        yield paragraph(sentences.model(result), sentences.confirmation(result))
    else:
        yield from (protocol.rules_paragraph(result), rule_tables.decisions(result))
        yield from (spending.thresholds(result), *protocol.performance(result))
    yield from (tables.priors(result), sentences.prior(result))
    yield from (tables.scenarios(result), tables.assumptions(result))
    of = "for the whole trial" if facts.has_several(result) else "of stopping"
    yield f"Cumulative probabilities {of}, with 95% Monte Carlo intervals:"
    yield from (tables.stopping(result, name, intervals=True) for name in result["scenarios"])
    yield from (tables.arms(result), sentences.one_analysis(result))
    program = f", and the Stan program is number {programs.index(result.stan_code) + 1}"
    yield paragraph(
        computation.fits(result),
        computation.audit(result),
        f"The seed is {result['seed']}{program if programs[1:] else ''}.",
        "To reproduce it:" if result.folder else "",
    )
    yield Code(result.command) if result.folder else None


def _software(results: list[Reportable], programs: list[str]) -> Blocks:
    yield sweeps.versions(results) if results else None
    for number, program in enumerate(programs, start=1):
        yield Heading(f"Stan program {number}" if programs[1:] else "Stan program")
        yield Code(program)
