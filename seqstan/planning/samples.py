"""A simulation's tables, as the trial-by-trial logits that calibration reads."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import Rules, Thresholds, Trials
from seqstan.calibration.power import Sample, calibrate_sample
from seqstan.calibration.stopping import apply_rules
from seqstan.logits import logit_to_probit
from seqstan.simulation.base import FindFocus, Focus, Simulation, Target
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import Statistic

CALIBRATED_SCENARIOS = ("null", "alternative")


def sample_of(
    simulation: Simulation,
    trials: int | None = None,
    scenarios: Iterable[str] = CALIBRATED_SCENARIOS,
    read: Callable[[Estimates, int], Array] = lambda estimates, size: estimates.logits,
) -> Sample:
    """The first `trials` of those scenarios. `read` gives logits for a table's first rows."""
    chosen = {
        name: simulation.scenarios[name] for name in scenarios if name in simulation.scenarios
    }
    rows = {name: scenario.rows[:, :trials] for name, scenario in chosen.items()}
    analyses = len(simulation.analyses)
    sizes = np.max([each.max(axis=1) for each in rows.values()], axis=0) + 1 if rows else []

    @lru_cache(maxsize=3)
    def logits(statistic: Statistic, final: float = 0.0) -> dict[str, Array]:
        length = analyses - (statistic == "predictive")
        found = {name: np.zeros((length, each.shape[1]), np.float32) for name, each in rows.items()}
        for t in range(length):
            if (estimates := simulation.estimates(statistic, t, final, trials)) is not None:
                table = read(estimates, sizes[t])
                for name, each in rows.items():
                    found[name][t] = table[each[t]]
        return found

    def trials_of(name: str) -> Trials:
        predicts = any(analysis.futures for analysis in simulation.analyses)
        return Trials(
            logits("posterior")[name],
            chosen[name].delta[:trials],
            (lambda final: logits("predictive", final)[name]) if predicts else None,
            logits("harm")[name] if simulation.analyses[0].harm else None,
            simulation.sharp,
        )

    return {name: trials_of(name) for name in chosen}


def targets_of(rules: Rules, thresholds: Thresholds, simulation: Simulation) -> list[Target]:
    """Every threshold that is in force, with the statistic that is held against it."""
    targets, last = [], len(thresholds.success) - 1
    for t, logit in enumerate(thresholds.success_logits):
        statistic: Statistic = (
            "predictive" if rules.success.predictive and t < last else "posterior"
        )
        targets.append(Target("success", statistic, t, float(logit_to_probit(logit))))
    if rules.failure:
        statistic = "harm" if simulation.analyses[0].harm else "posterior"
        statistic = "predictive" if rules.failure.predictive else statistic
        for t, logit in enumerate(thresholds.failure_logits):
            targets.append(Target("failure", statistic, t, float(logit_to_probit(logit))))
    return [target for target in targets if np.isfinite(target.z)]


def focus_on(all_rules: Rules, thresholds: Thresholds | None) -> FindFocus:
    """On those thresholds, or else on the ones that the simulation itself suggests."""

    def focus(simulation: Simulation, predictive: bool) -> Focus:
        rules, failure = all_rules, all_rules.failure
        if failure and failure.predictive and not (predictive or rules.binding):
            rules = Rules(rules.success)  # which spares the predictions
        sample = sample_of(
            simulation, None, simulation.scenarios if thresholds else CALIBRATED_SCENARIOS
        )
        found = thresholds or calibrate_sample(rules, sample)
        targets = targets_of(rules, found, simulation)
        last = len(found.success) - 1
        if np.isnan(found.success[last]):
            # No threshold could be placed. That may be the surrogate's fault, so audit it anyway.
            z = float(np.median(logit_to_probit(next(iter(sample.values())).posterior[last])))
            targets.append(Target("success", "posterior", last, z))
        stopped = {
            (name, rule): apply_rules(trials, rules, found, obey_failure=rule == "failure").analysis
            for name, trials in sample.items()
            for rule in {target.rule for target in targets}
        }

        def masses(target: Target) -> Array:
            names, t = list(sample), target.analysis
            if not thresholds and target.rule == "failure" and "alternative" in names:
                names = ["alternative"]  # the others wait for the confirming run
            rows = (simulation.scenarios[n].rows[t][stopped[n, target.rule] >= t] for n in names)
            size = len(simulation.analyses[t].table)
            return (
                np.array([np.bincount(each, minlength=size) for each in rows]) / simulation.trials
            )

        weighed = [replace(target, masses=masses(target)) for target in targets]
        return Focus(weighed, found.final, calibrating=thresholds is None)

    return focus
