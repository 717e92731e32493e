"""Thresholds that hold a design's error rates on stored trials."""

from dataclasses import replace

import numpy as np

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
    # A platform's arms meet a threshold in different stages, but stored ones can do so together.
    current, policy = policy.first_thresholds, replace(policy, lineup=None)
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


def calibrate_apart(policy: Policy, sample: Sample) -> Thresholds:
    """Thresholds with which each set of alike comparisons spends all its alpha.

    The strictest are those that are shared.
    """
    nulls = (sample[name].effective for name in policy.under("success"))
    false = np.any([np.broadcast_to(~v.all(axis=1), len(policy.comparisons)) for v in nulls], 0)
    sets = [own for own in policy.alike if false[own[0]] and own[0] not in policy.success.own]
    if len(sets) < 2 or policy.success.fixed or policy.predictive:
        return calibrate(policy, sample)
    found = {own: calibrate(replace(policy, alike=(own,)), sample) for own in sets}
    shared = max(found.values(), key=lambda each: each.final)
    apart = {c: each.success for own, each in found.items() for c in own if each is not shared}
    return replace(shared, apart=apart)


def calibrating_runs(policy: Policy, name: RuleName) -> list[ScenarioRun]:
    """The runs on which that rule's thresholds are set."""
    overlooks = name if policy.rules[name].scaled and not policy.lineup else None
    return [run._replace(overlooks=overlooks) for run in policy.spending_runs(name)]


def _needed(policy: Policy, name: RuleName, sample: Sample) -> list[ScenarioRun]:
    """On stored trials with no effective arm, a drop can only lower the familywise error."""
    runs = calibrating_runs(policy, name)

    def is_safer(run: ScenarioRun) -> bool:
        helps_rivals = policy.picks_best or sample[run.scenario].effective.any()
        ignoring = run._replace(obeys=False)
        has_other_data = ignoring._replace(overlooks=None).key in sample
        return run.obeys and ignoring in runs and not (helps_rivals or has_other_data)

    return [run for run in runs if not is_safer(run)]
