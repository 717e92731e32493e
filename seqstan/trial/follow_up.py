"""How long each patient is followed for an event, and what is known of them at a calendar time.

A history runs to the end of follow-up. It lasts `time`, which may be infinite, and ends at
`calendar_time`, with an `event` or without.
"""

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.spec.accrual import Accrual
from seqstan.trial.patients import Patients
from seqstan.trial.precision import DOUBLE, LARGEST, ROUNDING, SMALLEST
from seqstan.trial.recruitment import filled


def censor(uncensored: Array, leaves: Array | None, accrual: Accrual) -> tuple[Array, Array]:
    """The `time` and `event`, after any times at which a patient `leaves`, the cap and visits."""
    time = _next_visit(uncensored.clip(SMALLEST, np.inf), accrual)
    limit: Array | float = accrual.follow_up or np.inf
    if leaves is not None:
        limit = _next_visit(leaves, accrual).clip(0, limit)
    event = time <= (limit * (1 + _slack(time)) if accrual.visit_every else limit)
    np.minimum(time, limit, out=time)
    if time.max(initial=0) > LARGEST:
        event &= time <= LARGEST
        time[time > LARGEST] = np.inf
    return time, event


def _slack(time: Array) -> float:
    """The relative error within which a time is that of a visit."""
    return 1e-9 if time.dtype == DOUBLE else ROUNDING / 2


def _next_visit(time: Array, accrual: Accrual) -> Array:
    if not (step := accrual.visit_every):
        return time
    visits = time * ((1 - _slack(time)) / step)
    return np.multiply(np.ceil(visits, out=visits), step, out=visits)


def with_histories(patients: Patients, time: Array, event: Array, exit_date: Array) -> Patients:
    columns = {"event": event, "at_risk": np.int8(0), "time": time, "calendar_time": exit_date}
    return patients.with_columns(columns)


def cut(histories: Patients, now: Array, accrual: Accrual) -> Patients:
    """The data at the calendar time `now`, which has shape (trials,)."""
    now = now[:, np.newaxis].astype(histories["time"].dtype)
    if not accrual.paced and filled(histories) is True and (histories["time"] <= now).all():
        return histories.with_columns(
            {"event": histories["event"].view(np.int8), "calendar_time": now}
        )
    followed = now - histories["entry"]
    ended, enrolled = histories["calendar_time"] <= now, followed >= 0
    if (present := filled(histories)) is not True:
        ended &= present
        enrolled &= present
        followed *= present
    if step := accrual.visit_every:
        followed = step * np.floor(followed / step + _slack(followed))
    # As np.where(ended, ...) would give, which is slow when patients fall either way by chance.
    time = np.multiply(ended, LARGEST, dtype=followed.dtype)
    np.minimum(histories["time"], np.maximum(followed, time, out=time), out=time)
    flags = {"count": enrolled, "event": histories["event"] & ended, "at_risk": enrolled & ~ended}
    columns = {name: flag.view(np.int8) for name, flag in flags.items()}
    return histories.with_columns({**columns, "time": time, "calendar_time": now})


def last_entry(histories: Patients) -> Array:
    return histories["entry"].max(axis=1, where=filled(histories), initial=0)


def last_exit(histories: Patients) -> Array:
    """Each trial's time at which the last follow-up ends, of those that ever do."""
    exits = histories["calendar_time"]
    if np.isinf(last := exits.max(axis=1, where=filled(histories), initial=0)).any():
        ends = np.where(np.isfinite(exits), exits, histories["entry"])
        return ends.max(axis=1, where=filled(histories), initial=0)
    return last


def event_dates(histories: Patients, targets: Array) -> Array:
    """The times of so many events, or infinity. `targets` has shape (trials or 1, any)."""
    trials, size = histories.shape
    exits, counted = histories["calendar_time"], histories["event"] & filled(histories)
    dates = np.full((trials, size + 1), np.inf, exits.dtype)
    with np.errstate(divide="ignore"):  # which puts the others at infinity, quicker than a mask
        np.divide(exits + ~counted, counted, out=dates[:, :size])
    dates.sort(axis=1)
    return np.take_along_axis(dates, np.clip(targets, 1, size + 1) - 1, axis=1)


def observed_follow_up(patients: Patients, accrual: Accrual, planned_now: float) -> Patients:
    """Add `at_risk`, `entry` and `calendar_time` to a real trial's patients.

    Without `dropped_out`, every patient censored before the cap is at risk, unless the design
    analyses completed follow-up only. Without `entry`, the trial is at `planned_now`, or its
    longest follow-up if that is later, and those at risk were seen today.
    """
    time, event = patients["time"], patients["event"] > 0
    cap = accrual.follow_up or np.inf
    if time.max(initial=0) > cap * (1 + ROUNDING):
        raise InputError(
            f"The data have a time of {time.max():g}, but accrual.follow_up = {cap:g}. Use the "
            "spec's unit of time, and censor each patient when follow-up ends."
        )
    complete = not accrual.paced or (accrual.delay or 0) >= cap
    dropped_out = patients.get("dropped_out", np.full(time.shape, complete))
    if not np.isin(dropped_out, (0, 1)).all():
        raise InputError("The column dropped_out must be 1 for a dropout and 0 for anyone else.")
    at_risk = ~event & (dropped_out == 0) & (time < cap * (1 - ROUNDING))

    if "entry" in patients and accrual.paced and patients.size:
        entry = patients["entry"] - patients["entry"].min()
        now = (entry + time).max()
    else:
        now = max(planned_now, time.max(initial=0))
        entry = np.where(at_risk & accrual.paced, now - time, 0.0)
    columns = {name: values for name, values in patients.items() if name != "dropped_out"}
    flags = {"event": event.astype(np.int8), "at_risk": at_risk.astype(np.int8)}
    return Patients(patients.arms, columns | flags | {"entry": entry, "calendar_time": now})
