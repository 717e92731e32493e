"""A running trial's analyses at the sizes that they came at, as a design that can be simulated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from seqstan.calibration.policy import Policy, Rule, RuleName, Thresholds
from seqstan.calibration.spending import spend
from seqstan.interim.enrolment import planned_places
from seqstan.simulation.job import Job
from seqstan.simulation.policies import policy_of
from seqstan.spec import Spec
from seqstan.spec.accrual import Accrual
from seqstan.trial.enrolment import Pace

LEAST_ERRORS = 100  # trials: fewer would place a threshold no better than to 0.03 probits


@dataclass(frozen=True)
class Stage:
    """One analysis, which has the rules of the design's analysis `like`, counted from 0.

    One that is `added` is not that analysis, and only borrows from it. `size` is what the design
    counts, as if no arm had left. `used` are its thresholds once it has been held, and `simulated`
    the cumulative errors that they were then found to spend.
    """

    like: int
    size: int
    by_arm: tuple[int, ...] | None = None
    added: bool = False
    used: Mapping[RuleName, float] = field(default_factory=dict)
    simulated: Mapping[RuleName, float] = field(default_factory=dict)


def completed(stages: Sequence[Stage]) -> int:
    """The number of the design's own analyses that have been held or skipped."""
    return max((stage.like + 1 for stage in stages if not stage.added), default=0)


def still_planned(job: Job, held: Sequence[Stage]) -> list[Stage]:
    """The design's analyses that may follow those held. The trial has outgrown any other."""
    sizes, reached = job.spec.analyses.sizes_at(job.n), held[-1].size if held else 0
    return [
        Stage(t, size) for t, size in enumerate(sizes) if t >= completed(held) and size > reached
    ]


def spec_at(job: Job, stages: Sequence[Stage], enrolled: int, has_ended: bool) -> Spec:
    """The design's spec with analyses at those stages, and recruitment as it was planned.

    Its rules say only where predictions are needed. `Schedule.policy` has the rules themselves.
    """
    spec, plan = job.spec, planned_places(job)
    analyses = {"sizes": tuple(stage.size for stage in stages), "spacing": None}
    changes: dict[str, object] = {
        "analyses": spec.analyses.model_copy(update=analyses | _allocation(job, stages)),
        "accrual": spec.accrual and _accrual(spec, round(plan[-1]["total"]), enrolled, has_ended),
    }
    for name, table in spec.rules.items():
        own = table.analyses(len(plan))
        at = tuple(t for t, stage in enumerate(stages, start=1) if stage.like + 1 in own)
        changes[name] = table.model_copy(update={"at": at})
    return spec.model_copy(update=changes)


def _allocation(job: Job, stages: Sequence[Stage]) -> dict[str, object]:
    """Each stage's ratio: that of the patients who came, where it owes nothing to the outcomes."""
    analyses, arms = job.spec.analyses, job.model.arms
    if not any(stage.by_arm for stage in stages):
        ratios = analyses.allocation
        if not isinstance(ratios, tuple) or len(ratios) == 1:
            return {}
        if analyses.count in ("events", "time"):  # everyone is then allocated by the first ratio
            return {"allocation": ratios[0]}
        each = (completed(stages[:t]) if s.added else s.like for t, s in enumerate(stages))
        return {"allocation": tuple(ratios[stage] for stage in each)}
    plan = [[sizes[arm] for arm in arms] for sizes in planned_places(job)]
    totals = np.array([[0] * len(arms), *(stage.by_arm or plan[stage.like] for stage in stages)])
    gains = (np.maximum(later - earlier, 0) for earlier, later in pairwise(totals))
    ratios = tuple(":".join(f"{gain:f}" for gain in each) for each in gains)
    return {"allocation": ratios, "randomization": "blocked"}


def _accrual(spec: Spec, planned: int, enrolled: int, has_ended: bool) -> Accrual:
    """[accrual] with whatever followed from the design's sizes written out."""
    accrual, changes = spec.accrual or Accrual(), dict[str, object]()
    if accrual.duration:
        pace = Pace.of(accrual, accrual.patients or planned)
        rates = np.diff(pace.enrolled) / np.diff(pace.times)
        changes |= {"duration": None, "relative_rate": None, "rate": tuple(rates.tolist())}
    if spec.analyses.count == "events":
        changes |= {"patients": max(planned, enrolled), "patients_per_event": None}
        # The last analysis' events are known by then, and no date may cut them short.
        changes |= {"final_follow_up": None} if has_ended else {}
    elif accrual.patients:
        changes |= {"patients": max(accrual.patients, enrolled)}
    return accrual.model_copy(update=changes)


