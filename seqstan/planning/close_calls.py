"""Outcomes that cannot be told from a threshold, and so count as equal to it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import joined, meets, replay
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.logits import probit_to_logit
from seqstan.results.records import CloseCall
from seqstan.simulation.base import SimulatedTrials, Simulation, Ties
from seqstan.simulation.samples import logits_of, sample_of
from seqstan.surrogate.base import Estimates

_LIKELY = 0.02
_LIKELY_FALSE_SUCCESS = 0.002
_NAMED = 3
_TRIALS = 200_000


def close_calls(
    simulation: Simulation, policy: Policy, thresholds: Thresholds, arms: tuple[str, ...]
) -> list[CloseCall]:
    """The close calls, with the chance of each and what the other decision adds to success."""
    calls: list[CloseCall] = []
    deciding = (_deciding(simulation, policy, thresholds, ties) for ties in simulation.ties)
    for ties in (ties for ties in deciding if ties.rows.size):
        t = ties.analysis
        conditions = policy.in_force(thresholds, ties.rule, t)
        threshold = next(value for c, value in conditions if c.statistic == ties.statistic)
        estimates = simulation.estimates(ties.statistic, t, thresholds.final)
        assert estimates is not None
        stakes = dict(_stakes(simulation, policy, thresholds, ties, estimates))
        tallies = simulation.analyses[t].tallies
        region = simulation.analyses[t].regions.get(ties.statistic)
        for i, row in sorted(enumerate(ties.rows), key=lambda pair: tallies[pair[1]].tolist()):
            probability, error = estimates.probability(row)
            calls.append(
                {
                    "analysis": t + 1,
                    "rule": ties.rule,
                    "on": "predictive" if not region else "mean" if region.of_mean else "posterior",
                    "of": ties.statistic if not ties.statistic.isidentifier() else None,
                    "outcome": _name(tallies[row], arms),
                    "responses": tallies[row, : len(arms)].tolist() or None,
                    "probability": probability,
                    "probability_se": error,
                    "threshold": threshold,
                    "stops": ties.rule == "success",
                    "reached": {name: float(each[0, i]) for name, each in stakes.items()},
                    "success_change": {name: float(each[1, i]) for name, each in stakes.items()},
                }
            )
    return calls


def _deciding(simulation: Simulation, policy: Policy, thresholds: Thresholds, ties: Ties) -> Ties:
    """The ties, without the rows whose rule is settled by its other criteria."""
    name, t = ties.rule, ties.analysis
    if not (ties.rows.size and policy.conditions(name, t)[1:]):
        return ties if policy.in_force(thresholds, name, t) else replace(ties, rows=ties.rows[:0])
    read = logits_of(simulation, t, thresholds.final, ties.rows)
    tied = [each for each in simulation.ties if (each.rule, each.analysis) == (name, t)]

    def lowered(statistic: str) -> Array:
        rows = [row for each in tied if each.statistic == statistic for row in each.rows]
        return read(statistic) - np.isin(ties.rows, rows)

    taken, other = (
        meets(joined(policy, name, t, each), name, thresholds.logits(name)[t])
        for each in (read, lowered)
    )
    return replace(ties, rows=ties.rows[(taken != other)[0]])


def _stakes(
    simulation: Simulation, policy: Policy, thresholds: Thresholds, ties: Ties, estimates: Estimates
) -> Iterator[tuple[str, Array]]:
    """By scenario and tied row, the share of trials that reach it and the change in success."""

    def below(table: Estimates) -> Array:
        logits = table.logits.copy()
        if table is estimates:
            logits[ties.rows] = probit_to_logit(np.array(ties.z - 0.01))
        return logits

    simulated = SimulatedTrials.of([simulation])
    taken, other = sample_of(simulated, _TRIALS), sample_of(simulated, _TRIALS, None, below)
    for name in simulation.scenarios:
        run = ScenarioRun(name)
        own, flipped = (replay(policy, each, thresholds, [run])[run] for each in (taken, other))
        rows = simulation.deciding_rows(name, ties.analysis, own)
        meeting = np.flatnonzero(np.isin(rows, ties.rows))
        effects = (np.ones(len(meeting)), (flipped.succeeded[0] * 1 - own.succeeded[0])[meeting])
        position = np.searchsorted(ties.rows, rows[meeting])
        yield (
            name,
            np.array([np.bincount(position, e, len(ties.rows)) for e in effects]) / len(rows),
        )


def _name(tallies: Array, arms: tuple[str, ...]) -> str:
    if not tallies.size:
        return "one likely data set"
    counts = [f"{responses} of {size}" for responses, size in tallies.reshape(2, -1).T]
    if not tallies[len(arms) + 1 :].any():
        return counts[0]
    return " with ".join(f"{count} on {arm}" for count, arm in zip(counts, arms, strict=True))


def close_call_warnings(calls: list[CloseCall]) -> Iterator[str]:
    """A warning for each threshold at which close calls are likely enough to show in the result."""
    for _, members in groupby(calls, key=lambda call: (call["analysis"], call["rule"], call["of"])):
        group = sorted(members, key=lambda call: -max(call["reached"].values()))
        first = group[0]
        reached = {name: sum(c["reached"][name] for c in group) for name in first["reached"]}
        false_success = (
            first["rule"] == "success" and reached.get("null", 0) >= _LIKELY_FALSE_SUCCESS
        )
        if max(reached.values()) < _LIKELY and not false_success:
            continue
        named = "; ".join(call["outcome"] for call in group[:_NAMED])
        more = f"; and {len(group) - _NAMED} more" * (len(group) > _NAMED)
        if group[1:] and not first["responses"]:
            named, more = f"{len(group)} likely data sets", ""
        stakes = "; ".join(
            f"{name}: {share:.2%} of trials, overall success "
            f"{sum(call['success_change'][name] for call in group):+.4f}"
            for name, share in reached.items()
        )
        about = f" that {first['of']}" * bool(first["of"])
        what, limit = f"the {first['on']} probability{about}", "threshold"
        against = f"the {first['rule']} threshold {first['threshold']:g}"
        if first["on"] == "mean":
            what, against, limit = "the posterior mean", f"its {first['rule']} bound", "bound"
        yield (
            f"At analysis {first['analysis']}, {what} is too close to call against {against} for "
            f"{named}{more}. It counts as equal to the {limit}, which "
            f"{'meets' if first['stops'] else 'misses'} that rule, here and in `analyze`. What "
            f"hangs on the other decision: {stakes}. Say so in the protocol, or move the {limit}."
        )
