"""The surrogate against Stan fits that took no part in its training."""

from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.logits import logit_to_probit, probit_between
from seqstan.simulation.assembly import MAX_BAD_SHARE, Assembly
from seqstan.simulation.base import Target
from seqstan.simulation.ledger import Ledger
from seqstan.simulation.predictive import EFFECTIVE_SHARE
from seqstan.surrogate.surface import Estimates
from seqstan.surrogate.tails import LAST_COUNTED, Evidence, TailCurve

# In probits. At a type I error of 0.025, the posterior's limits each amount to about 0.001.
MAX_BIAS = {"posterior": 0.02, "harm": 0.02, "predictive": 0.05}
MAX_SPREAD = {"posterior": 0.13, "harm": 0.13, "predictive": 0.25}
_WINDOW = 1.0  # an error changes no decision while both values lie farther than this to one side


def fresh_evidence(
    ledger: Ledger, assembly: Assembly, target: Target, final: float, positions: Array
) -> Evidence:
    """What the sound ones among those fits say of the target's statistic."""
    spec, fits = ledger.job.spec, ledger.fits[target.analysis]
    positions = positions[assembly.trusted(fits)[positions]]
    if target.statistic == "predictive":
        final_z = assembly.probability(len(ledger.fits) - 1, spec.hypothesis.interval).z
        futures = [final_z[fits.futures[position]] for position in positions]
        found = [TailCurve(z).above(float(logit_to_probit(final))) for z in futures]
        share, z = np.reshape(found, (-1, 2)).T
        counts = np.array([len(z) for z in futures])
        return Evidence(fits["row"][positions], share, z, EFFECTIVE_SHARE * counts)
    bounds = spec.failure if spec.failure and target.statistic == "harm" else spec.hypothesis
    lower, upper = (
        assembly.evidence(fits, b, positions) if np.isfinite(b) else None for b in bounds.interval
    )
    if upper is None:
        assert lower is not None
        return lower
    if lower is None:
        return Evidence(upper.rows, 1 - upper.share, -upper.z, upper.effective_draws)
    z = probit_between(lower.z, upper.z)
    return Evidence(lower.rows, lower.share - upper.share, z, lower.effective_draws)


def is_hopeless(entry: dict[str, Any]) -> bool:
    """Whether a threshold's audit misses by more than further training could mend."""
    return not entry["passed"] and entry["spread"] > 3 * MAX_SPREAD[entry["statistic"]]


def judge(
    target: Target, estimates: Estimates, fresh: Evidence, asked: int, near: Array
) -> dict[str, Any]:
    """`near` weighs the rows that lie near the threshold. Bias is Stan less the surrogate."""
    predicted = estimates.z[fresh.rows].astype(float)
    observed, variance = fresh.unbiased(predicted)
    low, high = target.z - _WINDOW, target.z + _WINDOW
    harmless = ((predicted > high) & (fresh.z > high)) | ((predicted < low) & (fresh.z < low))
    residual, variance = (observed - predicted)[~harmless], variance[~harmless]
    own = estimates.error[fresh.rows][~harmless].astype(float) ** 2
    close = np.abs(estimates.z - target.z) < _WINDOW + 2 * estimates.error
    trained_spread = float(np.sqrt(near @ (close * estimates.error.astype(float) ** 2)))
    bias = bias_error = spread = least_spread = 0.0
    if residual.size:
        weights = 1 / (variance + own)
        # Repeated fits of one data set share the surrogate's error there.
        repeats = np.bincount(fresh.rows[~harmless])[fresh.rows[~harmless]]
        bias = float(weights @ residual / weights.sum())
        bias_error = float(np.sqrt(weights**2 @ (variance + repeats * own)) / weights.sum())
        excess = float(np.average(residual**2 - variance, weights=weights**2))
        spread = max(excess, 0) ** 0.5
        least_spread = max(excess - 3 * np.sqrt(2 / np.sum(weights**2)), 0) ** 0.5
    # Far out in a tail the fits are rough themselves, and little of an error rate is at stake.
    leeway = float(np.clip(1 + 2 * (abs(target.z) - LAST_COUNTED), 1, 3))
    problem = None
    if len(fresh.rows) < (1 - MAX_BAD_SHARE) * asked:
        problem = f"{asked - len(fresh.rows)} of {asked} fits from random starts stayed bad"
    elif max(least_spread, trained_spread) > leeway * MAX_SPREAD[target.statistic]:
        problem = f"it misses Stan's probit by about {max(spread, trained_spread):.2f}"
    elif abs(bias) - 3 * bias_error > leeway * MAX_BIAS[target.statistic]:
        problem = f"its probit is biased by {-bias:+.2f}"
    return {
        "rule": target.rule,
        "statistic": target.statistic,
        "analysis": target.analysis + 1,
        "fits": asked,
        "bias": bias,
        "bias_se": bias_error,
        "spread": spread,
        "passed": problem is None,
        "problem": problem,
    }
