"""What the regression models share: a linear predictor of the arm and the covariates.

Users see coefficients per unit of each covariate, and an intercept for a control patient whose
covariates are the population's averages. Fits use covariates standardised by that population.
The effects of any further arms come last, and each has the first one's prior. A categorical
covariate has a term for each level but the first.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.models.shared import arms
from seqstan.models.shared.mixed_terms import widest
from seqstan.models.shared.newton import in_blocks
from seqstan.models.shared.scenarios import require_keys
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError
from seqstan.trial.course import Batch
from seqstan.trial.covariates import even_sample
from seqstan.trial.patients import Patients
from seqstan.trial.stages import trend_of

INTERCEPT, EFFECT = 0, 1  # positions in the linear predictor
_FEW_TERMS = 8  # up to which a square is quicker row by row than as one product


class Regressor(NamedTuple):
    """A covariate, or with a `level` the indicator of that level of a categorical one."""

    covariate: str
    level: int | None = None

    @property
    def name(self) -> str:
        return f"{self.covariate}_{self.level}" if self.level else self.covariate

    def of(self, columns: Mapping[str, Array]) -> Array:
        values = columns[self.covariate]
        return values == self.level if self.level else values


class RegressionModel(Model):
    vectorised = exchangeable = needs_control = True
    arm_counts = (2,)
    control_priors: ClassVar[tuple[str, ...]] = ("intercept",)
    effect: ClassVar[str]
    """The name of the treatment's coefficient."""
    prior_sds: ClassVar[tuple[float, float, float]]
    """The defaults for the intercept, the effect, and a change of one sd in a covariate."""

    @property
    def _other_arms(self) -> Mapping[str, str]:  # type: ignore[override]
        return {
            self.effect: "other_effects",
            "interactions": "other_interactions",
            "delta": "other_deltas",
        }

    @cached_property
    def regressors(self) -> list[Regressor]:
        levels = {k: range(2, len(v.arguments) + 1) for k, v in self.covariates.categories.items()}
        names = self.covariates.names
        return [Regressor(name, level) for name in names for level in levels.get(name, [None])]

    @cached_property
    def population(self) -> Array:
        """Evenly spread patients, with a column for each regressor."""
        sample = even_sample(self.covariates)
        columns = dict(zip(self.covariates.names, sample.T, strict=True))
        each = [regressor.of(columns) for regressor in self.regressors]
        return np.array(each, float).reshape(-1, len(sample)).T

    @cached_property
    def centres(self) -> Array:
        earlier, means = self.covariates.earlier_patients, self.population.mean(axis=0)
        each = zip(self.regressors, means, strict=True)
        return np.array([earlier[k].mean() if k in earlier else mean for (k, _), mean in each])

    @cached_property
    def deviations(self) -> Array:
        """How the population departs from its averages, in all that moves the linear predictor."""
        return self.population - self.centres

    @cached_property
    def scales(self) -> Array:
        for (name, _), values in zip(self.regressors, self.population.T, strict=True):
            if values.min() == values.max():
                remedy = "it is the same for every patient, or very nearly. Remove it."
                raise BadKeyError(f"covariates.{name}", None, remedy)
        return self.population.std(axis=0)

    @property
    def coefficient_keys(self) -> list[str]:
        return [f"{regressor.name}_coefficient" for regressor in self.regressors]

    def _spelt_out(self, scenario: Batch) -> Batch:
        """A categorical covariate's list of coefficients becomes a key for each regressor."""
        found = dict(scenario)
        for name, category in self.covariates.categories.items():
            own = [f"{each.name}_coefficient" for each in self.regressors if each.covariate == name]
            key = f"{name}_coefficient"
            if own and (key in found or own[0] not in found):
                given = against_first(key, found.pop(key, None), len(category.arguments))
                found |= dict(zip(own, given.T[1:], strict=True))
        return found

    @property
    def others(self) -> tuple[str, ...]:
        return self.compared[1:]

    @property
    def effects(self) -> list[int]:
        """The positions of the compared arms' terms."""
        start = 2 + len(self.regressors)
        return [EFFECT, *range(start, start + len(self.others))]

    @property
    def term_count(self) -> int:
        return 2 + len(self.regressors) + len(self.others)

    def treated_values(self, scenario: Parameters) -> Array:
        """The scenario's values for the compared arms. Shape (trials, arms)."""
        return np.column_stack([scenario[arm] for arm in self.compared])

    def as_effects(self, values: Array) -> dict[str, Array]:
        """From shape (trials, compared arms) to the Stan program's variables."""
        rest = {"other_effects": values[:, 1:]} if self.others else {}
        return {self.effect: values[:, :1], **rest}

    def effects_in(self, parameters: Parameters) -> Array:
        return arms.compared_values(parameters, self.effect, "other_effects")

    def by_patient(self, parameters: Parameters, patients: Patients, on_control: float) -> Array:
        """The effect of each patient's arm, in the parameters' precision."""
        effects = 1.0 * self.effects_in(parameters).T[..., np.newaxis]
        # Products with masks are many times as fast as np.where.
        found = patients.in_arm(self.compared[0]) * effects[0]
        for arm, effect in zip(self.others, effects[1:], strict=True):
            found += patients.in_arm(arm) * effect
        if on_control:
            found += patients.in_arm(CONTROL) * found.dtype.type(on_control)
        return found

    def centred(self, patients: Patients, regressor: int, dtype: Any) -> Array:
        """Each patient's distance from the population's average in one regressor."""
        values = self.regressors[regressor].of(patients)
        wide = np.result_type(values, dtype)
        return np.subtract(values, self.centres[regressor], dtype=wide).astype(dtype, copy=False)

    @property
    def _terms(self) -> list[str]:
        return ["intercept", self.effect, *self.coefficient_keys]

    def default_priors(self) -> Mapping[str, str]:
        intercept, effect, covariate = self.prior_sds
        sds = [intercept, effect, *(covariate / self.scales)]
        return {name: f"normal(0, {sd:.3g})" for name, sd in zip(self._terms, sds, strict=True)}

    @cached_property
    def standardised_prior(self) -> tuple[Array, Array]:
        """The mean and sd of each standardised term, under a mixture's widest component."""
        names = self._terms + [self.effect] * len(self.others)
        arguments = np.vstack([widest(self.priors[name]) for name in names])
        mean, sd = arguments.T * np.array([1, 1, *self.scales, *[1] * len(self.others)])
        return mean, sd

    def require_scenario_keys(self, scenario: Mapping[str, Any], *more: str) -> None:
        for (name, _), key in zip(self.regressors, self.coefficient_keys, strict=True):
            if name in scenario and name not in (*self.arms, "effect", *more):
                raise BadKeyError(name, None, f"write {key}, the coefficient per unit of {name}.")
        require_keys(scenario, [*arms.arm_keys(self), *more, *self.coefficient_keys])

    def coefficients_of(self, values: Mapping[str, Array], trials: int) -> Array:
        """From a key for each covariate to shape (trials, covariates)."""
        return np.column_stack([np.empty((trials, 0)), *(values[k] for k in self.coefficient_keys)])

    def over_population(self, solve: Callable[..., Array], *columns: Array) -> Array:
        """Apply `solve(shifts, *others)` to each trial. The last of `columns` are coefficients.

        `shifts`, of shape (trials, patients), are the covariates' share of the linear predictor.
        """
        rows = np.column_stack(columns)
        fixed = bool((rows == rows[0]).all())
        others = len(columns) - 1
        # A design prior needs an answer for every trial, and blurs any small error in each.
        size = 1 if not self.deviations.size else None if fixed else 512
        centred = self.deviations[:size].T
        wanted = rows[:1] if fixed else rows

        def block(chosen: slice) -> dict[str, Array]:
            part = wanted[chosen]
            return {"answer": solve(part[:, others:] @ centred, *part[:, :others].T)}

        answer = in_blocks(block, len(wanted), centred.shape[1])["answer"]
        return np.broadcast_to(answer[:, np.newaxis], (len(rows), 1))

    def predictor(self, parameters: Parameters, patients: Patients) -> Array:
        total = parameters["intercept"] + self.by_patient(parameters, patients, 0.0)
        for i in range(len(self.regressors)):
            total += parameters["coefficients"][:, [i]] * self.centred(patients, i, total.dtype)
        if (trend := trend_of(patients)) is not None:
            total += trend
        return total

    def design(self, patients: Patients, dtype: type = np.float64) -> Array:
        """Standardised, of shape (terms, rows), after any axis of trials."""
        design: Array = np.empty((self.term_count, *patients.shape), dtype)
        design[INTERCEPT] = 1
        for place, arm in zip(self.effects, self.compared, strict=True):
            design[place] = patients.in_arm(arm)
        for i, scale in enumerate(self.scales.tolist()):
            np.divide(self.centred(patients, i, dtype), scale, out=design[2 + i])
        return design.swapaxes(0, -2)

    def prior_data(self) -> dict[str, Any]:
        mean, sd = self.standardised_prior
        sizes = {"terms": len(mean), "others": len(self.others)}
        return {**sizes, "prior_mean": mean, "prior_sd": sd, "scales": self.scales}

    def with_prior(self, terms: Array, gradient: Array, curvature: Array) -> tuple[Array, Array]:
        """From the log likelihood's derivatives to the log posterior's."""
        mean, sd = self.standardised_prior
        # The inflation outweighs rounding error, so that collinear columns stay solvable.
        rounding, curvature = 10 * np.finfo(curvature.dtype).eps, curvature.astype(float, order="F")
        diagonal = np.einsum("tii->ti", curvature)
        diagonal *= 1 + rounding
        diagonal += sd**-2
        return gradient + (mean - terms) / sd**2, curvature

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        return in_blocks(lambda trials: self.summarise(patients.select(trials)), *patients.shape)

    def summarise(self, patients: Patients) -> dict[str, Array]:
        """`summaries` for a block of trials."""
        raise NotImplementedError

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        draws = {name: prior.sample(size, rng) for name, prior in self.priors.items()}
        kept = {name: v for name, v in draws.items() if name not in self.coefficient_keys}
        return (
            kept | self.other_draws(size, rng) | {"coefficients": self.coefficients_of(draws, size)}
        )

    def other_draws(self, size: int, rng: np.random.Generator) -> dict[str, Array]:
        """From the prior of the further arms' effects."""
        shape = (size, len(self.others))
        return {"other_effects": self.priors[self.effect].sample(shape, rng)} if self.others else {}


