"""Where a real trial stands in calendar time, from the columns that its data file has."""

import numpy as np

from seqstan.errors import InputError
from seqstan.models.patients import Patients
from seqstan.spec.accrual import Accrual


def observed_follow_up(patients: Patients, accrual: Accrual, planned_now: float) -> Patients:
    """Add `at_risk`, `entry` and `calendar_time`.

    Without `dropped_out`, every patient censored before the cap is at risk, unless the design
    analyses completed follow-up only. Without `entry`, the trial is at `planned_now`, or its
    longest follow-up if that is later, and those at risk were seen today.
    """
    time, event = patients["time"], patients["event"] > 0
    cap = accrual.follow_up or np.inf
    if time.max(initial=0) > cap * (1 + 1e-9):
        raise InputError(
            f"The data have a time of {time.max():g}, but accrual.follow_up = {cap:g}. Use the "
            "spec's unit of time, and censor each patient when follow-up ends."
        )
    complete = not accrual.paced or (accrual.delay or 0) >= cap
    dropped_out = patients.get("dropped_out", np.full(time.shape, complete))
    if not np.isin(dropped_out, (0, 1)).all():
        raise InputError("The column dropped_out must be 1 for a dropout and 0 for anyone else.")
    at_risk = ~event & (dropped_out == 0) & (time < cap * (1 - 1e-9))

    if "entry" in patients and accrual.paced and patients.size:
        entry = patients["entry"] - patients["entry"].min()
        now = (entry + time).max()
    else:
        now = max(planned_now, time.max(initial=0))
        entry = np.where(at_risk & accrual.paced, now - time, 0.0)
    columns = {name: values for name, values in patients.items() if name != "dropped_out"}
    flags = {"event": event.astype(np.int8), "at_risk": at_risk.astype(np.int8)}
    return Patients(patients.arms, columns | flags | {"entry": entry, "calendar_time": now})
