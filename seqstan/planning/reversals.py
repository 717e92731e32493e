"""How often the patients who are still in follow-up overturn an early stop."""

from collections.abc import Mapping

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.correction import Doubt, Outcomes
from seqstan.calibration.loop import joined
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import ScenarioRun
from seqstan.calibration.status import Status, any_of
from seqstan.logits import probit_to_logit
from seqstan.planning.aspects import Surrogated
from seqstan.planning.planner import Planner
from seqstan.results.records import ReversalRecord
from seqstan.simulation.base import Target
from seqstan.simulation.builder import Builder
from seqstan.simulation.sampled_trials import SampledTrials, probits_by_run
from seqstan.simulation.samples import policy_name
from seqstan.simulation.stan_values import StanValues
from seqstan.simulation.stopped_trials import decided_at, follow_stopped, last_targets
from seqstan.simulation.tables import Tables

_Rows = dict[Builder, dict[ScenarioRun, Array]]  # each of shape (trials, comparisons)


class Reversals:
    """The aspect of the last success rule on the complete data of trials that stopped early.

    Those data are `rows` of the last of the `tables`, for each run's first trials.
    """

    smooth = ()

    def __init__(self, design: Surrogated, tables: Tables, rows: _Rows) -> None:
        self._design, self._tables, self._rows = design, tables, rows
        policy, thresholds, self._values = design.policy, design.thresholds, {}
        for builder in tables.builders:
            group = (
                design.values[builder].surrogate
                if builder in design.values
                else builder.simulation()
            )
            targets = last_targets(policy, thresholds, group)
            self._values[builder] = StanValues(builder, group, targets, thresholds.final)
        self._runs = list(rows[tables.builders[0]])

    @classmethod
    def of(cls, planner: Planner, design: Surrogated) -> "Reversals | None":
        """None if no trial can stop with patients in follow-up."""
        policy, simulated = design.policy, design.simulated
        statuses = {run: status for run, status in design.statuses.items() if run.obeys}
        if policy.stops_enrolment:
            return cls(design, design.tables, _followed_already(design, statuses))
        stop_early = any((status.ended < policy.last).any() for status in statuses.values())
        can_succeed = np.isfinite(design.thresholds.success[-1])
        if not (stop_early and can_succeed and design.tables.job.has_pending):
            return None
        planner.progress.say("Following up the patients of trials that stopped early")
        weights = simulated.steered and simulated.steered.weights
        tables = follow_stopped(design.tables, policy, design.thresholds, statuses, weights)
        rows = {
            builder: {
                run: _by_trial(builder, builder.scenarios[run.scenario].rows[0]) for run in statuses
            }
            for builder in tables.builders
        }
        return cls(design, tables, rows)

    def outcomes(self, run: ScenarioRun) -> Outcomes:
        if run not in self._runs:
            return {}
        found = {
            (values, target.statistic): values.guesses(target, self._rows[values.builder][run])[0]
            for values, target in self._targets()
        }
        return self._outcomes(self._design.statuses[run], found)

    def doubts(self, run: ScenarioRun) -> dict[str, Doubt]:
        if run not in self._runs:
            return {}
        weights, chances = np.zeros((2, self._design.pool))
        for values, target in self._targets():
            rows, residuals = (
                self._rows[values.builder][run][: len(weights)],
                values.residuals(target),
            )
            z, error, settled = values.guesses(target, rows)
            gaps, is_open = np.abs(z - target.z), ~settled & ~np.isnan(z)
            weights[: len(rows)] += residuals.doubt(gaps, error).sum(axis=1, where=is_open)
            chances[: len(rows)] += residuals.crossing(gaps, error).sum(axis=1, where=is_open)
        status, trials = self._design.statuses[run], np.flatnonzero(chances)
        either = [_overturned(status, np.full(len(chances), side)) for side in (False, True)]
        squares = {
            k: (either[0][k] != v)[..., trials] * chances[trials] for k, v in either[1].items()
        }
        return {"follow-up": Doubt(weights, trials, squares)}

    def checked(self, source: SampledTrials) -> dict[ScenarioRun, Outcomes]:
        policy, statuses = self._design.policy, {run: source.statuses[run] for run in self._runs}
        rows = {
            builder: {
                run: np.full((s.trials, own[run].shape[1]), -1) for run, s in statuses.items()
            }
            for builder, own in self._rows.items()
        }
        for t in range(policy.last):
            asked = {run: decided_at(self._tables.job, s, t) for run, s in statuses.items()}
            data_set = policy.last + 1 + t
            for run, trials, each in source.enter(
                self._tables, data_set, self._tables.kinds, asked
            ):
                for builder, own in each.rows.items():
                    rows[builder][run][trials] = own[data_set]
        found: dict[ScenarioRun, dict[tuple[StanValues, str], Array]] = {
            run: {} for run in statuses
        }
        for values, target in self._targets():
            for run, z in probits_by_run(values, target, rows[values.builder]).items():
                found[run][values, target.statistic] = z
        return {run: self._outcomes(statuses[run], probits) for run, probits in found.items()}

    def _targets(self) -> list[tuple[StanValues, Target]]:
        return [(values, target) for values in self._values.values() for target in values.targets]

    def _outcomes(
        self, status: Status, probits: Mapping[tuple[StanValues, str], Array]
    ) -> Outcomes:
        """`probits` are by group and statistic, with shape (trials, the group's comparisons)."""
        policy, trials = status.policy, len(next(iter(probits.values())))

        def read(wanted: str) -> Array:
            logits = np.full((len(policy.comparisons) + 1, trials), np.nan, np.float32)
            for (values, statistic), z in probits.items():
                subject = values.builder.subject
                if wanted == policy_name(subject, statistic):
                    logits[list(subject.comparisons)] = probit_to_logit(z.T)
            return logits[:-1]  # less a control that is never judged

        logits = joined(policy, "success", policy.last, read)
        return _overturned(status, any_of(logits >= self._design.thresholds.logits("success")[-1]))


