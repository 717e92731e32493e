"""How long a running trial has until its next analysis."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.interim.enrolment import planned_looks
from seqstan.interim.trial_state import TrialState
from seqstan.monitoring.schedule import Schedule, spec_at
from seqstan.results.records import AnalysisRecord, NextRecord
from seqstan.simulation.trial_tasks import places_ahead
from seqstan.trial.course import SteeredCourse
from seqstan.trial.standard_course import StandardCourse

_FUTURES = 1000
_QUANTILES = (0.05, 0.5, 0.95)


def time_to_next(
    schedule: Schedule, state: TrialState, record: AnalysisRecord, draws: Mapping[str, Array]
) -> NextRecord | None:
    """In the spec's unit of time, with patients yet to enrol coming at the planned pace.

    Events are predicted from the posterior `draws`. They give a 90% interval too, as do random
    arrivals.
    """
    job, now, shares = schedule.job, schedule.now, record["next_allocation"]
    if not (shares and job.spec.accrual and job.spec.accrual.paced):
        return None
    if job.spec.analyses.count == "time":
        return {"time": schedule.stages[now + 1].size - state.size, "interval": None}
    by_events = job.spec.analyses.count == "events"
    stages = schedule.stages[now : now + 2] if by_events else schedule.stages
    job = replace(job, spec=spec_at(job, stages, record["enrolled"], False), n=stages[0].size)
    if not by_events:
        times = [
            look.measures.get("time", np.nan)
            for look in planned_looks(job, min(_FUTURES, 5 * job.block_size))
        ]
        waits, is_random = (
            np.subtract(times[now + 1], times[now]),
            bool(job.spec.accrual and job.spec.accrual.random),
        )
        return _spread(waits) if is_random else {"time": float(np.mean(waits)), "interval": None}
    course, rng = job.course, job.rng("next analysis")
    if len(job.spec.comparison_names) > 1 and isinstance(course, SteeredCourse):
        going = [
            own["decision"] in ("continue", "waiting")
            for own in (record["subgroups"] or {}).values()
        ]
        weights, seen = np.array([[*shares.values(), *going]]) > 0, state.observed.repeated(1)
        ahead = places_ahead(job, 0, seen, state.places, weights, weights)[0]
        course = course.towards(*(ahead + state.places.analysed).tolist())
        if going and isinstance(course, StandardCourse):
            course = course.within(np.flatnonzero(going).tolist())
    flat = {
        k: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:])
        for k, v in draws.items()
        if not k.endswith("__")
    }
    chosen = rng.integers(len(flat["delta"]), size=min(_FUTURES, 5 * job.block_size))
    parameters = {name: values[chosen] for name, values in flat.items()}
    futures = course.finish(state.observed, parameters, len(chosen), rng, state.pending)
    waits = futures["calendar_time"].max(axis=1) - state.observed["calendar_time"].max()
    return _spread(waits)


def _spread(waits: Array) -> NextRecord:
    low, middle, high = np.quantile(waits.clip(0), _QUANTILES).tolist()
    return {"time": middle, "interval": [low, high]}
