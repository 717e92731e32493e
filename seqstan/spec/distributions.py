"""Distributions as users write them: "0.5 * beta(134, 53) + 0.5 * beta(1, 1)".

The text is matched against a pattern, never evaluated.
"""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import suggest
from seqstan.spec.families import CATEGORICAL, FAMILIES

_WEIGHT_ROUNDING = 1e-5  # thirds written to six places still sum to 1
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_COMPONENT = re.compile(
    rf"\s*(?:(?P<weight>{_NUMBER})\s*\*\s*)?(?P<family>[A-Za-z_]+)\s*\((?P<arguments>[^()]*)\)"
    rf"\s*(?:T\s*\[\s*(?P<lower>{_NUMBER})?\s*,\s*(?P<upper>{_NUMBER})?\s*\]\s*)?"
)
_FORM = 'Write it like "normal(0.1, 0.03) T[0.05, 0.15]" or "0.5 * beta(9, 4) + 0.5 * beta(1, 1)".'


@dataclass(frozen=True)
class Component:
    """One distribution of a mixture. A categorical one may have `labels` for its levels."""

    weight: float
    family: str
    arguments: tuple[float, ...]
    lower: float = -math.inf
    upper: float = math.inf
    labels: tuple[str, ...] = ()

    @property
    def truncated(self) -> bool:
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def level_names(self) -> tuple[str, ...]:
        """What a report calls a categorical one's levels: their labels, or else their numbers."""
        return self.labels or tuple(f"level {k + 1}" for k in range(len(self.arguments)))

    def kept_range(self) -> tuple[float, float]:
        """The untruncated distribution function at the two truncation points."""
        cdf = FAMILIES[self.family].cdf
        low = float(cdf(self.lower, *self.arguments)) if math.isfinite(self.lower) else 0.0
        high = float(cdf(self.upper, *self.arguments)) if math.isfinite(self.upper) else 1.0
        return low, high

    def quantile(self, probability: Array) -> Array:
        low, high = self.kept_range()
        inside = np.clip(low + probability * (high - low), 1e-16, 1 - 1e-16)
        values = FAMILIES[self.family].quantile(inside, *self.arguments)
        return np.clip(values, self.lower, self.upper)

    def cdf(self, x: Array) -> Array:
        low, high = self.kept_range()
        return np.clip((FAMILIES[self.family].cdf(x, *self.arguments) - low) / (high - low), 0, 1)


@dataclass(frozen=True)
class Distribution:
    """A mixture of one or more components. Those written with weight 0 are left out."""

    text: str
    components: tuple[Component, ...]

    @property
    def weights(self) -> Array:
        return np.array([component.weight for component in self.components])

    @property
    def arguments(self) -> Array:
        """The arguments of a mixture of one family, with shape (components, arguments)."""
        return np.array([component.arguments for component in self.components])

    def cdf(self, x: Array) -> Array:
        return np.sum([part.weight * part.cdf(x) for part in self.components], axis=0)

    def sample(self, size: int | tuple[int, ...], rng: np.random.Generator) -> Array:
        first = self.components[0]
        if len(self.components) == 1 and first.family == "normal" and not first.truncated:
            return rng.normal(first.arguments[0], first.arguments[1], size)
        uniform = rng.random(size)
        if len(self.components) == 1:
            return first.quantile(uniform)
        chosen = rng.choice(len(self.components), size, p=self.weights)
        for number, component in enumerate(self.components):
            uniform[chosen == number] = component.quantile(uniform[chosen == number])
        return uniform

    def __str__(self) -> str:
        return self.text


def parse_distribution(text: str) -> Distribution:
    """Raises ValueError with the cause and the remedy; the caller adds the key."""
    components, position = [], 0
    while True:
        match = _COMPONENT.match(text, position)
        if not match or text[match.end() : match.end() + 1] not in ("", "+"):
            raise ValueError(f"this is not a distribution. {_FORM}")
        components.append(_component(match))
        position = match.end() + 1
        if position > len(text):
            break
    total = sum(component.weight for component in components)
    if abs(total - 1) > _WEIGHT_ROUNDING:
        raise ValueError(f"the weights sum to {total:g}. Make them sum to 1.")
    if components[1:] and any(part.family == CATEGORICAL for part in components):
        raise ValueError("a categorical distribution cannot be part of a mixture.")
    kept = [replace(part, weight=part.weight / total) for part in components if part.weight > 0]
    return Distribution(text.strip(), tuple(kept))


def _labelled(words: list[str]) -> tuple[tuple[str, ...], list[str]]:
    """Part each "Asia = 0.2" into its label and its number."""
    parts = [word.rpartition("=") for word in words]
    labels = tuple(label.strip() for label, _, _ in parts if label.strip())
    if labels and len({label.casefold() for label in labels}) < len(words):
        raise ValueError(
            "give every level a name of its own, as in categorical(EU = 0.6, US = 0.4)."
        )
    return labels, [number.strip() for _, _, number in parts]


def _component(match: re.Match[str]) -> Component:
    name = match["family"].lower()
    if name not in FAMILIES:
        raise ValueError(f"there is no distribution '{name}'. {suggest(name, FAMILIES)}")
    family = FAMILIES[name]
    usage = f"{name}({', '.join(family.arguments)})"
    words = [word.strip() for word in match["arguments"].split(",")]
    labels, words = _labelled(words) if name == CATEGORICAL else ((), words)
    is_whole = name == CATEGORICAL or len(words) == len(family.arguments)
    if not (is_whole and all(re.fullmatch(_NUMBER, word) for word in words)):
        raise ValueError(f"write {usage} with a plain number for each argument.")
    arguments = tuple(map(float, words))
    if not all(map(math.isfinite, arguments)) or not family.valid(*arguments):
        raise ValueError(f"{usage} needs {family.requirement}.")
    weight = float(match["weight"] or 1)
    if weight < 0:
        raise ValueError(f"the weight {weight:g} is negative. Use weights from 0 to 1.")
    lower, upper = float(match["lower"] or -math.inf), float(match["upper"] or math.inf)
    component = Component(weight, name, arguments, lower, upper, labels)
    if component.truncated and name in ("bernoulli", CATEGORICAL):
        raise ValueError(f"{name} cannot be truncated. Remove T[lower, upper].")
    low, high = component.kept_range()
    if lower >= upper or high - low < 1e-12:
        raise ValueError("the truncation leaves no probability. Widen T[lower, upper].")
    return component