def against_first(key: str, given: Array | None, levels: int) -> Array:
    """A scenario's coefficients for so many levels, less the first's. Shape (trials, levels)."""
    if given is not None and given.ndim == 1 and (levels == 2 or not given.any()):
        given = np.column_stack([given] * (levels - 1))
    if given is None or given.ndim != 2 or given.shape[1] not in (levels - 1, levels):
        remedy = (
            f"give a list of {levels}, one for each level, or of {levels - 1} against the first."
        )
        raise BadKeyError(key, None, remedy)
    whole = np.pad(given, [(0, 0), (levels - given.shape[1], 0)])
    return whole - whole[:, :1]


@np.errstate(invalid="ignore")
def _product(left: Array, right: Array) -> Array:
    """A matrix product, without NumPy's report of a flag that BLAS may raise over sound numbers.

    OpenBLAS's AVX-512 kernel for five single-precision columns also adds up two unused lanes, which
    hold whatever was on the stack. A true NaN still reaches the summaries, where it is refused.
    """
    return left @ right


def predict(design: Array, terms: Array) -> Array:
    """The linear predictor, (trials, rows), in the design's precision."""
    return _product(terms[:, np.newaxis].astype(design.dtype), design)[:, 0]


def weighted_sum(design: Array, weights: Array) -> Array:
    return _product(design, weights[..., np.newaxis])[..., 0]


def row_sums(values: Array) -> Array:
    return _product(values, np.ones(values.shape[-1], values.dtype))


def weighted_square(design: Array, weights: Array) -> Array:
    """Shape (trials, terms, terms). The design's first term is 1, or 0 where all its terms are."""
    terms = design.shape[1]
    if terms > _FEW_TERMS or len(design) == 1:
        return _product(design * weights[:, np.newaxis], design.mT)
    square = np.empty((len(design), terms, terms), design.dtype, order="F")
    for i in range(terms):
        weighted = design[:, i] * weights if i else weights
        square[:, i, i:] = square[:, i:, i] = weighted_sum(design[:, i:], weighted)
    return square


def distinct_rows(columns: Array, *weights: Array) -> tuple[Array, ...]:
    """The distinct rows among `columns` (terms, rows), and each of `weights` summed by row."""
    rows, position = np.unique(columns.T, axis=0, return_inverse=True)
    return rows, *(np.bincount(position.ravel(), w, len(rows)) for w in weights)
