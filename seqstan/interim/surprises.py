"""Real data that are unlike any of the design's scenarios, as misread data often are."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr, pdtr

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.visits import VisitModel
from seqstan.simulation.job import Job
from seqstan.trial.patients import Patients
from seqstan.trial.visits import seen_visits

UNLIKELY = 0.001
_OTHER_UNIT = 5.0  # times the design's follow-up, or that share of it
_DAY_NUMBER = 10_000  # SAS, R and Excel all number this century's days above it
_TRIALS, _ROWS = 100, 200_000  # simulated for each scenario, and at most in all


def surprises(job: Job, known: Patients, analysis: int) -> list[str]:
    """Warnings. `known` has a row for each patient with an outcome, and `analysis` is from 1."""
    binary = [name for name, kind in job.model.outcomes.items() if kind == "binary"]
    if not binary:
        return []
    scenarios = _simulated(job, analysis)
    if isinstance(job.model, VisitModel):
        known, scenarios = _last_visit(known), list(map(_last_visit, scenarios))
    # A model may simulate only what its `prepare` makes of the data's columns.
    binary = [name for name in binary if name in scenarios[0]]
    timed = "event" in binary and "time" in known and "time" in scenarios[0]
    if timed and (warnings := list(_other_unit(known["time"], scenarios[0]))):
        return warnings
    return [
        warning
        for name in binary
        for warning in _other_count(known, scenarios, name, timed and name == "event")
    ]


def _simulated(job: Job, analysis: int) -> list[Patients]:
    rng, scenarios = np.random.default_rng(0), job.spec.scenarios.values()
    trials = int(np.clip(_ROWS // (job.course.rows * len(scenarios)), 1, _TRIALS))
    batches = (draw_parameters(job.model, scenario, trials, rng) for scenario in scenarios)
    return [job.course.run(batch, trials, rng)[analysis - 1].patients for batch in batches]


def _last_visit(patients: Patients) -> Patients:
    """The outcomes of the last visit alone. Patients who lack it get a count of 0."""
    outcomes = {name: np.nan_to_num(patients[own[-1]]) for name, own in patients.arrays.items()}
    return Patients(patients.arms, {**outcomes, "count": seen_visits(patients)[..., -1]})


def _other_unit(times: Array, simulated: Patients) -> Iterator[str]:
    """Days for months would distort the priors and the prediction, and nothing would fail."""
    found, expected = times.mean(), simulated["time"][simulated["count"] > 0].mean()
    if found > expected * _OTHER_UNIT and _DAY_NUMBER < times.min() > times.max() / 2:
        raise InputError(
            f"The times run from {times.min():.0f} to {times.max():.0f}, where the design expects "
            f"about {expected:.3g}, so they look like dates. To take a duration from two dates, "
            "give --start-date HEADER --end-date HEADER."
        )
    if not expected / _OTHER_UNIT <= found <= expected * _OTHER_UNIT:
        remedy = (
            " If they are in days and it is not, give --days-to UNIT." if found > expected else ""
        )
        yield (
            f"The mean time on study is {found:.3g}, where the design expects about "
            f"{expected:.3g}. Check that the data use the spec's unit of time.{remedy}"
        )


def _other_count(
    known: Patients, scenarios: list[Patients], name: str, timed: bool
) -> Iterator[str]:
    """Warn of a total count that no scenario explains. Events are judged by the time on study."""

    def exposure(patients: Patients) -> Array:
        return (patients["time"] * (patients["count"] > 0) if timed else patients["count"]).sum(-1)

    expected, tails = [], []
    found, at_risk = int(known[name].sum()), exposure(known)
    for simulated in scenarios:
        exposed = np.maximum(exposure(simulated), np.finfo(float).tiny)
        counts = (simulated[name] * (simulated["count"] > 0)).sum(-1)
        expected.append(at_risk * counts.sum() / exposed.sum())
        # Each trial's own rate, so that a scenario's uncertain parameters and centres count. Its
        # chance counts a second time in this way, which errs towards silence.
        rates = counts / exposed
        tails.append(
            [_at_most(count, at_risk, rates, timed).mean() for count in (found, found - 1)]
        )
    at_most, fewer = np.transpose(tails)
    if min(at_most.max(), 1 - fewer.min()) < UNLIKELY:
        size = known["count"].sum()
        low, high = (f"{bound(expected):.0f}" for bound in (min, max))
        what = "an event" if timed else "a yes" if name == "outcome" else f"a yes for {name}"
        remedy = "--censored HEADER or --yes event=VALUE" if timed else f"--yes {name}=VALUE"
        yield (
            f"{found} of {size} patients were counted as {what}, where the design's "
            f"scenarios expect about {low if low == high else f'{low} to {high}'}"
            f"{' in their time on study' if timed else ''}. Check that the right column is read, "
            f"and the right way round. If it is reversed, give {remedy}."
        )


def _at_most(count: int, exposure: Array, rates: Array, timed: bool) -> Array:
    if count < 0:
        return np.zeros_like(rates)
    return pdtr(count, exposure * rates) if timed else bdtr(count, int(exposure), rates)
