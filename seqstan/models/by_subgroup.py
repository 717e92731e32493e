"""The built-in models in a trial whose subgroups each have an effect of their own.

A scenario is the two-arm model's, in each subgroup. The analysis is the regression of several arms,
in which each subgroup's treated patients are an arm, and the subgroup is a covariate.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.models.binomial import Binomial
from seqstan.models.cox import Cox
from seqstan.models.inner_regressions import (
    SumsLinear,
    as_means,
    sibling,
    slope_of_delta,
    widened,
)
from seqstan.models.linear import Linear
from seqstan.models.logistic import Logistic
from seqstan.models.negative_binomial import NegativeBinomial
from seqstan.models.normal import Normal
from seqstan.models.piecewise_exponential import PiecewiseExponential
from seqstan.models.shared.priors import VAGUE_MEAN
from seqstan.models.shared.shrinkage import Shrinkage, deviations, with_shrinkage
from seqstan.models.weibull import Weibull
from seqstan.software import STAN_MODELS
from seqstan.spec import Distribution, parse_distribution
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.subgroups import SUBGROUP
from seqstan.special import expit, logit
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients

_OWN = " of subgroup "  # in the names of a scenario's values, after the number of their subgroup
_FLAT = "normal(0, 1000)"  # on the log odds, where beta priors stand in as patients


def _labelled(each: list[Any]) -> dict[str, Any]:
    return {f"{k}{_OWN}{name}": v for k, own in enumerate(each) for name, v in own.items()}


def _of_subgroup(values: Mapping[str, Any], number: int) -> dict[str, Any]:
    """That subgroup's own values, and any that all have."""
    prefix = f"{number}{_OWN}"
    own = (name for name in values if name.startswith(prefix) or _OWN not in name)
    return {name.removeprefix(prefix): values[name] for name in own}


def _is_by_subgroup(values: Mapping[str, Any]) -> bool:
    """Whether these are a scenario's values, and not the analysis' parameters."""
    return any(_OWN in name for name in values)


