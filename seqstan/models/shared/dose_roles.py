"""Which dose is the best, the minimum effective one and the ED90, given the response at each."""

from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model
from seqstan.scales import RANGES, from_scale
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError

ROLES = ("best", "minimum_effective", "ed90")
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Dosing:
    """The compared arms' `doses`. A benefit is a higher response if `sign` is 1, and lower if -1.

    `relevant` is the delta that an effective dose reaches, if a spec gives one.
    """

    doses: tuple[float, ...]
    sign: int
    relevant: float | None

    @property
    def roles(self) -> tuple[str, ...]:
        return tuple(r for r in ROLES if r != "minimum_effective" or self.relevant is not None)

    def holders(self, gains: Array, deltas: Array) -> Array:
        """By role, the position of the dose that has it, or the number of doses if none has.

        `gains` are the responses less the control's. Both arrays begin with an axis of doses.
        """
        order, benefits = np.argsort(self.doses), self.sign * gains
        largest = benefits.max(axis=0)

        def lowest(reaches: Array) -> Array:
            found = np.full(largest.shape, len(order))
            for position in order[::-1]:
                found[reaches[position]] = position
            return found

        found = {
            "best": benefits == largest,
            "ed90": (benefits >= _NEARLY_ALL * largest) & (largest > 0),
        }
        if self.relevant is not None:
            found["minimum_effective"] = self.sign * (deltas - self.relevant) >= 0
        return np.array([lowest(found[role]) for role in self.roles])

    def chances(self, holders: Array) -> Array:
        """From draws along a last axis to shape (roles, doses and last none, any other axes)."""
        return np.stack([(holders == k).mean(axis=-1) for k in range(len(self.doses) + 1)], axis=1)


def checked_dosing(model: Model, spec: Spec) -> Dosing:
    """From a model's options `doses` and `relevant`. Raises BadKeyError."""
    given, arms = model.options.doses, model.arms
    if len(arms) < 3:
        remedy = f'a curve needs two doses or more, as in arms = ["low", "high", "{CONTROL}"].'
        raise BadKeyError("model.arms", spec.model.arms, remedy)
    if len(given) != len(arms):
        remedy = f"give {len(arms)}, one for each of {', '.join(arms)}, in that order."
        raise BadKeyError("model.doses", given, remedy)
    if given[arms.index(CONTROL)]:
        remedy = f"the control's dose, which is number {arms.index(CONTROL) + 1} here, must be 0."
        raise BadKeyError("model.doses", given, remedy)
    if len(set(given)) < len(given):
        raise BadKeyError("model.doses", given, "give each arm a dose of its own.")
    doses = tuple(given[arms.index(arm)] for arm in model.compared)
    found = Dosing(doses, _better_side(spec), model.options.relevant)
    none = float(from_scale(model.delta_scale, np.zeros(())))
    low, high = RANGES[model.delta_scale]
    if model.options.outcome == "binary" and model.delta_scale == "identity":
        low, high = -1, 1
    low, high = (none, high) if found.sign > 0 else (low, none)
    if found.relevant is not None and not low < found.relevant < high:
        remedy = (
            f"this is a value of delta, {model.delta_label}, and by [hypothesis] a benefit lies "
            f"between {low:g} and {high:g}."
        )
        raise BadKeyError("model.relevant", found.relevant, remedy)
    return found


def _better_side(spec: Spec) -> int:
    if spec.hypothesis.best:
        return 1 if spec.hypothesis.best == "highest" else -1
    return -1 if spec.hypothesis_of(spec.judged_arms[0]).lower is None else 1
