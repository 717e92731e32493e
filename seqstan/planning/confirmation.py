"""A design's stopping probabilities on fresh trials, and whether they meet its targets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.power import Sample, within_noise
from seqstan.calibration.uncertainty import (
    binomial_error,
    estimation_error,
    stopping_probabilities,
)
from seqstan.logits import probit_to_logit
from seqstan.planning.samples import sample_of, targets_of
from seqstan.simulation.base import Simulation
from seqstan.surrogate.surface import Estimates

_PERTURBATIONS = 40
_PERTURBED_TRIALS = 50_000
_FARTHEST_ERROR = 10  # standard errors
SUCCESS, FAILURE, SUCCESS_UNHEEDED = 0, 1, 2


@dataclass(frozen=True)
class Performance:
    """By scenario, with rows as in `stopping_probabilities`. `errors` are standard errors.

    `estimation_errors` are their part that is due to the fits and the surrogate.
    """

    sample: Sample
    probabilities: dict[str, Array]
    errors: dict[str, Array]
    estimation_errors: dict[str, Array]


def measure(simulation: Simulation, rules: Rules, thresholds: Thresholds) -> Performance:
    names = list(simulation.scenarios)
    first = min(simulation.trials, _PERTURBED_TRIALS)
    # Where each row is one trial, its own error averages out over all trials, not just these.
    own = 1.0 if simulation.discrete else first / simulation.trials
    cuts = [
        (simulation.estimates(target.statistic, target.analysis, thresholds.final), target.z)
        for target in targets_of(rules, thresholds, simulation)
    ]

    def shake(estimates: Estimates, size: int, rng: np.random.Generator) -> Array:
        # A long table is mostly of rows that no error could carry across their threshold.
        near = np.full(size, simulation.discrete)
        reach = _FARTHEST_ERROR * estimates.whole_error[:size]
        for table, z in cuts:
            if table is estimates:
                near |= np.abs(estimates.z[:size] - np.float32(z)) < reach
        rows, logits = np.flatnonzero(near), estimates.logits[:size].copy()
        logits[rows] = probit_to_logit(estimates.perturbed(rows, own, rng))
        return logits

    added = {}
    for name in names:
        rng = np.random.default_rng([simulation.n, simulation.stream])
        shaken = partial(shake, rng=rng)
        perturbed = (sample_of(simulation, first, [name], shaken) for _ in range(_PERTURBATIONS))
        centre = sample_of(simulation, first, [name])[name]
        added[name] = estimation_error(
            centre, (copy[name] for copy in perturbed), rules, thresholds
        )
    return performance(sample_of(simulation, None, names), rules, thresholds, added)


def performance(
    sample: Sample, rules: Rules, thresholds: Thresholds, added: dict[str, Array]
) -> Performance:
    found = {name: stopping_probabilities(t, rules, thresholds) for name, t in sample.items()}
    errors = {
        name: np.hypot(binomial_error(found[name], trials.size), added[name])
        for name, trials in sample.items()
    }
    return Performance(sample, found, errors, added)


def misses(found: Performance, rules: Rules, power: float | None) -> Iterator[str]:
    """Targets that are missed by more than the errors of calibrating and confirming explain."""
    checks = []
    if not rules.success.fixed:
        row = SUCCESS if rules.binding else SUCCESS_UNHEEDED
        checks.append(("null", row, rules.success.targets, 1, "the type I error"))
    if rules.failure and not rules.failure.fixed:
        checks.append(("alternative", FAILURE, rules.failure.targets, 1, "failure under H1"))
    if power is not None:
        targets = np.full(len(rules.success.targets), np.nan)
        targets[-1] = power
        checks.append(("alternative", SUCCESS, targets, -1, "power"))
    for scenario, row, targets, sign, label in checks:
        estimates = found.probabilities[scenario][row, : len(targets)]
        noise = binomial_error(np.maximum(targets, estimates), found.sample[scenario].size)
        error = np.sqrt(2) * np.hypot(noise, found.estimation_errors[scenario][row, : len(targets)])
        for t in np.flatnonzero(~within_noise(sign * estimates, sign * targets, error)):
            yield f"{label} by analysis {t + 1} is {estimates[t]:.4f}, against {targets[t]:.4g}"


def missed_warning(missed: list[str]) -> list[str]:
    if not missed:
        return []
    return [
        f"On fresh trials, even after refining, {'; '.join(missed)}. That is more than Monte Carlo "
        "error explains. Do not use this design before a run with more trials has met its targets."
    ]