class BySubgroup(Model):
    """What turns a built-in model of two arms into one with subgroups. It comes first as a base.

    With a prior on the sd `between` them, the subgroups' effects are normal around their average,
    which has the prior that one effect would have.
    """

    between: Distribution | None = None
    _two_arms: ClassVar[type[Any]]
    _analysed_by: ClassVar[type[Any]]
    _terms_in_stan: ClassVar[str] = "standardised"
    _first_term: ClassVar[int] = 0  # the first of the regression's terms that Stan's vector has

    @property
    def label(self) -> str:
        borrowing = ", which borrow from each other" if self.between else ""
        return f"{super().label} with subgroups{borrowing}"

    @property
    def delta_label(self) -> str:
        return f"{self._pair().delta_label}, within a subgroup"

    @property
    def _other_arms(self) -> Any:  # type: ignore[override]
        return self._joint._other_arms

    def _pair(self) -> Any:
        """The model of one subgroup."""
        others = {k: v for k, v in self.covariates.distributions.items() if k != SUBGROUP}
        return sibling(
            self, self._two_arms, covariates=replace(self.covariates, distributions=others)
        )

    @cached_property
    def _alone(self) -> Any:
        return self._pair()

    def _regression(self) -> Any:
        arms = (*self._named_comparisons, CONTROL)
        return sibling(self, self._analysed_by, arms=arms, has_named_arms=True)

    @cached_property
    def _joint(self) -> Any:
        joint = self._regression()
        if self.between:  # as each effect has this prior, their average then has the usual one
            usual = joint.priors[joint.effect]
            joint.priors = joint.priors | {
                joint.effect: widened(usual, len(self._named_comparisons) ** 0.5)
            }
        return joint

    def default_priors(self) -> Mapping[str, str]:
        return self._regression().default_priors()

    def _spelt_out(self, scenario: Batch) -> Batch:
        lists = {"control_hazards", *(f"{name}_coefficient" for name in self.covariates.categories)}
        each: list[Batch] = [{} for _ in self._named_comparisons]
        for key, values in scenario.items():
            is_listed = values.ndim > 1 + (key in lists)
            if is_listed and values.shape[1] != len(each):
                names = ", ".join(self._named_comparisons)
                raise BadKeyError(
                    key, None, f"give one value, or a list with one for each of {names}."
                )
            for k, own in enumerate(each):
                own[key] = values[:, k] if is_listed else values
        return _labelled(list(map(self._alone._spelt_out, each)))

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        for k in range(len(self._named_comparisons)):
            self._alone.check_scenario(_of_subgroup(scenario, k))

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        each = (_of_subgroup(scenario, k) for k in range(len(self._named_comparisons)))
        return _labelled([self._alone.parameters(own, rng) for own in each])

    def _in_subgroup(self, parameters: Parameters, number: int) -> Parameters:
        """One subgroup's parameters, from a scenario's or from the analysis'."""
        if _is_by_subgroup(parameters):
            return _of_subgroup(parameters, number)
        joint, own = self._joint, len(self._joint.regressors) - len(self._named_comparisons) + 1
        indicators = np.eye(len(self._named_comparisons))[number, 1:] - joint.centres[own:]
        level = parameters["intercept"] + parameters["coefficients"][:, own:] @ indicators[:, None]
        return self._from_terms(parameters, level, joint.effects_in(parameters)[:, [number]])

    def _from_terms(self, parameters: Parameters, level: Array, effect: Array) -> Parameters:
        """The two-arm parameters that have that control level and effect, on the link scale."""
        own = parameters["coefficients"][:, : len(self._alone.regressors)]
        return {"intercept": level, self._joint.effect: effect, "coefficients": own}

    def delta(self, parameters: Parameters) -> Array:
        if not (_is_by_subgroup(parameters) or self._derives_delta):
            return self._joint.delta(parameters)
        each = (self._in_subgroup(parameters, k) for k in range(len(self._named_comparisons)))
        return np.hstack([self._alone.delta(own) for own in each])

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        if not (_is_by_subgroup(parameters) or self.grouped):
            return self._joint.simulate(parameters, self._as_arms(patients), rng)
        found: dict[str, Array] = {}
        for k in range(len(self._named_comparisons)):
            is_own = patients[SUBGROUP] == k + 1
            own = patients.with_columns({"count": patients["count"] * is_own})
            drawn = self._alone.simulate(self._in_subgroup(parameters, k), own, rng)
            found = {name: np.where(is_own, v, found.get(name, v)) for name, v in drawn.items()}
        return found

    def _as_arms(self, patients: Patients) -> Patients:
        """The patients as the regression of several arms takes them."""
        arm = np.where(
            patients.in_arm(CONTROL), len(self._named_comparisons), patients[SUBGROUP] - 1
        )
        return Patients(self._joint.arms, {**patients, "arm": arm.astype(patients["arm"].dtype)})

    def _rows(self, patients: Patients) -> Patients:
        """The data for the analysis."""
        return self._as_arms(patients)

    def _borrowing(self, places: list[int], terms: int) -> Shrinkage:
        if not self.between:
            return Shrinkage(np.empty((0, terms)))
        own_sd = self._joint.priors[self._joint.effect].arguments[0, 1]
        return Shrinkage(deviations(places, terms), self.between, float(own_sd**-2.0))

    def _adapted_program(self, program: Any) -> Any:
        return with_shrinkage(program, self._terms_in_stan) if self._is_recast else program

    @property
    def _is_recast(self) -> bool:
        """Whether Stan's terms are those of shrinkage.stan."""
        return bool(self.between) or self._analysed_by is SumsLinear

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        joint, rows = self._joint, self._rows(patients)
        data, places = joint.stan_data(rows), [k - self._first_term for k in joint.effects]
        if not self._is_recast:
            return data
        if hasattr(joint, "normal_posterior"):
            mode, covariance = (each[0] for each in joint.normal_posterior(rows.repeated(1)))
        else:
            found = joint.summaries(rows.repeated(1))
            mode, covariance = np.zeros(size := joint.term_count - self._first_term), np.eye(size)
            mode[places], covariance[places, places] = (
                found["estimate"][0],
                found["standard_error"][0] ** 2,
            )
        return {**data, **self._borrowing(places, len(mode)).stan_data(mode, covariance)}

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        found, size = (
            dict(self._joint.summaries(self._rows(patients))),
            len(self._named_comparisons),
        )
        if self.between:
            own, errors = found["estimate"], found["standard_error"]
            borrowing = self._borrowing([*range(size)], size)
            means, covariances, log_spread = borrowing.moments(
                own, np.eye(size) * errors[:, None] ** 2
            )
            variances = np.einsum("tii->ti", covariances).clip(1e-300)
            shared = (covariances.sum(axis=2) - variances).clip(0) / (size - 1)
            found |= {"estimate": means, "standard_error": variances**0.5, "log_spread": log_spread}
            found |= {"pull": (means - own) / errors, "narrowing": variances**0.5 / errors}
            found["shared_error"] = shared**0.5
        return found

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        draws, joint = dict(self._joint.sample_prior(size, rng)), self._joint
        if not self.between:
            return draws
        is_ratio = joint.priors[joint.effect].components[0].family == "lognormal"
        effects = np.column_stack([draws[joint.effect], draws["other_effects"]])
        effects = self._drawn_together(np.log(effects) if is_ratio else effects, rng)
        return draws | joint.as_effects(np.exp(effects) if is_ratio else effects)

    def _drawn_together(self, effects: Array, rng: np.random.Generator) -> Array:
        """Effects with the same averages as those, and deviations from the prior `between` them."""
        assert self.between is not None
        noise = rng.standard_normal(effects.shape) * self.between.sample((len(effects), 1), rng)
        return noise + (effects - noise).mean(axis=1, keepdims=True)

    def one_comparison(self, arm: str) -> Model | None:
        return None

    def response_rates(self, parameters: Parameters) -> Mapping[str, Array] | None:
        return None


