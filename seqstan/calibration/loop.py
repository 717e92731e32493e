"""The trial loop: the one place where rules are applied, to simulated trials and to a real one."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from itertools import product
from typing import Protocol

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array
from seqstan.calibration.policy import BEST, FOLLOWED, Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.spent import Evidence, budgeted_threshold, scaled_thresholds
from seqstan.calibration.status import Status
from seqstan.calibration.trials import Sample, Trials

Statuses = dict[ScenarioRun, Status]
_CERTAIN = np.float32(np.inf)


class Source(Protocol):
    """Where the loop gets its probabilities: stored trials, advancing ones, or a real trial."""

    @property
    def runs(self) -> Collection[ScenarioRun]:
        """The runs whose values a calibrated threshold must keep clear of."""

    @property
    def sharp(self) -> bool:
        """Whether posterior probabilities can be told apart when they all but tie."""

    def advance(self, stage: int, statuses: Statuses) -> None:
        """Take the trials that are still running to the end of that stage."""

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        """Get ready for a rule. `place` gives the thresholds, as the present values put them."""

    def read(self, run: ScenarioRun, statistic: str, analysis: int) -> Array:
        """A statistic's logits, with shape (comparisons, trials). NaN meets no rule."""


class _Settled:
    """A source whose data and probabilities no decision can change."""

    runs: Collection[ScenarioRun] = ()
    sharp = True

    def advance(self, stage: int, statuses: Statuses) -> None:
        """Do nothing, as the data are there already."""

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        """Do nothing, as the probabilities are known already."""


class Observed(_Settled):
    """A source of data seen at one analysis, of which the follow-up is not yet known."""

    def __init__(self, read: Callable[[str], Array]) -> None:
        self._read = read

    def read(self, run: ScenarioRun, statistic: str, analysis: int) -> Array:
        logits = self._read(statistic.removeprefix(FOLLOWED))
        return logits + np.nan if statistic.startswith(FOLLOWED) else logits


class Stored(_Settled):
    """A source of trials that were simulated to their end. `final` is as in `Thresholds`.

    A run reads its scenario's trials, unless the sample has some under its own key.
    """

    def __init__(self, sample: Sample, final: float) -> None:
        self._sample, self._final = sample, final
        self.runs = [ScenarioRun(name) for name in sample]
        self.sharp = all(trials.sharp for trials in sample.values())

    def read(self, run: ScenarioRun, statistic: str, analysis: int) -> Array:
        trials = self._sample.get(run._replace(overlooks=None).key) or self._sample[run.scenario]
        return trials.of(statistic, self._final)[analysis]


def run_trials(
    policy: Policy,
    source: Source,
    statuses: Statuses,
    thresholds: Thresholds,
    calibrating: Collection[RuleName] = (),
    safest: Thresholds | None = None,
    stages: Iterable[int] | None = None,
) -> Thresholds:
    """Take trials through their stages, or only those given, and update their `statuses`.

    Returns the thresholds. Those of the rules that it is `calibrating` are set on the way, so that
    they spend their errors, and none is made more lenient than in `safest`.
    """
    loop = _Loop(policy, source, statuses, thresholds, safest)
    for stage in range(policy.stages) if stages is None else stages:
        if policy.lineup and not any(status.running.any() for status in statuses.values()):
            break
        source.advance(stage, statuses)
        for t, (name, rule) in product(analyses_due(policy, statuses, stage), policy.rules.items()):
            is_set_here = name in calibrating and bool(rule.active[t : t + 1].any())
            is_set_here &= t not in rule.kept
            # The one arm that has not been dropped is the best, even where the rule is off.
            is_left = name == "success" and policy.picks_best and not rule.criteria
            if is_set_here or is_left or policy.applies(thresholds, name, t):
                loop.apply(name, t, sets_threshold=is_set_here and not rule.scaled)
        for status in statuses.values():
            status.end_stage(stage)
    for name in (name for name in calibrating if policy.rules[name].scaled):
        runs = [status for run, status in statuses.items() if run.overlooks == name]
        loop.thresholds.of(name)[:] = scaled_thresholds(policy, name, runs, safest)
    return loop.thresholds


def analyses_due(policy: Policy, statuses: Statuses, stage: int) -> list[int]:
    """The analyses that end a stage: its own, or in a platform those that any arm has reached."""
    if not policy.lineup:
        return [stage]
    each = range(policy.last + 1)
    return [t for t in each if any(status.judged(t).any() for status in statuses.values())]


def replay(
    policy: Policy, sample: Sample, thresholds: Thresholds, runs: Iterable[ScenarioRun]
) -> Statuses:
    """How stored trials end under those thresholds."""
    statuses = fresh_statuses(policy, sample, runs)
    run_trials(policy, Stored(sample, thresholds.final), statuses, thresholds)
    return statuses


def decide(
    policy: Policy,
    thresholds: Thresholds,
    analysis: int,
    read: Callable[[str], Array],
    trials: int,
) -> Status:
    """How trials that are all still open stand after one analysis. `read` gives their logits."""
    status = undecided(policy, trials)
    run_trials(policy, Observed(read), {status.run: status}, thresholds, stages=[analysis])
    return status


def undecided(policy: Policy, trials: int) -> Status:
    """The status of trials whose truth is not known, before any decision."""
    return Status(policy, ScenarioRun(""), np.zeros((1, 1), bool), trials)


def fresh_statuses(
    policy: Policy, sample: Mapping[str, Trials], runs: Iterable[ScenarioRun]
) -> Statuses:
    each = ((run, sample[run.scenario]) for run in runs)
    return {run: Status(policy, run, trials.effective, trials.size) for run, trials in each}


