"""Where each comparison of each trial stands, and what is counted of a trial once it has ended."""

from functools import reduce

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import Policy, RuleName, ScenarioRun

WAITING = np.int8(127)  # as the stage in which an arm opened: it has not yet


class Status:
    """The state of one run's trials. Arrays have shape (comparisons, trials), or (trials,).

    `left` is the analysis at which a comparison `succeeded` or was dropped, and beyond the last
    until then. `ended` is the analysis at which a trial stopped, or `closed` its enrolment. The
    `open` comparisons of a closed trial are `awaiting` the last rules, on their `followed` logits.

    In a platform those analyses are each arm's own, and an arm is open while it waits too. `opened`
    is its first stage, and `stage` the one that is being enrolled.
    """

    def __init__(self, policy: Policy, run: ScenarioRun, effective: Array, trials: int) -> None:
        self.policy, self.run, shape = policy, run, (len(policy.comparisons), trials)
        self.effective = _by_role(policy, run.scenario, effective)
        self.left = np.full(shape, policy.last + 1, np.int8)
        self.ended = np.full(trials, policy.last, np.int8)
        self.open, self.running = np.ones(shape, bool), np.ones(trials, bool)
        self.succeeded, self.awaiting = np.zeros((2, *shape), bool)
        self.closed = np.zeros(trials, bool)
        self.followed: dict[RuleName, Array] = dict.fromkeys(policy.rules, np.array(np.nan, "f"))
        self.overlooked: dict[int, tuple[Array, Array | None]] = {}
        self.stage, self.opened = 0, np.zeros((1, 1), np.int8)
        if policy.lineup:
            self.opened = np.full(shape, WAITING)
            self._admit()

    @property
    def trials(self) -> int:
        return len(self.ended)

    @property
    def dropped(self) -> Array:
        return (self.left <= self.policy.last) & ~self.succeeded

    @property
    def wanted(self) -> Array:
        """The comparisons that the power is of."""
        if isinstance(position := self.policy.power_of, str):
            return self.effective
        return self.effective & (np.arange(len(self.left)) == position)[:, np.newaxis]

    def judged(self, analysis: int) -> Array:
        """The comparisons to which the rules apply at that analysis."""
        if lineup := self.policy.lineup:
            return self.open & (self.opened == self.stage + 1 - lineup.ages[analysis])
        waits = self.policy.stops_enrolment and analysis < self.policy.last
        return self.open & ~self.awaiting if waits else self.open

    def leave(self, analysis: int, met: Array, name: RuleName) -> None:
        """Record that those comparisons succeed, or are dropped."""
        # A success after the follow-up dates from the analysis that closed enrolment.
        is_final = analysis == self.policy.last and name == "success"
        self.left = _put(self.left, met, self.ended if is_final else analysis)
        self.open = self.open & ~met
        if name == "success":
            self.succeeded = self.succeeded | met

    def close_enrolment(self, analysis: int, met: Array, followed: dict[RuleName, Array]) -> None:
        """Record that those comparisons close their trials to new patients."""
        closing = any_of(met)
        self.ended, self.closed = _put(self.ended, closing, analysis), self.closed | closing
        self.awaiting = self.awaiting | met
        for name, logits in followed.items():
            self.followed[name] = np.where(closing, logits, self.followed[name])

    def end_stage(self, stage: int) -> None:
        """End the trials that have nothing left to find out, and open the arms that can."""
        if self.policy.lineup:
            self.open = self.open & ~self.judged(self.policy.last)
            self.running, self.stage = any_of(self.open), stage + 1
            self.ended = self.left.max(axis=0).clip(max=self.policy.last)
            self._admit()
            return
        if self.policy.stops_enrolment:
            self.awaiting = self.open & self.closed
        over = ~any_of(self.open)
        if self.policy.stops == "trial":
            # Drops that are overlooked might have kept a wanted arm from ending the trial.
            spared = self.wanted if self.run.overlooks == "failure" else np.False_
            over |= any_of(self.succeeded & ~spared)
        self.ended = _put(self.ended, over & self.running & ~self.closed, stage)
        self.running = self.running & ~over
        self.open = self.open & self.running

    def _admit(self) -> None:
        assert self.policy.lineup is not None
        waiting = self.opened == WAITING
        admitted = self.policy.lineup.admitted(self.stage, waiting, self.open & ~waiting)
        self.opened = _put(self.opened, admitted, self.stage)

    @property
    def enrolling(self) -> Array:
        """The comparisons that get patients in the next stage."""
        return self.open & (self.opened <= self.stage) & self.running & ~self.closed

    def stage_of(self, analysis: Array | int) -> Array:
        """The stage that ends with each comparison's analysis of that number."""
        lineup = self.policy.lineup
        return self.opened + np.take(lineup.ages, analysis) - 1 if lineup else np.asarray(analysis)

    @property
    def last_stage(self) -> Array:
        """The stage with which each trial ended, or closed its enrolment."""
        return self.stage_of(self.decided_at).max(axis=0) if self.policy.lineup else self.ended

    @property
    def has_power(self) -> Array:
        return self._wanted_among(self.succeeded, each=self.policy.power_of == "all")

    def failure_error(self, dropped: Array) -> Array:
        """The trials in which those drops are an error of the failure rule."""
        if self.policy.failure and self.policy.error_outcome("failure") == "dropped":
            return any_of(dropped)
        return self.lost_power(dropped)

    def lost_power(self, dropped: Array) -> Array:
        """The trials in which those drops put the power out of reach."""
        return self._wanted_among(dropped, each=self.policy.power_of != "all")

    def _wanted_among(self, marked: Array, each: bool) -> Array:
        wanted = self.wanted
        return (~any_of(wanted & ~marked) if each else any_of(wanted & marked)) & any_of(wanted)

    @property
    def decided_at(self) -> Array:
        """The analysis at which each comparison left its trial, or the trial ended."""
        return np.minimum(self.left, self.ended)

    def decisions(self, analysis: int) -> Array:
        """What that analysis, the latest, has decided of each comparison, in words."""
        policy = self.policy
        unmet = "inconclusive" if policy.can_be_inconclusive else "failure"
        cases = [
            (self.succeeded, "success"),
            (self.dropped, "failure"),
            (~self.open if policy.lineup else np.array(analysis == policy.last), unmet),
            (self.awaiting, "stop_enrolment"),
            (~self.open, "stopped"),
        ]
        marks, words = zip(*cases, strict=True)
        return np.select(np.broadcast_arrays(*marks), words, "continue").astype(object)

    def outcomes(self) -> dict[str, Array]:
        """What is counted of each trial, along a last axis. Those by analysis are cumulative."""
        policy, last = self.policy, self.policy.last
        by, never = np.arange(last + 1, dtype=np.int8)[:, np.newaxis], np.int8(last + 1)
        finished = _put(self.ended, self.closed, last)
        unresolved = (self.left > last) & (finished == last)
        succeeded_at, dropped_at = (
            _put(self.left, ~m, never) for m in (self.succeeded, self.dropped)
        )
        unsuccessful = ~any_of(self.succeeded)
        undecided = any_of(unresolved) & policy.can_be_inconclusive
        failed_at = dropped_at if policy.can_be_inconclusive else _put(dropped_at, unresolved, last)
        return {
            "success": succeeded_at.min(axis=0) <= by,
            "failure": unsuccessful & ~undecided & (finished <= by),
            "inconclusive": unsuccessful & undecided,
            "familywise_error": _put(succeeded_at, self.effective, never).min(axis=0) <= by,
            "power": self.has_power,
            "power_lost": np.array([self.lost_power(dropped_at <= t) for t in by]),
            "dropped": dropped_at.min(axis=0) <= by,
            "arm_success": succeeded_at[:, np.newaxis] <= by,
            "arm_failure": failed_at[:, np.newaxis] <= by,
            **({"each_error": self._each_error(succeeded_at, by)} if policy.alike else {}),
            **({"claims": self._claims()} if policy.compares == "subgroups" else {}),
        }

    def _each_error(self, succeeded_at: Array, by: Array) -> Array:
        """The type I error per comparison: the share of the ineffective ones that have succeeded.

        Comparisons that are `alike` count together. Shape (such sets, analyses, trials).
        """
        false, found = np.broadcast_to(~self.effective, succeeded_at.shape), []
        for alike in map(list, self.policy.alike):
            errors = false[alike, np.newaxis] & (succeeded_at[alike, np.newaxis] <= by)
            found.append(errors.sum(axis=0, dtype=np.float32) / false[alike].sum(axis=0).clip(1))
        return np.array(found, np.float32)

    def _claims(self) -> Array:
        """Whether just these succeeded, for each set of comparisons, numbered in binary from 1."""
        numbers = 2 ** np.arange(len(self.left)) @ self.succeeded
        return numbers == np.arange(1, 2 ** len(self.left))[:, np.newaxis]


def _by_role(policy: Policy, scenario: str, effective: Array) -> Array:
    """A lone comparison's every success is an error in a null, and power in an alternative.

    That holds for a design prior that strays across the bound too.
    """
    if policy.single and scenario in policy.under("success"):
        return np.zeros((1, 1), bool)
    if policy.single and scenario in ("alternative", *policy.power_under):
        return np.ones((1, 1), bool)
    return effective


def any_of(marked: Array) -> Array:
    """Mark the trials in which any comparison is marked."""
    return reduce(np.logical_or, marked)


def _put(analyses: Array, marked: Array, analysis: Array | np.integer | int) -> Array:
    """np.where(marked, analysis, analyses), but far faster on marks that fall by chance."""
    return analyses - (analyses - analysis) * marked
