"""What a reader must not conclude from a report."""

from collections.abc import Iterable, Iterator, Sequence

from seqstan.report import baskets, drift, facts, sentences, trends
from seqstan.report.base import Reportable
from seqstan.report.document import Alert, Blocks, Bullets
from seqstan.report.formats import counted, listed

HEADING = "Warnings and limits"


def notice(warnings: list[str], results: Sequence[Reportable]) -> Alert | None:
    """A report's opening words on its warnings, which come much later."""
    if not (found := [*warnings, *_excesses(results)]):
        return None
    number = counted(len(found), "warning")
    return Alert([f"These results carry {number}. Read “{HEADING}” before they are used."])


def section(warnings: list[str], results: Sequence[Reportable]) -> Blocks:
    yield Alert([*warnings, *_excesses(results)]) or "The run gave no warnings."
    yield Bullets(_limits(results))


def _excesses(results: Iterable[Reportable]) -> list[str]:
    """Error rates above alpha. They are no fault of the run, but stand among its warnings."""
    each = (
        say(result)
        for result in results
        for say in (sentences.excess_elsewhere, drift.excess, trends.excess, baskets.excess)
    )
    return list(dict.fromkeys(filter(None, each)))


def _limits(results: Iterable[Reportable]) -> list[str]:
    """The caveats that apply to any of the results."""
    particular = dict.fromkeys(limit for result in results for limit in _particular(result))
    return [
        "Every probability is a simulation's estimate for the scenario beside it. Other true "
        "values, nuisance parameters among them, can give higher error rates. "
        "That matters most where an informative prior conflicts with the truth.",
        "Trials were simulated with their analyses held as planned. Departures from the plan, and "
        "missing or delayed outcomes, count only as far as the spec describes them.",
        "Standard errors and intervals measure the error of the computation. They say nothing of "
        "whether the model and the scenarios suit the real trial.",
        *particular,
        "This report makes no claim of compliance with any regulation or guideline.",
    ]


def _particular(result: Reportable) -> Iterator[str]:
    if any(map(facts.has_design_prior, result["scenarios"].values())):
        yield "Under a design prior a probability is an average. It is not a bound over that prior."
    several, word = facts.has_several(result), facts.comparison_word(result)
    if facts.can_fail_early(result) and result["failure"]["binding"]:
        obeyed = (
            f"{facts.a_comparison(result)} is always dropped"
            if several
            else "the trial always stops"
        )
        error = facts.error_name(result)
        yield f"The {error} holds only if {obeyed} when its futility rule is met."
    if several:
        yield (
            f"The {facts.error_name(result)} is known only under the scenarios shown. Where some "
            f"{word}s are effective and others are not, it can be higher than under the null."
        )
    causes = {"early stopping": len(result["sizes"]) > 1, f"choosing among {word}s": several}
    if found := [cause for cause, applies in causes.items() if applies]:
        yield f"Estimated effects are not adjusted for {listed(found, 'or')}, which can bias them."
    if result["method"] == "surrogate":
        yield (
            "Most simulated trials took their probabilities from a regression on Stan's fits of "
            "other trials, the surrogate. Stan's own fits of a sample correct the overall figures, "
            "but not the single trials."
        )