class _OfRates(BySubgroup):
    """Subgroups with a binary outcome. The regression gives odds ratios, and delta follows."""

    _analysed_by = Logistic

    @property
    def _derives_delta(self) -> bool:
        return self.options.delta != "odds_ratio"

    def _regression(self) -> Any:
        regression = super()._regression()
        regression.options = Logistic.Options(delta="odds_ratio")
        return regression

    def summaries(self, patients: Patients) -> Mapping[str, Any]:
        found, places = (
            dict(super().summaries(patients)),
            range(1, len(self._named_comparisons) + 1),
        )
        yes = patients["outcome"] * (1 if self.grouped else patients["count"])
        members = [patients[SUBGROUP] == k for k in places]
        responses, sizes = (
            np.stack([(v * own).sum(1) for own in members], 1) for v in (yes, patients["count"])
        )
        rates = (responses + 0.5) / (sizes + 1)
        slopes = slope_of_delta(rates, self.options.delta)
        scaled = {
            k: found[k] * slopes
            for k in ("estimate", "standard_error", "shared_error")
            if k in found
        }
        return found | scaled | {"level": logit(rates)}


class _OfCells(BySubgroup):
    """Subgroups of a model that has a prior on each arm, which it then has in each subgroup.

    Where they borrow, the control keeps its priors, and the average `effect` has one of its own.
    """

    mixture_priors = ()
    _average_effect: ClassVar[str]

    def default_priors(self) -> Mapping[str, str]:
        priors = dict(self._pair().default_priors())
        if self.between:
            priors = {k: v for k, v in priors.items() if k not in self.compared}
            priors["effect"] = self._average_effect
        return priors

    @cached_property
    def _alone(self) -> Any:
        pair = self._pair()
        defaults = {k: parse_distribution(text) for k, text in pair.default_priors().items()}
        pair.priors = defaults | {k: v for k, v in self.priors.items() if k in defaults}
        return pair

    def _rows(self, patients: Patients) -> Patients:
        return self._as_arms(as_means(patients))

    def prior_effective_sizes(self) -> Mapping[str, float]:
        return {k: v for k, v in self._alone.prior_effective_sizes().items() if k in self.priors}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        each = [dict(self._alone.sample_prior(size, rng)) for _ in self._named_comparisons]
        shared = {name: each[0][name] for name in ("sd",) if name in each[0]}
        if self.between:
            average = self.priors["effect"].sample((size, 1), rng).repeat(len(each), axis=1)
            for own, effect in zip(each, self._drawn_together(average, rng).T, strict=True):
                own["treatment"] = self._treated(own[CONTROL], effect)
        return _labelled([own | shared for own in each])

    def _treated(self, control: Array, effect: Array) -> Array:
        """The treatment's value, from the control's and the effect on the link scale."""
        raise NotImplementedError


