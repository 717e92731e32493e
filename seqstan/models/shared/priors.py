"""What the built-in models share about their priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model
from seqstan.spec import Distribution
from seqstan.spec.messages import BadKeyError

VAGUE_SD = 1e6  # for a mean in the outcome's own units, which are unknown
VAGUE_MEAN = "normal(0, 1e6)"
VAGUE_SPREAD = "lognormal(0, 5)"
_RARELY = 0.01  # the share of a design prior that may lie where a default prior is informative


def has_default_prior(model: Model, name: str) -> bool:
    return model.priors[name].text == model.default_priors()[name]


def require_weak_default(model: Model, prior: str, key: str, weak: Array) -> None:
    """For `Model.check_scenario`: a prior that the user never chose must not sway the result."""
    if has_default_prior(model, prior) and np.mean(weak) < 1 - _RARELY:
        remedy = (
            f'on this scale the default prior {prior} = "{model.priors[prior]}" would be '
            f"informative. Check the value's units, or set {prior} under [priors]."
        )
        raise BadKeyError(key, None, remedy)


def require_weak_mean(model: Model, prior: str, key: str, mean: Array, sd: Array) -> None:
    """A `VAGUE_MEAN` prior must cover the mean, and be worth a tenth of a patient at most."""
    require_weak_default(model, prior, key, np.abs(mean) < 3 * VAGUE_SD)
    require_weak_default(model, prior, key, sd**2 < 0.1 * VAGUE_SD**2)


def require_weak_spread(model: Model, sd: Array) -> None:
    require_weak_default(model, "sd", "sd", np.abs(np.log(sd)) < 20)


def sd_estimate(squares: Array, degrees: Array, prior: Distribution) -> Array:
    """The log sd of the residuals and that of a lognormal prior, averaged by their precisions."""
    mu, sigma = prior.arguments[0]
    precision = np.where(squares > 0, 2 * np.maximum(degrees, 0), 0)
    observed = 0.5 * np.log(np.maximum(squares, 1e-300) / np.maximum(degrees, 1e-9))
    return np.exp((precision * observed + mu / sigma**2) / (precision + 1 / sigma**2))


def mixture_data(
    priors: Mapping[str, Distribution | None], arguments: tuple[str, ...]
) -> Mapping[str, Any]:
    """Stan data for each of those priors, with no components for an arm that is absent."""
    data: dict[str, Any] = {}
    for name, prior in priors.items():
        rows = np.column_stack([prior.weights, prior.arguments]) if prior else np.empty((0, 3))
        columns = zip(("prior_weight", *arguments), rows.T, strict=True)
        data |= {f"{name}_components": len(rows)} | {f"{name}_{k}": v for k, v in columns}
    return data
