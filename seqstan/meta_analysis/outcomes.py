"""For each model that can borrow: what its earlier studies report, and which prior they inform.

A study's *level* is its true log odds, mean or log event rate.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.special import betaincinv, expit, gammaincinv, logit

NORMAL, BINOMIAL, POISSON, NEGATIVE_BINOMIAL = 1, 2, 3, 4  # as the Stan program numbers them
_Z_95 = 1.959964


@dataclass(frozen=True)
class Likelihood:
    """By study. `estimate` and `precision` are of its level, and rough unless it is a mean.

    `observed` has each study's own value and 95% interval, in the table's units. `unit_sd` is the
    standard error of a level from one patient, or one event.
    """

    kind: int
    estimate: Array
    precision: Array
    observed: Array
    unit_sd: float
    count: Array
    size: Array
    shape: Array
    warnings: list[str] = field(default_factory=list)


def _responses(columns: Mapping[str, Array]) -> Likelihood:
    size, count = columns["patients"], columns["responses"]
    rate = (count + 0.5) / (size + 1)
    # Clopper and Pearson's interval.
    low = np.nan_to_num(betaincinv(count, size - count + 1, 0.025), nan=0) * (count > 0)
    high = np.where(count < size, betaincinv(count + 1, size - count, 0.975), 1)
    observed, precision = np.column_stack([count / size, low, high]), size * rate * (1 - rate)
    return Likelihood(BINOMIAL, logit(rate), precision, observed, 2.0, count, size, 0 * size)


def _means(columns: Mapping[str, Array]) -> Likelihood:
    size, mean, sd = columns["patients"], columns["mean"], columns["sd"]
    error = sd / np.sqrt(size)
    observed = mean[:, np.newaxis] + np.outer(error, [0, -_Z_95, _Z_95])
    pooled = float(np.sqrt(np.average(sd**2, weights=np.maximum(size - 1, 1))))
    doubt = (
        f"The studies' sds run from {sd.min():g} to {sd.max():g}. Check that all are in one unit, "
        "and that none is a standard error."
    )
    warnings = [doubt] * bool(sd.max() > 4 * sd.min())
    return Likelihood(NORMAL, mean, error**-2, observed, pooled, 0 * size, size, 0 * size, warnings)


def _events(columns: Mapping[str, Array]) -> Likelihood:
    count, size = columns["events"], columns["exposure"]
    kind, shape, inflation = POISSON, 0 * size, np.ones(len(size))
    if "dispersion" in columns:
        if "patients" not in columns:
            raise InputError("A column 'dispersion' needs a column 'patients' beside it. Add it.")
        # The total of patients with equal exposures is negative binomial too.
        kind = NEGATIVE_BINOMIAL
        shape = columns["patients"] / np.maximum(columns["dispersion"], 1e-6)
        inflation = 1 + count / shape
    worth = count / inflation  # Garwood's interval, for the Poisson count that is as informative
    low = np.where(count > 0, gammaincinv(np.maximum(worth, 1e-9), 0.025), 0)
    observed = np.column_stack([worth, low, gammaincinv(worth + 1, 0.975)])
    observed *= (inflation / size)[:, np.newaxis]
    estimate = np.log((count + 0.5) / size)
    return Likelihood(kind, estimate, worth + 0.5, observed, 1.0, count, size, shape)


@dataclass(frozen=True)
class Outcome:
    """`key` is the prior under [priors], a mixture of `family`, and `meaning` what it is on.

    `on_key` turns a level into that quantity on the family's own scale: logit for a beta, and log
    for a lognormal. `shown` turns it into the table's `measure`.
    """

    columns: tuple[str, ...]
    likelihood: Callable[[Mapping[str, Array]], Likelihood]
    measure: str
    level: str
    shown: Callable[[Array], Array]
    key: str
    family: str
    meaning: str
    unit: str
    default_mean: str
    default_between: Callable[[Likelihood], str]
    optional: tuple[str, ...] = ()
    on_key: Callable[[Array], Array] = lambda level: level


def _rate(key: str, family: str, meaning: str, **more: object) -> Outcome:
    return Outcome(
        ("events", "exposure"),
        _events,
        "event rate",
        "log rate",
        np.exp,
        key,
        family,
        meaning,
        "event",
        "normal(0, 10)",
        lambda found: "normal(0, 0.5)",
        **more,  # type: ignore[arg-type]
    )


OUTCOMES = {
    "binomial": Outcome(
        ("patients", "responses"),
        _responses,
        "response rate",
        "log odds",
        lambda level: expit(level),
        "control",
        "beta",
        "the control arm's response rate",
        "patient",
        "normal(0, 2)",
        lambda found: "normal(0, 1)",
    ),
    "normal": Outcome(
        ("patients", "mean", "sd"),
        _means,
        "mean",
        "mean",
        lambda level: level,
        "control",
        "normal",
        "the control arm's mean",
        "patient",
        "normal(0, 1e6)",
        lambda found: f"normal(0, {found.unit_sd / 2:.3g})",
    ),
    "negative_binomial": _rate(
        "intercept",
        "normal",
        "the log of the control arm's event rate",
        optional=("patients", "dispersion"),
    ),
    "piecewise_exponential": _rate("control_hazard_1", "lognormal", "the control arm's hazard"),
    "weibull": _rate(
        "control_median",
        "lognormal",
        "the control arm's median time, which at a constant hazard is log(2) over the rate",
        on_key=lambda level: np.log(np.log(2)) - level,
    ),
}
