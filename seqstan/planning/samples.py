"""A simulation's tables, as the trial-by-trial logits that calibration reads."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array
from seqstan.calibration.base import FOLLOWED, Rules, Sample, Thresholds, Trials
from seqstan.calibration.stopping import apply_rules, in_force
from seqstan.calibration.thresholds import calibrate
from seqstan.logits import logit_to_probit
from seqstan.simulation.base import FindFocus, Focus, Simulation, Target
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import PREDICTIONS, Statistic


def sample_of(
    simulation: Simulation,
    trials: int | None = None,
    scenarios: Iterable[str] | None = None,
    read: Callable[[Estimates, int], Array] = lambda estimates, size: estimates.logits,
) -> Sample:
    """The first `trials` of those scenarios, or of all. `read` gives a table's first logits."""
    names = simulation.scenarios if scenarios is None else scenarios
    chosen = {name: simulation.scenarios[name] for name in names if name in simulation.scenarios}
    rows = {name: scenario.rows[:, :trials] for name, scenario in chosen.items()}
    analyses = len(simulation.analyses)
    sizes = np.max([each.max(axis=1) for each in rows.values()], axis=0) + 1 if rows else []
    complete = {k: s.complete[:, :trials] for k, s in chosen.items() if s.followed is not None}
    if complete:
        sizes[-1] = max(each.max() for each in complete.values()) + 1

    def logits(statistic: Statistic, final: float = 0.0) -> dict[str, Array]:
        length = analyses - (statistic in PREDICTIONS)
        found = {name: np.zeros((length, each.shape[1]), np.float32) for name, each in rows.items()}
        for t in range(length):
            if (estimates := simulation.estimates(statistic, t, final, trials)) is not None:
                table = read(estimates, sizes[t])
                for name, each in rows.items():
                    found[name][t] = table.take(each[t])
        return found

    regions = {statistic: logits(statistic) for statistic in simulation.analyses[0].regions}
    for statistic in list(regions) if complete else ():
        last = simulation.estimates(statistic, analyses - 1)
        assert last is not None
        table = read(last, sizes[-1])
        regions[FOLLOWED + statistic] = {name: table[each] for name, each in complete.items()}
    predicts = any(a.futures or a.enrolled_futures for a in simulation.analyses)

    @lru_cache(maxsize=2)
    def predictions(final: float) -> dict[str, Array]:
        full = logits("predictive", final)
        if not complete:
            return full
        return {k: np.vstack([full[k], v]) for k, v in logits("enrolled", final).items()}

    def trials_of(name: str) -> Trials:
        others = {statistic: found[name] for statistic, found in regions.items()}
        return Trials(
            others.pop("posterior"),
            chosen[name].delta[:trials],
            (lambda final: predictions(final)[name]) if predicts else None,
            others,
            simulation.sharp,
        )

    return {name: trials_of(name) for name in chosen}


def logits_of(
    simulation: Simulation, analysis: int, final: float, rows: Array
) -> Callable[[Statistic], Array]:
    """From any statistic that the simulation has, to its logits for those rows."""

    def read(statistic: Statistic) -> Array:
        estimates = simulation.estimates(statistic, analysis, final)
        assert estimates is not None
        return estimates.logits[rows]

    return read


def targets_of(rules: Rules, thresholds: Thresholds) -> list[Target]:
    """Every threshold that is in force, with the statistic that is held against it."""
    return [
        Target(name, condition.statistic, t, float(logit_to_probit(logit(threshold))))
        for name in rules.named
        for t in range(len(thresholds.logits(name)))
        for condition, threshold in in_force(rules, thresholds, name, t)
    ]


def focus_on(all_rules: Rules, thresholds: Thresholds | None) -> FindFocus:
    """On those thresholds, or else on the ones that the simulation itself suggests."""

    def focus(simulation: Simulation, predictive: bool) -> Focus:
        rules, failure = all_rules, all_rules.failure
        if failure and failure.predictive and not (predictive or rules.binding):
            rules = replace(rules, failure=None)  # which spares the predictions
        sample = sample_of(simulation)
        found = thresholds or calibrate(rules, sample)
        targets = targets_of(rules, found)
        last = len(found.success) - 1
        if np.isnan(found.success[last]) and rules.success.active[last]:
            # No threshold could be placed. That may be the surrogate's fault, so audit it anyway.
            z = float(np.median(logit_to_probit(next(iter(sample.values())).posterior[last])))
            targets.append(Target("success", "posterior", last, z))
        stopped = {
            (name, rule): apply_rules(trials, rules, found, obey_failure=rule == "failure")
            for name, trials in sample.items()
            for rule in {target.rule for target in targets}
        }

        def masses(target: Target) -> Array:
            names, t = list(sample), target.analysis
            if (
                not thresholds and target.rule == "failure"
            ):  # the others wait for the confirming run
                names = [
                    n for n in names if n in (*rules.under("failure"), *rules.power_under)
                ] or names
            stops = ((simulation.scenarios[n], stopped[n, target.rule]) for n in names)
            deciding = (each.deciding_rows(t, stop.analysis, stop.closed) for each, stop in stops)
            size = len(simulation.analyses[t].table)
            counts = [np.bincount(rows, reached, size) for rows, reached in deciding]
            return np.array(counts) / simulation.trials

        weighed = [replace(target, masses=masses(target)) for target in targets]
        return Focus(weighed, found.final, calibrating=thresholds is None)

    return focus
