"""A simulation's tables, as the trial-by-trial logits that the trial loop reads."""

from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import Statuses, replay
from seqstan.calibration.policy import BEST, FOLLOWED, POOLED, Policy, ScenarioRun, Thresholds
from seqstan.calibration.trials import Sample, Trials
from seqstan.simulation.base import SimulatedTrials, Simulation, Subject
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import PREDICTIONS, Statistic

Read = Callable[[Estimates], Array]


def own_name(subject: Subject, statistic: Statistic) -> Statistic | None:
    """What a group's tables call one of the policy's statistics. None if they lack it."""
    if subject.kind == "best":
        return "posterior" if statistic == BEST else None
    is_own = statistic != BEST and statistic.startswith(POOLED) == (subject.kind == "pooled")
    return statistic.removeprefix(POOLED) if is_own else None


def policy_name(subject: Subject, statistic: Statistic) -> Statistic:
    """What the policy calls one of the statistics of a group's tables."""
    return {"best": BEST, "pooled": POOLED + statistic}.get(subject.kind, statistic)


def look_up(
    group: Simulation, rows: Array, estimates: Estimates | None, into: Array, read: Read
) -> None:
    """Write the values of those rows `into` the group's part of an array (comparisons, trials)."""
    if estimates is None:
        return
    values = np.append(read(estimates), np.float32(np.nan)).take(rows)
    each = values.reshape(-1, len(group.subject.comparisons)).T
    for comparison, own in zip(group.subject.comparisons, each, strict=True):
        if comparison >= 0:
            into[comparison] = own


def sample_of(
    simulated: SimulatedTrials,
    trials: int | None = None,
    scenarios: Iterable[str] | None = None,
    read: Read = lambda estimates: estimates.logits,
) -> Sample:
    """The first `trials` of those scenarios, or of all. `read` gives a table's logits."""
    known, groups = simulated.scenarios, simulated.groups
    chosen = {name: known[name] for name in scenarios or known if name in known}
    size, analyses = min(trials or simulated.trials, simulated.trials), len(groups[0].analyses)
    sizes = {name: min(size, groups[0].trials_of(name)) for name in chosen}
    follows = any(scenario.followed is not None for scenario in chosen.values())

    def logits(statistic: Statistic, final: float = 0.0) -> dict[str, Array]:
        plain, length = statistic.removeprefix(FOLLOWED), analyses - (statistic in PREDICTIONS)
        found = {
            name: np.full((length, len(np.atleast_2d(s.delta)), sizes[name]), np.nan, np.float32)
            for name, s in chosen.items()
        }
        for group in groups:
            own, asked = own_name(group.subject, plain), size * len(group.subject.comparisons)
            for t in range(length if own else 0):
                table = t if plain == statistic else analyses - 1
                estimates = group.estimates(own or "", table, final, trials)
                for name, into in found.items():
                    scenario = group.scenarios[name]
                    rows = scenario.rows if plain == statistic else scenario.complete
                    look_up(group, rows[t, :asked], estimates, into[t], read)
        return found

    names = [policy_name(g.subject, name) for g in groups for name in g.regions]
    names += [FOLLOWED + name for name in names if follows]
    posteriors = {name: logits(name) for name in dict.fromkeys(names)}
    each = [analysis for group in groups for analysis in group.analyses]
    predicts = any(analysis.futures or analysis.enrolled_futures for analysis in each)

    @lru_cache(maxsize=2)
    def predictions(final: float) -> dict[str, dict[str, Array]]:
        return {name: logits(name, final) for name in PREDICTIONS[: 1 + follows]}

    def trials_of(name: str) -> Trials:
        def predicted(final: float) -> dict[str, Array]:
            return {statistic: found[name] for statistic, found in predictions(final).items()}

        return Trials(
            {statistic: found[name] for statistic, found in posteriors.items()},
            np.atleast_2d(chosen[name].delta)[:, :trials],
            predicted if predicts else None,
            all(group.sharp for group in groups),
            chosen[name].effective[:, :trials],
        )

    return {name: trials_of(name) for name in chosen}


def statuses_of(
    simulated: SimulatedTrials, policy: Policy, thresholds: Thresholds, runs: list[ScenarioRun]
) -> Statuses:
    """How the trials end: as they were steered, or else replayed under those thresholds."""
    if simulated.steered:
        return {run: simulated.steered.statuses[run] for run in runs}
    sample = sample_of(simulated, None, [run.scenario for run in runs])
    return replay(policy, sample, thresholds, runs)


def logits_of(
    simulation: Simulation, analysis: int, final: float, rows: Array
) -> Callable[[Statistic], Array]:
    """From a statistic to its logits for those rows, shaped as one comparison's trials."""

    def read(statistic: Statistic) -> Array:
        estimates = simulation.estimates(statistic, analysis, final)
        if estimates is None:
            return np.full((1, rows.size), np.nan, np.float32)
        return estimates.logits[rows.reshape(1, -1)]

    return read
