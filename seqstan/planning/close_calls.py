"""Likely outcomes that lie too close to a threshold for MCMC to say on which side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds
from seqstan.calibration.stopping import Stops, apply_rules
from seqstan.logits import probit_to_logit
from seqstan.planning.samples import sample_of, targets_of
from seqstan.simulation.base import Simulation, Target
from seqstan.surrogate.surface import Estimates

_TOO_CLOSE = 2.5  # standard errors
_LIKELY = 0.02
_LIKELY_FALSE_SUCCESS = 0.002
_MOST_NAMED = 8
_TRIALS = 200_000


def close_calls(
    simulation: Simulation, rules: Rules, thresholds: Thresholds, arms: tuple[str, ...]
) -> list[dict[str, Any]]:
    """Each with the chance of reaching it, and what the other decision would add to success."""
    if simulation.trials * _LIKELY < 20:  # too few trials to tell a likely outcome from any other
        return []
    names = list(simulation.scenarios)
    sample = sample_of(simulation, _TRIALS, names)
    stops = {name: apply_rules(sample[name], rules, thresholds) for name in names}
    found = sorted(
        _candidates(simulation, rules, thresholds, stops), key=lambda c: -max(c[3].values())
    )
    calls = []
    for target, estimates, row, reached in found[:_MOST_NAMED]:
        z, error = float(estimates.z[row]), float(estimates.whole_error[row])
        moved = probit_to_logit(np.array(target.z + (0.01 if z < target.z else -0.01)))

        def flipped(table: Estimates, size: int) -> Array:
            values = table.logits[:size].copy()
            if table is estimates and row < size:  # noqa: B023
                values[row] = moved  # noqa: B023
            return values

        other = sample_of(simulation, _TRIALS, names, flipped)
        calls.append(
            {
                "analysis": target.analysis + 1,
                "rule": target.rule,
                "on": "predictive" if target.statistic == "predictive" else "posterior",
                "outcome": _name(simulation.analyses[target.analysis].tallies[row], arms),
                "probability": float(ndtr(z)),
                "probability_se": float(ndtr(z + error) - ndtr(z - error)) / 2,
                "threshold": float(getattr(thresholds, target.rule)[target.analysis]),
                "stops": (z >= target.z) == (target.rule == "success"),
                "reached": reached,
                "success_change": {
                    name: float(
                        apply_rules(other[name], rules, thresholds).succeeded.mean()
                        - stops[name].succeeded.mean()
                    )
                    for name in names
                },
            }
        )
    return calls


def _candidates(
    simulation: Simulation, rules: Rules, thresholds: Thresholds, stops: dict[str, Stops]
) -> Iterator[tuple[Target, Estimates, int, dict[str, float]]]:
    for target in targets_of(rules, thresholds, simulation):
        t = target.analysis
        estimates = simulation.estimates(target.statistic, t, thresholds.final)
        assert estimates is not None
        reached, likely = {}, np.zeros(len(estimates.z), dtype=bool)
        for name, stopped in stops.items():
            rows = simulation.scenarios[name].rows[t, :_TRIALS]
            counts = np.bincount(rows[stopped.analysis >= t], minlength=len(likely))
            reached[name] = counts / len(rows)
            false_success = (name, target.rule) == ("null", "success")
            least = _LIKELY_FALSE_SUCCESS if false_success else _LIKELY
            likely |= (reached[name] >= least) & (counts >= 10)
        close = np.abs(estimates.z - target.z) < _TOO_CLOSE * estimates.whole_error
        for row in np.flatnonzero(likely & close):
            yield target, estimates, int(row), {k: float(v[row]) for k, v in reached.items()}


def _name(tallies: Array, arms: tuple[str, ...]) -> str:
    if not tallies.size:
        return "one likely data set"
    counts = [f"{responses} of {size}" for responses, size in tallies.reshape(2, -1).T]
    if len(arms) == 1:
        return counts[0]
    return " with ".join(f"{count} on {arm}" for count, arm in zip(counts, arms, strict=True))


def describe_close_call(call: dict[str, Any]) -> str:
    stakes = "; ".join(
        f"{name}: {share:.2%} of trials, overall success {call['success_change'][name]:+.4f}"
        for name, share in call["reached"].items()
    )
    return (
        f"At analysis {call['analysis']}, {call['outcome']} is too close to call: its {call['on']} "
        f"probability is {call['probability']:.5f} (standard error {call['probability_se']:.5f}) "
        f"against the {call['rule']} threshold {call['threshold']:g}. It is counted as "
        f"{'meeting' if call['stops'] else 'not meeting'} that rule. What hangs on the other "
        f"decision: {stakes}. Settle it in the protocol, or move the threshold."
    )
