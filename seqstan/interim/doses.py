"""A real trial's fitted dose-response curve, and each dose's probability of each role."""

from collections.abc import Mapping

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.diagnostics import effective_size
from seqstan.models.base import Model
from seqstan.models.dose_response import DoseResponse
from seqstan.results.records import CurveRecord, DoseFindings
from seqstan.trial.patients import Patients

_POINTS = 41


def dose_findings(model: Model, variables: Mapping[str, Array], seen: Patients) -> DoseFindings:
    """From draws of shape (chains, draws, ...). The keys are None for a model without doses."""
    if not isinstance(model, DoseResponse):
        return {"selected": None, "selected_se": None, "curve": None}
    shape = variables["delta"].shape[:2]
    draws = {name: v.reshape(shape[0] * shape[1], *v.shape[2:]) for name, v in variables.items()}
    holders = model.role_holders(draws).reshape(-1, 1, *shape)
    has_role = holders == np.arange(len(model.arms)).reshape(-1, 1, 1)
    chances = has_role.mean(axis=(2, 3))
    sizes = np.array([[effective_size(own) or own.size for own in role] for role in has_role])
    errors = np.sqrt(np.maximum(chances * (1 - chances), 1 / sizes) / sizes)
    return {
        "selected": model.by_role(chances),
        "selected_se": model.by_role(errors),
        "curve": _curve(model, draws, seen),
    }


def _curve(model: DoseResponse, draws: Mapping[str, Array], seen: Patients) -> CurveRecord:
    given = model.options.doses
    # A curve bends most at low doses.
    doses = np.union1d(max(given) * np.linspace(0, 1, _POINTS) ** 2, given)
    lower, median, upper = np.quantile(model.curve_at(draws, doses), [0.025, 0.5, 0.975], axis=0)
    sums = zip(model.arms, seen["outcome"].tolist(), seen["count"].tolist(), strict=True)
    return {
        "of": model.response_label,
        "doses": doses.tolist(),
        "median": median.tolist(),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "arm_doses": dict(zip(model.arms, given, strict=True)),
        "observed": {arm: total / count if count else None for arm, total, count in sums},
        "relevant": model.dosing.relevant,
    }
