"""A real trial as a source for the trial loop, which fits each comparison when it is asked to."""

from collections.abc import Callable

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import Observed as ObservedSource
from seqstan.calibration.loop import Statuses, run_trials, undecided
from seqstan.calibration.policy import BEST, Policy, RuleName, Thresholds
from seqstan.calibration.status import Status
from seqstan.interim.decision import Finding, Probability, Ruling, TableEntry
from seqstan.interim.probabilities import Probabilities, find_probabilities
from seqstan.interim.trial_state import TrialState
from seqstan.models.shared.comparisons import Question
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import Kind
from seqstan.simulation.comparisons import (
    groups_of,
    has_one_question,
    needs_ends,
    seen_alone,
    subject_of,
)
from seqstan.simulation.fit_tasks import FitSummary, Observed
from seqstan.simulation.focus import targets_at
from seqstan.simulation.job import Job
from seqstan.simulation.live import arms_in_trial, competing_arms
from seqstan.simulation.trial_tasks import future_sizes
from seqstan.surrogate.settings import PREDICTIONS, Statistic
from seqstan.trial.course import has_outcomes

_CERTAIN = Probability(1.0, 0.0, np.inf, tied=False)
_REASONS: dict[RuleName, str] = {"success": "succeeded", "failure": "dropped"}


class RealTrial(ObservedSource):
    """The running trial at its present analysis. `decide` fills `rulings` and moves `status` on.

    Unless it `predicts`, no future is simulated.
    """

    def __init__(
        self,
        job: Job,
        runner: Runner,
        policy: Policy,
        thresholds: Thresholds,
        state: TrialState,
        table: TableEntry | None = None,
        predicts: bool = True,
    ) -> None:
        super().__init__(self._logits)
        self.job, self.policy, self.thresholds, self.state = job, policy, thresholds, state
        self._runner, self._table, self._predicts = runner, table, predicts and not state.is_last
        self.status, self._analysis = undecided(policy, 1), state.analysis - 1
        for name, reason in _REASONS.items():
            left = np.array([[state.left.get(arm) == reason] for arm in policy.comparisons])
            self.status.leave(-1, left, name)
        self._in_trial = arms_in_trial(job, self.status)
        self.open = [arm for arm in policy.comparisons if arm not in state.left]
        seen = dict(zip(job.model.arms, has_outcomes(state.observed).ravel(), strict=True))
        self.waiting = [arm for arm in self.open if not seen[arm]]
        self.rulings: dict[str, list[Ruling]] = {arm: [] for arm in policy.comparisons}
        self.answers: dict[tuple[Kind, str, Question | None], Probabilities] = {}
        self.best: dict[str, Probability] = {}
        self._now: dict[int, Ruling] = {}

    def decide(self) -> Status:
        statuses = {self.status.run: self.status}
        run_trials(self.policy, self, statuses, self.thresholds, analyses=[self._analysis])
        return self.status

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        self._now = {}
        for position, arm in enumerate(self.policy.comparisons):
            # A rule is reported even after the other is met, but the best is picked among the rest.
            is_out = self.policy.picks_best and not self.status.open[position, 0]
            conditions = self.policy.in_force(self.thresholds, name, analysis, position)
            if arm not in self.open or arm in self.waiting or is_out or not conditions:
                continue
            each = ((condition.statistic, threshold) for condition, threshold in conditions)
            findings = [Finding(k, limit, self.probability(arm, k, name)) for k, limit in each]
            where = (name, analysis, position, findings, self._table)
            self._now[position] = Ruling(self.policy, self.thresholds, *where)
            self.rulings[arm].append(self._now[position])

    def _logits(self, statistic: Statistic) -> Array:
        each = map(self._now.get, range(len(self.policy.comparisons)))
        return np.array([[ruling.logit(statistic) if ruling else np.nan] for ruling in each])

    def probability(
        self, arm: str, statistic: Statistic, rule: RuleName | None = None
    ) -> Probability:
        """An arm's value of a statistic. `rule` is the one whose threshold it may be tied with."""
        if statistic != BEST:
            return self.ask("delta", arm).of(statistic, rule)
        is_alone = self._competing().sum() == 1
        self.best[arm] = _CERTAIN if is_alone else self.ask("best", arm).of("posterior", rule)
        return self.best[arm]

    def _competing(self) -> Array:
        """The arms that compete to be the best, of which those dropped here are no longer any."""
        kept = undecided(self.policy, 1)
        kept.open = self.status.open if self.status.running.all() else ~self.status.dropped
        return competing_arms(self.job, kept)[0]

    def ranking(self) -> Array:
        """Each competing arm's probit of being the best, with shape (1, arms)."""
        each = zip(self.job.model.arms, self._competing(), strict=True)
        return np.array([[self.probability(arm, BEST).z if on else np.nan for arm, on in each]])

    def ask(self, kind: Kind, arm: str) -> Probabilities:
        """Fit the data for one question about an arm, as precisely as its thresholds need."""
        job, state, place, t = self.job, self.state, self.job.model.arms.index(arm), self._analysis
        group = next(each for each in groups_of(job) if each.kind == kind and place in each.arms)
        subject, policy, thresholds = subject_of(job, group), self.policy, self.thresholds
        every = (
            k for rule in policy.rules for k in targets_at(policy, thresholds, subject, rule, t)
        )
        targets = [each for each in every if self._predicts or each.statistic not in PREDICTIONS]
        is_read = any(target.statistic in PREDICTIONS for target in targets)
        final = None
        if kind == "delta" and self._predicts and (is_read or has_one_question(job)):
            last = policy.success.own.get(policy.comparisons.index(arm), thresholds.success)[-1]
            final = None if np.isnan(last) else float(last)
        ends = np.empty((0, len(job.model.arms)), int)
        if (is_read or final is not None) and needs_ends(job):
            ends = future_sizes(job, t, state.places, self._in_trial)[0]
        question = group.question(place, self._competing(), ends)
        if (key := (kind, arm, question)) not in self.answers:
            observed = Observed(state.observed, state.pending, question)
            if group.is_alone:
                data, first = state.observed.repeated(1), np.zeros(1, int)
                observed = Observed(
                    seen_alone(group.job, data, first, first + place).select(0), None, question
                )
            self.answers[key] = find_probabilities(
                group.job, self._runner, observed, targets, final
            )
        return self.answers[key]

    def whole_fit(self) -> FitSummary:
        """A fit of every arm together, made anew only if each was fitted by itself."""
        for answer in self.answers.values():
            if answer.fit.variables["delta"][0, 0].size == len(self.job.model.compared):
                return answer.fit
        whole = Observed(self.state.observed, self.state.pending)
        return find_probabilities(self.job, self._runner, whole, [], None).fit