def _by_trial(builder: Builder, rows: Array) -> Array:
    return rows.reshape(-1, len(builder.subject.comparisons))


def _followed_already(design: Surrogated, statuses: Mapping[ScenarioRun, Status]) -> _Rows:
    """Where success stops enrolment, the design's own last table has those data."""
    found: _Rows = {builder: {} for builder in design.values}
    for builder, values in design.values.items():
        for run, status in statuses.items():
            group = values.surrogate
            ended = group.by_question(status.ended)
            rows = group.scenarios[run.scenario].complete[ended, np.arange(len(ended))]
            is_asked = group.by_question(
                (status.left >= status.ended) & (status.ended < status.policy.last)
            )
            found[builder][run] = _by_trial(builder, np.where(is_asked, rows, -1))
    return found


def _overturned(status: Status, succeeds: Array) -> Outcomes:
    """`succeeds` marks those of the first trials whose complete data would succeed."""
    ended, closed, won = (
        v[: len(succeeds)] for v in (status.ended, status.closed, any_of(status.succeeded))
    )
    early, by = ended < status.policy.last, np.arange(status.policy.last + 1)[:, np.newaxis]
    overturned = np.where(closed, ~won, early & won & ~succeeds)
    return {
        "reversed": overturned & (ended <= by),
        "reversed failure": early & ~won & ~closed & succeeds,
    }


def reversal_record(figures: Figures) -> ReversalRecord:
    known = "reversed" in figures.means
    success, failure = (
        figures.overall(k) if known else (None, None) for k in ("reversed", "reversed failure")
    )
    return {
        "reversed": success[0],
        "reversed_se": success[1],
        "reversed_by_analysis": figures.means["reversed"].tolist() if known else None,
        "reversed_failure": failure[0],
        "reversed_failure_se": failure[1],
    }
