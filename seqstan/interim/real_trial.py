"""A real trial as a source for the trial loop, which fits each comparison when it is asked to."""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.loop import Observed as ObservedSource
from seqstan.calibration.loop import Statuses, run_trials, undecided
from seqstan.calibration.policy import BEST, POOLED, Policy, RuleName, Thresholds
from seqstan.calibration.status import Status
from seqstan.interim.decision import Finding, Probability, Ruling, TableEntry
from seqstan.interim.platform_state import status_of
from seqstan.interim.probabilities import Probabilities, find_probabilities
from seqstan.interim.trial_state import TrialState
from seqstan.models import calls
from seqstan.models.shared.comparisons import Question
from seqstan.parallel.runner import Runner
from seqstan.simulation.base import Kind
from seqstan.simulation.comparisons import (
    groups_of,
    has_one_question,
    needs_ends,
    seen_alone,
    seen_for,
    subject_of,
)
from seqstan.simulation.enrolling import competing_arms, in_trial, open_weights
from seqstan.simulation.fit_tasks import FitSummary, Observed
from seqstan.simulation.focus import targets_at
from seqstan.simulation.job import Job
from seqstan.simulation.trial_tasks import places_ahead, subjects_seen
from seqstan.spec.arms import CONTROL
from seqstan.surrogate.settings import PREDICTIONS, Statistic

_CERTAIN = Probability(1.0, 0.0, np.inf, tied=False)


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
        self._pending = None if policy.lineup else state.pending  # a stage has ended by now
        self.status, subjects = status_of(policy, state), job.model._asked_about
        self._weights, self._in_trial = open_weights(job, self.status), in_trial(job, self.status)
        self._seen = dict(zip(subjects, subjects_seen(job, state.observed).ravel(), strict=True))
        # The analysis, from 0, that each open comparison has reached, if it has reached one.
        self.due = {arm: state.analysis - 1 for arm in policy.comparisons if arm not in state.left}
        self.waiting = [arm for arm in self.due if not self._seen[arm]]
        if policy.lineup:
            each = ((t, self.status.judged(t)[:, 0]) for t in range(policy.last + 1))
            self.due = {arm: t for t, own in each for arm in compress(policy.comparisons, own)}
        self.rulings: dict[str, list[Ruling]] = {arm: [] for arm in policy.comparisons}
        self.answers: dict[tuple[Kind, str, Question | None], Probabilities] = {}
        self.best: dict[str, Probability] = {}
        self.pooled: Probabilities | None = None
        self._now: dict[int, Ruling] = {}

    def decide(self) -> Status:
        statuses = {self.status.run: self.status}
        run_trials(self.policy, self, statuses, self.thresholds, stages=[self.state.analysis - 1])
        return self.status

    def prepare(
        self, name: RuleName, analysis: int, statuses: Statuses, place: Callable[[], Thresholds]
    ) -> None:
        self._now = {}
        for position, arm in enumerate(self.policy.comparisons):
            # A rule is reported even after the other is met, but the best is picked among the rest.
            is_out = self.policy.drops_first and not self.status.open[position, 0]
            conditions = self.policy.in_force(self.thresholds, name, analysis, position)
            if self.due.get(arm) != analysis or arm in self.waiting or is_out or not conditions:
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
        if statistic.startswith(POOLED):  # one fit serves every subgroup in the pool
            first = self.policy.comparisons[self._competing().argmax()]
            self.pooled = self.ask("pooled", first)
            return self.pooled.of(statistic.removeprefix(POOLED), rule)
        if statistic != BEST:
            return self.ask("delta", arm).of(statistic, rule)
        is_alone = self._competing().sum() == 1
        self.best[arm] = _CERTAIN if is_alone else self.ask("best", arm).of("posterior", rule)
        return self.best[arm]

    def _competing(self) -> Array:
        """Those that are ranked or pooled, of which the ones dropped here are no longer any."""
        if self.policy.lineup:
            return competing_arms(self.job, self.status)[0]
        kept = undecided(self.policy, 1)
        kept.open = self.status.open if self.status.running.all() else ~self.status.dropped
        return competing_arms(self.job, kept)[0]

    def ranking(self) -> Array:
        """Each competing arm's probit of being the best, with shape (1, arms)."""
        each = zip(self.job.model.arms, self._competing(), strict=True)
        return np.array([[self.probability(arm, BEST).z if on else np.nan for arm, on in each]])

    def ask(self, kind: Kind, arm: str) -> Probabilities:
        """Fit the data for one question about an arm, as precisely as its thresholds need."""
        job, state, place = self.job, self.state, self.job.model._asked_about.index(arm)
        t = self.due.get(arm, 0 if self.policy.lineup else state.analysis - 1)
        group = next(each for each in groups_of(job) if each.kind == kind and place in each.arms)
        subject, policy, thresholds = subject_of(job, group), self.policy, self.thresholds
        every = (
            k for rule in policy.rules for k in targets_at(policy, thresholds, subject, rule, t)
        )
        targets = [each for each in every if self._predicts or each.statistic not in PREDICTIONS]
        targets = targets if arm in self.due else []
        is_read = any(target.statistic in PREDICTIONS for target in targets)
        final = None
        if kind == "delta" and self._predicts and (is_read or has_one_question(job)):
            last = policy.success.own.get(policy.comparisons.index(arm), thresholds.success)[-1]
            final = None if np.isnan(last) else float(last)
        ends = np.empty((0, len(job.model.arms)), int)
        if (is_read or final is not None) and needs_ends(job):
            # In a platform, those that go on together are the arms that have come as far.
            asked = np.array(
                [[k == CONTROL or self.due.get(k) == t for k in job.model._asked_about]]
            )
            ends = places_ahead(
                job, t, state.observed.repeated(1), state.places, self._weights, asked
            )[0]
        members = self._competing() if kind != "delta" else self._in_trial[0]
        question = group.question(place, members, ends)
        if (key := (kind, arm, question)) not in self.answers:
            observed, first = Observed(state.observed, self._pending, question), np.zeros(1, int)
            data = seen_for(group.job, state.observed.repeated(1), first + place)
            if group.is_alone:
                alone = seen_alone(group.job, data, first, first + place)
                observed = Observed(alone.select(0), None, question)
            elif job.spec.has_stages:
                observed = observed._replace(patients=calls.one_trial(job.model, data, 0))
            self.answers[key] = find_probabilities(
                group.job, self._runner, observed, targets, final
            )
        return self.answers[key]

    def whole_fit(self) -> FitSummary:
        """A fit of every arm together, made anew only if each was fitted by itself.

        With concurrent controls, each arm's delta in it is from the fit of its own data.
        """
        model, fits = self.job.model, (answer.fit for answer in self.answers.values())
        fit = next(
            (f for f in fits if f.variables["delta"][0, 0].size == len(model._delta_entries)), None
        )
        if fit is None:
            whole = Observed(calls.as_read(model, self.state.observed), None)
            fit = find_probabilities(self.job, self._runner, whole, [], None).fit
        if self.job.spec.controls != "concurrent" or self.policy.single:
            return fit
        deltas = np.array(fit.variables["delta"])
        for place, arm in enumerate(model._delta_entries):
            if self._seen[arm]:
                own = self.ask("delta", arm).fit.variables["delta"]
                deltas[..., place] = np.resize(
                    own[..., place] if own.ndim > 2 else own, deltas.shape[:2]
                )
        return replace(fit, variables=fit.variables | {"delta": deltas})