@dataclass(frozen=True)
class Schedule:
    """A design's `stages`, of which the one at `now` is being held, and its `planned` thresholds.

    Unless it `recalculates`, every stage has those.
    """

    job: Job
    planned: Thresholds
    stages: Sequence[Stage]
    now: int
    recalculates: bool

    @property
    def is_last(self) -> bool:
        return self.now == len(self.stages) - 1

    @property
    def is_as_planned(self) -> bool:
        planned = list(enumerate(self.job.spec.analyses.sizes_at(self.job.n)))
        return [(stage.like, stage.size) for stage in self.stages] == planned

    @property
    def thresholds(self) -> Literal["recalculated", "planned", "fixed"]:
        """Where its thresholds come from."""
        if not self.job.spec.calibrated:
            return "fixed"
        return "recalculated" if self.recalculates and not self.is_as_planned else "planned"

    def policy(self) -> Policy:
        """The design's policy at these stages, with the thresholds that are settled kept."""
        design = policy_of(self.job.spec)
        rules = {name: self._rule(design, name) for name in design.rules}
        likes = [stage.like for stage in self.stages]
        opens = (next(t for t, like in enumerate(likes) if like >= first) for first in design.opens)
        return replace(
            design,
            success=rules["success"],
            failure=rules.get("failure") if len(likes) > 1 or design.can_be_inconclusive else None,
            opens=tuple(opens),
            least_errors=LEAST_ERRORS,
        )

    def budget(self, name: RuleName) -> list[float]:
        """The cumulative error that a rule may spend by each stage, or NaN where none is set."""
        spec = self.job.spec
        rule, table = policy_of(spec).rules[name], spec.rules.get(name)
        stages = self._stages_of(rule)
        found = [float(rule.targets[stage.like]) for stage in stages]
        if not (self.recalculates and table):
            return [np.nan] * len(found)
        sizes = spec.analyses.sizes_at(self.job.n)
        for t, stage in enumerate(stages):
            if np.isnan(found[t]) or self.is_as_planned or t == len(self.stages) - 1:
                continue
            if table.spending:
                total = table.overall_error or 1 - (spec.search.power or 1)
                found[t] = float(
                    spend(*table.spending_function, total, stage.size / np.array(sizes[-1]))
                )
            elif stage.added and not rule.scaled:  # between its neighbours' listed errors
                listed = [(s.size, rule.targets[s.like]) for s in stages if not s.added]
                known = np.array([(0, 0), *(pair for pair in listed if not np.isnan(pair[1]))])
                found[t] = float(np.interp(stage.size, *known.T))
        return found

    def _stages_of(self, rule: Rule) -> Sequence[Stage]:
        return [stage for stage in self.stages if stage.like < len(rule.active)]

    def _rule(self, design: Policy, name: RuleName) -> Rule:
        rule, budget = design.rules[name], np.array(self.budget(name))
        stages = self._stages_of(rule)
        likes = [stage.like for stage in stages]
        given = self.planned.of(name)[likes]
        is_open = ~np.isnan(budget) & (not self.is_as_planned)
        # A prediction looked ahead to the last analysis as it then stood. If that has moved since,
        # the same trials are stopped by the threshold that spends the same error.
        has_moved = self.thresholds == "recalculated"
        has_moved |= self.stages[-1].size != self.job.spec.analyses.sizes_at(self.job.n)[-1]
        for t, stage in enumerate(stages):
            if name in stage.used:
                given[t], error = stage.used[name], stage.simulated.get(name, np.nan)
                is_open[t] = rule.predictive and has_moved and t < self.now and error > 0
                budget[t] = error if is_open[t] else budget[t]
        moved = replace(
            rule,
            criteria={t: rule.criteria[k] for t, k in enumerate(likes) if k in rule.criteria},
            own={position: own[likes] for position, own in rule.own.items()},
            overall=None,
        )
        if not is_open.any():
            return replace(moved, given=given, budget=None)
        kept = {t: float(given[t]) for t in np.flatnonzero(~is_open).tolist()}
        return replace(moved, given=None, budget=budget, kept=kept)
