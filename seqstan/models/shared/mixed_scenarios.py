"""Scenarios in which some baskets respond and the others do not, where borrowing costs the most."""

from collections.abc import Mapping
from itertools import product
from math import isfinite, prod
from typing import NamedTuple

import numpy as np

from seqstan.models.base import Model
from seqstan.models.shared.comparisons import is_inside
from seqstan.models.shared.moved_scenarios import fixed
from seqstan.spec import Spec

_MOST_PATTERNS = 14  # every one of four baskets that all differ


class Mixes(NamedTuple):
    """Each basket's rate, by the baskets that are effective. Unless `complete`, there are more."""

    scenarios: dict[tuple[str, ...], dict[str, float]]
    complete: bool


def mixed_scenarios(model: Model, spec: Spec, sizes: list[Mapping[str, float]]) -> Mixes:
    """Every mix of the baskets' two rates, once for baskets that are alike at those `sizes`.

    Where those are too many, the largest baskets respond first, and then the smallest do.
    """
    idle = {arm: _rate(spec, arm, effective=False) for arm in model.arms}
    active = {arm: _rate(spec, arm, effective=True) for arm in model.arms}
    able = [arm for arm in model.arms if active[arm] is not None]
    alike: dict[str, list[str]] = {}
    for arm in able:
        traits = idle[arm], active[arm], model.priors.get(arm), spec.comparisons.get(arm)
        alike.setdefault(repr((*traits, [each[arm] for each in sizes])), []).append(arm)
    groups = list(alike.values())
    if complete := prod(len(group) + 1 for group in groups) <= _MOST_PATTERNS + 2:
        counts = product(*(range(len(group) + 1) for group in groups))
        chosen = [
            [arm for k, group in zip(own, groups, strict=True) for arm in group[:k]]
            for own in counts
        ]
    else:
        able.sort(key=lambda arm: sizes[-1][arm])
        chosen = [order[:k] for order in (able[::-1], able) for k in range(len(able) + 1)]
    scenarios = {
        tuple(arm for arm in model.arms if arm in own): {
            arm: rate
            for arm in model.arms
            if (rate := (active if arm in own else idle)[arm]) is not None
        }
        for own in sorted(chosen, key=len)
        if 0 < len(own) < len(model.arms)
    }
    return Mixes(scenarios, complete)


def _rate(spec: Spec, arm: str, effective: bool) -> float | None:
    """The basket's rate under the alternative or the null, if that lies on the right side of H1.

    If not, an ineffective rate is H1's bound. An effective one is its own in another scenario, or
    else another basket's.
    """
    interval = spec.hypothesis_of(arm).interval
    names = (
        sorted(spec.scenarios, key=lambda name: name != "alternative") if effective else ["null"]
    )
    each = [fixed(spec.scenarios[name]) for name in names if name in spec.scenarios]
    rates = [values[arm] for values in each]
    rates += (
        [r for values in each for r in values.values()] if effective else filter(isfinite, interval)
    )
    return next((float(r) for r in rates if is_inside(np.array(r), *interval) == effective), None)