class SubgroupsBinomial(_OfCells, _OfRates, Binomial):  # type: ignore[misc, override]
    stan_file, _two_arms, _average_effect = Logistic.stan_file, Binomial, "normal(0, 2.5)"

    def _regression(self) -> Any:
        regression, flat = super()._regression(), parse_distribution(_FLAT)
        regression.priors = dict.fromkeys(regression.default_priors(), flat)
        regression.priors[regression.effect] = self.priors.get("effect", flat)
        return regression

    def _rows(self, patients: Patients) -> Patients:
        """A beta prior is a flat one on the log odds, with a + b more patients and a responses."""
        by_arm = [
            self.priors[arm].arguments[0] if arm in self.priors else (0, 0) for arm in self.arms
        ]
        yes, no = np.array(by_arm, float).T.take(patients["arm"], axis=1)
        more = {"count": patients["count"] + yes + no, "outcome": patients["outcome"] + yes}
        return super()._rows(patients.with_columns(more))

    def _treated(self, control: Array, effect: Array) -> Array:
        return expit(logit(control) + effect)

    def _from_terms(self, parameters: Parameters, level: Array, effect: Array) -> Parameters:
        return {CONTROL: expit(level), "treatment": expit(level + effect)}


class SubgroupsNormal(_OfCells, Normal):  # type: ignore[misc, override]
    stan_file = STAN_MODELS / "sums_linear.stan"
    _two_arms, _analysed_by, _average_effect = Normal, SumsLinear, VAGUE_MEAN

    def _regression(self) -> Any:
        regression, size = super()._regression(), len(self._named_comparisons)
        effect = self.priors.get("effect") or self.priors[self.compared[0]]
        regression.priors, regression.known_sd = (
            self.priors | {regression.effect: effect},
            self.options.sd,
        )
        cells = {"arm": [*[size] * size, *range(size)], SUBGROUP: [*range(1, size + 1)] * 2}
        rows = regression.design(
            Patients(regression.arms, {k: np.array(v) for k, v in cells.items()})
        ).T.copy()
        if self.between:
            rows[size:], effect = rows[size:] - rows[:size], widened(effect, size**0.5)
        arguments = np.vstack([self.priors[CONTROL].arguments, effect.arguments]).repeat(
            size, axis=0
        )
        regression.combinations = rows, *arguments.T
        return regression

    def _treated(self, control: Array, effect: Array) -> Array:
        return control + effect

    def _from_terms(self, parameters: Parameters, level: Array, effect: Array) -> Parameters:
        return {CONTROL: level, "treatment": level + effect, "sd": parameters["sd"]}


class SubgroupsLinear(BySubgroup, Linear):
    stan_file, _two_arms, _analysed_by = STAN_MODELS / "sums_linear.stan", Linear, SumsLinear


class SubgroupsLogistic(_OfRates, Logistic):
    _two_arms = Logistic


class SubgroupsNegativeBinomial(BySubgroup, NegativeBinomial):
    _two_arms = _analysed_by = NegativeBinomial
    _terms_in_stan = "shift"


class _OfHazards(BySubgroup):
    """Subgroups with a time to an event, whose delta is each one's hazard ratio."""

    _terms_in_stan, _first_term = "slope", 1

    def default_priors(self) -> Mapping[str, str]:
        for key in self.options.model_fields_set & {"interactions", "horizon"}:
            remedy = "with subgroups, delta is one hazard ratio in each. Remove the key."
            raise BadKeyError(f"model.{key}", getattr(self.options, key), remedy)
        return super().default_priors()


class SubgroupsWeibull(_OfHazards, Weibull):
    _two_arms = _analysed_by = Weibull


class SubgroupsPiecewiseExponential(_OfHazards, PiecewiseExponential):
    _two_arms = _analysed_by = PiecewiseExponential


class SubgroupsCox(_OfHazards, Cox):
    """Each subgroup is a stratum, with a baseline hazard of its own."""

    _two_arms = _analysed_by = Cox

    def _pair(self) -> Any:
        return self._stratified(super()._pair(), ())

    def _regression(self) -> Any:
        return self._stratified(super()._regression(), (SUBGROUP,))

    def _stratified(self, model: Any, further: tuple[str, ...]) -> Any:
        strata = (*(name for name in self.options.strata if name != SUBGROUP), *further)
        model.options = self.options.model_copy(update={"strata": strata})
        return model
