"""Which dose a trial ends up taking for the best, the minimum effective one and the ED90."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from seqstan.arrays import Array
from seqstan.calibration.correction import Doubt, Outcomes
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import ScenarioRun
from seqstan.calibration.status import Status
from seqstan.models.base import Model
from seqstan.models.dose_response import DoseResponse
from seqstan.planning.aspects import Surrogated
from seqstan.planning.estimates import stopping_rows
from seqstan.results.records import DoseDescription, SelectionFindings
from seqstan.simulation.base import Simulation
from seqstan.simulation.builder import Builder
from seqstan.simulation.fit_tasks import Source
from seqstan.simulation.role_tasks import fit_roles, guess_roles
from seqstan.simulation.sampled_trials import SampledTrials

_SELECTED = "selected"
_TRIALS, _DRAFT_TRIALS = 10_000, 1000
_GUESSES_PER_TASK, _FITS_PER_TASK = 1000, 4
# A probability's error, in Stan's draws or the model's own: until fits show it, and at least.
_FIRST_MISS, _LEAST_MISS = 0.008, 0.004
_SOFTNESS = 0.04  # in probability: a few such errors

_Place = tuple[int, int, int]  # a data set's group, table and row


class Selections:
    """The aspect of the likeliest dose for each role, on the data that a trial ends with.

    Counting the trials in which Stan picks another dose would mostly count the noise of its draws.
    So both picks are softened over a few times that noise, and their difference is the correction.
    """

    smooth = ()

    def __init__(self, design: Surrogated) -> None:
        self._design, self._tables = design, design.tables
        self._builders = [b for b in design.tables.builders if b.subject.kind == "delta"]
        self._runs = [run for run in design.statuses if run.obeys]
        self._guessed: dict[_Place, Array] = {}
        self._fitted: dict[_Place, Array] = {}
        self._chances: dict[ScenarioRun, Array] = {}

    @classmethod
    def of(cls, design: Surrogated) -> "Selections | None":
        """None for a model without doses."""
        return cls(design) if isinstance(design.tables.job.model, DoseResponse) else None

    def outcomes(self, run: ScenarioRun) -> Outcomes:
        if run not in self._runs:
            return {}
        status, is_draft = self._design.statuses[run], self._tables.job.spec.simulation.draft
        groups = {b: self._design.values[b].surrogate for b in self._builders}
        trials = min(status.trials, _DRAFT_TRIALS if is_draft else _TRIALS)
        places = self._last_data(groups, run, status, trials)
        self._chances[run] = (self._fit if self._tables.effort.nested else self._guess)(places)
        return {_SELECTED: _picked(self._chances[run])}

    def doubts(self, run: ScenarioRun) -> dict[str, Doubt]:
        if run not in self._runs:
            return {}
        misses = [np.mean((own - self._guessed[k]) ** 2) for k, own in self._fitted.items()]
        miss = max(np.mean([_FIRST_MISS**2, *misses]) ** 0.5, _LEAST_MISS)
        soft = _softened(self._chances[run][..., : self._design.pool])
        # Two doses' probabilities err in opposite directions, which doubles the error in their gap.
        squares = np.minimum(2 * miss * soft * (1 - soft) / _SOFTNESS, 1) ** 2
        weights = np.zeros(self._design.pool)
        weights[: soft.shape[-1]] = squares.max(axis=(0, 1))
        return {"selection": Doubt(weights, np.arange(soft.shape[-1]), {_SELECTED: squares})}

    def checked(self, source: SampledTrials) -> dict[ScenarioRun, Outcomes]:
        found: dict[ScenarioRun, Outcomes] = {}
        for run in self._runs:
            groups = {
                b: replace(
                    self._design.values[b].surrogate,
                    scenarios={run.scenario: source.trials[b][run]},
                )
                for b in self._builders
            }
            covered = np.count_nonzero(source.chosen[run] < self._chances[run].shape[-1])
            if places := self._last_data(groups, run, source.statuses[run], int(covered)):
                guess = self._guess(places)
                found[run] = {
                    _SELECTED: _picked(guess) + _softened(self._fit(places)) - _softened(guess)
                }
        return found

    def _last_data(
        self, groups: Mapping[Builder, Simulation], run: ScenarioRun, status: Status, trials: int
    ) -> list[_Place]:
        """For each of the first trials, the data on which its last comparison is decided."""
        if not trials:
            return []
        each = (stopping_rows(group, run.scenario, status, trials) for group in groups.values())
        rows = np.stack([own.reshape(len(own), trials, -1).max(axis=2) for own in each], axis=1)
        last = len(rows) * len(groups) - 1 - (rows >= 0).reshape(-1, trials)[::-1].argmax(axis=0)
        table, group = np.divmod(last, len(groups))
        row = rows[table, group, np.arange(trials)]
        return list(zip(group.tolist(), table.tolist(), row.tolist(), strict=True))

    def _source(self, place: _Place) -> Source:
        return self._builders[place[0]].source(*place[1:])

    def _guess(self, places: list[_Place]) -> Array:
        new = _in_parts(sorted(set(places) - self._guessed.keys()), _GUESSES_PER_TASK)
        tasks = [list(map(self._source, part)) for part in new]
        done = self._tables.runner.map(guess_roles, self._tables.job, tasks)
        for part, chances in zip(new, done, strict=True):
            self._guessed.update(zip(part, np.moveaxis(chances, -1, 0), strict=True))
        return np.stack([self._guessed[place] for place in places], axis=-1)

    def _fit(self, places: list[_Place]) -> Array:
        """Stan's chances. Where it fails, the model's own stand."""
        tables = self._tables
        new = _in_parts(sorted(set(places) - self._fitted.keys()), _FITS_PER_TASK)
        tasks = [[(self._source(k), tables.job.seed("roles", *k)) for k in part] for part in new]
        done = tables.runner.map(
            fit_roles, tables.job, tasks, lambda task: tables.advanced(0, len(task))
        )
        for part, chances in zip(new, done, strict=True):
            chances = np.where(np.isnan(chances), self._guess(part), chances)
            self._fitted.update(zip(part, np.moveaxis(chances, -1, 0), strict=True))
        return np.stack([self._fitted[place] for place in places], axis=-1)


def _in_parts(places: list[_Place], size: int) -> list[list[_Place]]:
    return [places[start : start + size] for start in range(0, len(places), size)]


def _picked(chances: Array) -> Array:
    """Marks the likeliest, in an array of shape (roles, doses and last none, trials)."""
    return chances.argmax(axis=1, keepdims=True) == np.arange(chances.shape[1])[:, np.newaxis]


def _softened(chances: Array) -> Array:
    return softmax(chances / _SOFTNESS, axis=1)


def dose_description(model: Model) -> DoseDescription:
    if not isinstance(model, DoseResponse):
        return {"doses": None, "curve": None, "relevant": None}
    doses, curve = list(model.options.doses), model.options.curve
    return {"doses": doses, "curve": curve, "relevant": model.dosing.relevant}


def selection_findings(model: Model, figures: Figures) -> SelectionFindings:
    """A scenario's keys. What a role's chances lack of 1 is that of no dose."""
    if not isinstance(model, DoseResponse) or _SELECTED not in figures.means:
        return {"selected": None, "selected_se": None}
    chances, errors = (model.by_role(v[_SELECTED]) for v in (figures.means, figures.errors))
    return {"selected": chances, "selected_se": errors}
