"""A confirming run's means and standard errors, and whether they meet the design's targets."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.arms import outcomes
from seqstan.calibration.base import Rules
from seqstan.calibration.performance import missed_targets
from seqstan.calibration.uncertainty import binomial_error
from seqstan.planning.arms.walk import Lane, Paths

_COMPARED = 5000  # trials on each side of a threshold


@dataclass(frozen=True)
class Measured:
    """By outcome. `at_end` has each trial's measures at its last analysis, with its `total`."""

    means: dict[str, Array]
    errors: dict[str, Array]
    at_end: dict[str, Array]

    @classmethod
    def of(cls, paths: Paths, arms: tuple[str, ...]) -> "Measured":
        ended, trials = paths.fates.ended, np.arange(len(paths.deltas))
        at_end = {
            name: np.array([each[name] for each in paths.measures])[ended, trials]
            for name in paths.measures[0]
        }
        at_end["total"] = np.sum([at_end[arm] for arm in arms], axis=0)
        means, errors = {}, {}
        for name, values in (outcomes(paths.fates) | {"total": at_end["total"]}).items():
            means[name] = values.mean(axis=0, dtype=float)
            if values.dtype == bool:
                sampling = binomial_error(means[name], len(values))
            else:
                sampling = values.std(axis=0, dtype=float) / len(values) ** 0.5
            errors[name] = np.hypot(sampling, _estimation_error(paths, values))
        return cls(means, errors, at_end)


def _estimation_error(paths: Paths, values: Array) -> Array:
    """An error carries some arms across a threshold, and their trials end as those beyond it do."""
    variance = np.zeros(values.shape[1:])
    for decision in (each for each in paths.decisions if each.doubt.moved):
        sides = [values[side[:_COMPARED]] for side in (decision.above, decision.below) if side.size]
        if sides[1:]:
            jump = np.subtract(*(side.mean(axis=0, dtype=float) for side in sides))
        else:
            jump = values[:_COMPARED].std(axis=0, dtype=float)
        variance += (decision.doubt.moved * jump) ** 2
    return np.sqrt(variance)


def misses(found: dict[Lane, Measured], rules: Rules, power: float | None) -> Iterator[str]:
    checks: list[tuple[Lane, str, Array, int, str]] = []
    if not rules.success.fixed:
        held = (k for k in found if k.scenario in rules.under("success"))
        for lane in (lane for lane in held if lane.obey or not rules.binding):
            label = "the familywise error" + ", with the failure rule ignored," * (not lane.obey)
            checks.append((lane, "familywise_error", rules.success.targets, 1, label))
    if rules.failure and not rules.failure.fixed:
        label, targets = "the power lost to the failure rule", rules.failure.targets
        checks += [(Lane(s), "power_lost", targets, 1, label) for s in rules.under("failure")]
    if power is not None:
        checks += [
            (Lane(s), "power", np.array([power]), -1, "the power") for s in rules.power_under
        ]
    for lane, outcome, targets, sign, label in checks:
        means, errors = found[lane].means[outcome], found[lane].errors[outcome]
        yield from missed_targets(f"under {lane.scenario} {label}", means, errors, targets, sign)
