"""Whether `complete` draws unseen visits as `simulate` would have made them. It needs no Stan.

Whole patients lose some visits and have them drawn again. The patients before and after must then
be alike in every way, and they are compared on their outcomes' means, squares and products.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri, stdtr

from seqstan.arrays import Array
from seqstan.checking.result import Completion
from seqstan.models.calls.visits import CheckedVisits
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.visits import VisitModel
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients
from seqstan.trial.visits import hidden

_TRIALS, _PATIENTS = 200, 100


def check_completion(job: Job, scenarios: list[str], rng: np.random.Generator) -> Completion | None:
    model = job.model
    if not isinstance(model, VisitModel):
        return None
    outcomes, times = CheckedVisits(model), model.options.visits
    found = []
    for scenario in scenarios:
        parameters = draw_parameters(model, job.spec.scenarios[scenario], _TRIALS, rng)
        arm = rng.integers(len(model.arms), size=(_TRIALS, _PATIENTS))
        enrolled = Patients(model.arms, {"arm": arm, **model.covariates.sample(arm.shape, rng)})
        whole = outcomes.simulate(parameters, enrolled, rng)
        for unseen, due in _patterns(len(times), model.missed_visits):
            partial = hidden(whole, list(unseen)).with_columns({"visits_due": due, "at_risk": 1})
            again = outcomes.complete(parameters, partial, rng)
            drawn = [own[k] for own in whole.arrays.values() for k in range(due, len(times))]
            # A missed visit is never drawn, so it takes no part.
            lost = [own[k] for own in whole.arrays.values() for k in range(due) if unseen[k]]
            known = [name for name in whole if name not in (*drawn, *lost, "count")]
            seen = ", ".join(f"{t:g}" for t, gone in zip(times, unseen, strict=True) if not gone)
            given = f"given the visits at {seen}" if seen else "given no visit"
            found += [
                (p_value, f"{given}, {what} is too {'high' if gap > 0 else 'low'}")
                for what, gap, p_value in _compared(whole, again, drawn, known)
            ]
    p_value, worst = min(found, default=(1.0, ""))
    return Completion(_TRIALS * _PATIENTS * len(scenarios), min(p_value * len(found), 1), worst)


def _patterns(visits: int, missed: bool) -> Iterator[tuple[Array, int]]:
    """Which visits are unseen, and how many are due."""
    order = np.arange(visits)
    yield from ((order >= due, due) for due in range(visits))
    if missed:
        yield from (((order == k) | (order == visits - 1), visits - 1) for k in range(visits - 2))


def _compared(
    whole: Patients, again: Patients, drawn: list[str], known: list[str]
) -> Iterator[tuple[str, float, float]]:
    """Trials are independent, so each one's mean difference gives a t test."""
    before = {name: _scores(whole[name], whole[name]) for name in (*drawn, *known)}
    after = before | {name: _scores(again[name], whole[name]) for name in drawn}
    gaps = {f"the mean of {name}": after[name] - before[name] for name in drawn}
    pairs = [*combinations_with_replacement(drawn, 2), *((a, b) for a in drawn for b in known)]
    for a, b in pairs:
        what = f"the spread of {a}" if a == b else f"the correlation of {a} with {b}"
        gaps[what] = (after[a] * after[b] - before[a] * before[b]).mean(axis=1, keepdims=True)
    for what, gap in gaps.items():
        means = gap.mean(axis=1)
        if error := means.std(ddof=1) / len(means) ** 0.5:
            t = float(means.mean() / error)
            yield what, t, float(2 * stdtr(len(means) - 1, -abs(t)))


def _scores(values: Array, reference: Array) -> Array:
    """Normal scores of ranks among `reference`, as a heavy tail would spoil the test."""
    ordered = np.sort(reference, axis=None)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right")
    return ndtri((ranks + 1) / (2 * len(ordered) + 2)).clip(-3, 3)
