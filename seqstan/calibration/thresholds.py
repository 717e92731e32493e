"""Thresholds that hold a design's error rates on stored trials."""

from seqstan.calibration.loop import Stored, fresh_statuses, run_trials
from seqstan.calibration.policy import Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.trials import Sample

_FREE_ROUNDS = 6


def calibrate(policy: Policy, sample: Sample) -> Thresholds:
    """Each open rule's thresholds spend its error, under every scenario that it names.

    With a binding or predictive rule each set depends on the other, so they are iterated to a
    fixed point. Discrete outcomes can make that cycle: after a few rounds thresholds may only
    move to the safe side, which ends with every budget kept.
    """
    current = policy.first_thresholds
    runs = {name: _needed(policy, name, sample) for name in policy.open_rules}
    heeds_failure = policy.failure and any(run.obeys for run in runs.get("success", ()))
    for round_ in range(1000):
        previous, safest = current, current if round_ >= _FREE_ROUNDS else None
        for name, own in runs.items():
            statuses, source = fresh_statuses(policy, sample, own), Stored(sample, current.final)
            current = run_trials(policy, source, statuses, current, [name], safest)
        if not (policy.success.predictive or heeds_failure) or current == previous:
            return current
    raise RuntimeError("the thresholds did not settle")


def calibrating_runs(policy: Policy, name: RuleName) -> list[ScenarioRun]:
    """The runs on which that rule's thresholds are set."""
    overlooks = name if policy.rules[name].scaled else None
    return [run._replace(overlooks=overlooks) for run in policy.spending_runs(name)]


def _needed(policy: Policy, name: RuleName, sample: Sample) -> list[ScenarioRun]:
    """On stored trials with no effective arm, a drop can only lower the familywise error."""
    runs = calibrating_runs(policy, name)

    def is_safer(run: ScenarioRun) -> bool:
        helps_rivals = policy.picks_best or sample[run.scenario].effective.any()
        return run.obeys and run._replace(obeys=False) in runs and not helps_rivals

    return [run for run in runs if not is_safer(run)]