def reported_runs(policy: Policy, scenarios: Iterable[str]) -> list[ScenarioRun]:
    """Each scenario with the failure rule obeyed and, if there is one, ignored."""
    ways = [True, False] if policy.failure else [True]
    return [ScenarioRun(name, obeys) for name in scenarios for obeys in ways]


class _Loop:
    """One pass of `run_trials`, with its own copy of the thresholds, which it may set."""

    def __init__(
        self,
        policy: Policy,
        source: Source,
        statuses: Statuses,
        thresholds: Thresholds,
        safest: Thresholds | None,
    ) -> None:
        self._policy, self._source, self._statuses = policy, source, statuses
        copies = thresholds.success.copy(), thresholds.failure.copy()
        self.thresholds = Thresholds(*copies, thresholds.apart)
        self._final, self._safest = thresholds.final, safest

    def apply(self, name: RuleName, t: int, sets_threshold: bool) -> None:
        place = partial(self._placed, name, t) if sets_threshold else lambda: self.thresholds
        self._source.prepare(name, t, self._statuses, place)
        limit, last = limits(self._policy, place(), name, t), self._policy.last
        for run, status in self._statuses.items():
            if name == "failure" and not run.obeys:
                continue
            (logits, followed), judged = self._evidence(run, name, t), status.judged(t)
            met = judged & meets(logits, name, limit)
            if run.overlooks == name:
                status.overlooked[t] = np.where(judged, logits, np.float32(np.nan)), followed
                met &= status.effective & (name == "success" and followed is None)
            if followed is None:
                status.leave(t, met, name)
            else:
                at_last = (k for k, rule in self._policy.rules.items() if rule.active[last:].any())
                status.close_enrolment(t, met, {k: self._followed(run, k, t) for k in at_last})

    def _placed(self, name: RuleName, t: int) -> Thresholds:
        policy, runs = self._policy, self._source.runs
        spending = [
            (self._statuses[run], self._evidence(run, name, t))
            for run in policy.spending_runs(name)
            if run in self._statuses
        ]
        attainable = [self._rule_logits(run, name, t) for run in runs]
        if name == "success" and policy.stops_enrolment and t == policy.last:
            attainable += [self._followed(run, name, each) for run in runs for each in range(t)]
        self.thresholds.of(name)[t] = budgeted_threshold(
            policy, name, t, spending, attainable, self._source.sharp, self._final, self._safest
        )
        return self.thresholds

    def _evidence(self, run: ScenarioRun, name: RuleName, t: int) -> Evidence:
        logits, status = self._rule_logits(run, name, t), self._statuses[run]
        if not self._policy.stops_enrolment:
            return Evidence(logits, None)
        if t == self._policy.last:
            return Evidence(np.where(status.closed, status.followed[name], logits), None)
        return Evidence(logits, self._followed(run, name, t) if name == "success" else None)

    def _rule_logits(self, run: ScenarioRun, name: RuleName, t: int) -> Array:
        def read(statistic: str) -> Array:
            logits = self._source.read(run, statistic, t)
            if statistic == BEST and run in self._statuses:
                has_opened = np.array(self._policy.opens)[:, np.newaxis] <= t
                return np.where(is_alone(self._statuses[run].open) & has_opened, _CERTAIN, logits)
            return logits

        return joined(self._policy, name, t, read)

    def _followed(self, run: ScenarioRun, name: RuleName, t: int) -> Array:
        """The last rule's logits, once those enrolled by that interim are followed up."""
        return joined(
            self._policy,
            name,
            self._policy.last,
            lambda statistic: self._source.read(run, FOLLOWED + statistic, t),
        )


def joined(policy: Policy, name: RuleName, analysis: int, read: Callable[[str], Array]) -> Array:
    """All of a rule's conditions as one logit, to hold against the threshold that is shared.

    `read` gives a statistic's logits. Where fixed thresholds settle the rule, it is infinite.
    """
    rule, (own, *criteria) = policy.rules[name], policy.conditions(name, analysis)
    join = np.minimum if rule.every == (name == "success") else np.maximum
    logits = read(own.statistic)
    for criterion in criteria:
        other = read(criterion.statistic)
        if criterion.threshold is not None:
            other = _settled(other, criterion.threshold)
        logits = join(logits, other)
    if rule.own:
        logits = logits.copy()
        for position, thresholds in rule.own.items():
            if not np.isnan(thresholds[analysis]):
                logits[position] = _settled(logits[position], thresholds[analysis])
    return logits


def _settled(logits: Array, threshold: float) -> Array:
    certain = np.where(logits >= logit(threshold), _CERTAIN, -_CERTAIN)
    return np.where(np.isnan(logits), logits, certain)


def limits(policy: Policy, thresholds: Thresholds, name: RuleName, analysis: int) -> Array:
    """The logit that a rule's joined logits are held against: one, or a row for each comparison."""
    if name == "failure" or not thresholds.apart:
        return thresholds.logits(name)[analysis]
    return np.array(
        [[thresholds.logits(name, c)[analysis]] for c in range(len(policy.comparisons))]
    )


def meets(logits: Array, name: RuleName, limit: Array | float) -> Array:
    """Whether joined logits meet a rule. A `limit` that is off still leaves what is settled."""
    if name == "success":
        return logits >= limit
    return logits == limit if limit == -np.inf else logits < limit


def is_alone(marked: Array) -> Array:
    """Mark each comparison that is the only marked one of its trial."""
    return marked & (marked.sum(axis=0, dtype=np.int8) == 1)
