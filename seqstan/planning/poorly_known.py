"""Warnings for the figures that the check could not pin down."""

from collections.abc import Iterator, Mapping

import numpy as np

from seqstan.calibration.policy import ScenarioRun
from seqstan.planning.check import error_goals
from seqstan.planning.confirmation import Measured
from seqstan.results.records import ScenarioRecord

_NOTABLY = 1.2  # times the error that the check works for
_REMEDY = "Raise simulation.training for a larger sample, or give the model better summaries."
_FIGURES = {
    "success": "the chance of success",
    "arm_success": "an arm's chance of success",
    "familywise_error": "the familywise error",
    "failure": "the chance of failure",
    "reversed": "the chance of an overturned stop",
}


def poorly_known(found: Measured, scenarios: Mapping[str, ScenarioRecord]) -> Iterator[str]:
    rough = [each for name in scenarios if (each := _roughest(found, name))]
    if rough:
        yield (
            "The surrogate is rough for this model, and Stan's own fits of a sample left some "
            f"figures poorly known: {'; '.join(rough)}. {_REMEDY}"
        )
    withheld = [
        name
        for name, scenario in scenarios.items()
        if any(None in (arm["estimate"] or {}).values() for arm in scenario["arms"].values())
    ]
    if withheld:
        yield (
            f"Under {', '.join(withheld)}, some figures for the estimate of delta are withheld, "
            f"since the surrogate's quantiles lie too far from Stan's. {_REMEDY}"
        )


def _roughest(found: Measured, scenario: str) -> str | None:
    """Describe the figure that lies farthest beyond its goal through the check's own error."""
    figures, candidates = found.figures[ScenarioRun(scenario)], []
    for name in (name for name in _FIGURES if name in figures.added):
        means, errors, added = (
            np.ravel(v[name]) for v in (figures.means, figures.errors, figures.added)
        )
        excess = errors / error_goals(name, means) * (added**2 > errors**2 / 2)
        candidates.append((excess.max(), name, means[excess.argmax()], errors[excess.argmax()]))
    excess, name, mean, error = max(candidates, key=lambda each: each[0], default=(0, "", 0, 0))
    if excess <= _NOTABLY:
        return None
    return f"under {scenario}, {_FIGURES[name]} is {mean:.3f} with a standard error of {error:.3f}"
