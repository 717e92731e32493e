"""Doses against a control, whose responses follow a curve: Emax, sigmoid Emax or a random walk."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from seqstan.arrays import Array
from seqstan.models.base import Model, Parameters
from seqstan.models.binomial import Binomial
from seqstan.models.normal import Normal
from seqstan.models.shared import dose_curves, priors
from seqstan.models.shared.dose_curves import ControlPrior, CurvePosterior, Shapes, Sums
from seqstan.models.shared.dose_roles import ROLES, Dosing, checked_dosing
from seqstan.models.shared.guided import Bound, Guide, GuidedModel, probit_of
from seqstan.models.shared.prior_information import beta_information, normal_information
from seqstan.models.shared.scenarios import require, require_keys
from seqstan.scales import from_scale, to_scale
from seqstan.software import STAN_MODELS
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.messages import BadKeyError
from seqstan.spec.section import Number, Positive
from seqstan.special import betaln, expit, log_expit, logit, ndtr
from seqstan.trial.patients import Patients

_CURVES = {"emax": "Emax", "sigmoid": "sigmoid Emax", "smooth": "smooth"}
_CONTRASTS = ("difference", "ratio", "odds_ratio")
_IN_SDS = "standardised_"
# Nodes for each parameter of the shape. The dose that has a role jumps with it, so that takes more.
_NODES = {"emax": (17,), "sigmoid": (21, 5), "smooth": (8,)}
_FINE_NODES = {"emax": (61,), "sigmoid": (31, 9), "smooth": (12,)}
_VALUES_AT_ONCE = 100_000  # about what stays in the processor's cache


class DoseResponse(GuidedModel):
    """What the two kinds of outcome share. A *level* is a response's log odds, or its mean."""

    class Options(Model.Options):
        outcome: Literal["binary", "normal"] = "binary"
        curve: Literal["emax", "sigmoid", "smooth"] = "emax"
        doses: tuple[Annotated[Number, Field(ge=0)], ...]
        relevant: Number | None = None
        delta: Literal["difference", "ratio", "odds_ratio"] = "difference"
        sd: Positive | None = None

    stan_file = STAN_MODELS / "dose_response.stan"
    default_trials = 150_000
    needs_control = True
    _other_arms: ClassVar = {}
    _spread_priors = ("step_sd", f"{_IN_SDS}step_sd")
    _shared_summaries = ("control_level", "trend", "log_information")
    response_label: ClassVar[str]
    dosing: Dosing
    _effect_prior: str
    _control_prior = CONTROL

    def _set_up(self, spec: Spec) -> None:
        self.dosing = checked_dosing(self, spec)
        self._effect_prior = "step_sd" if self._walks else "emax"
        super()._set_up(spec)

    @property
    def _has_like_effects(self) -> bool:
        return False  # each delta's prior depends on its dose

    @property
    def _walks(self) -> bool:
        return bool(self.options.curve == "smooth")

    @property
    def control_priors(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self._control_prior,)

    mixture_priors = control_priors  # type: ignore[assignment]

    @property
    def label(self) -> str:
        return f"{_CURVES[self.options.curve]} dose-response, {super().label}"

    def _curve_priors(self, step_sd: float) -> dict[str, str]:
        if self._walks:
            return {self._effect_prior: f"normal(0, {step_sd:g}) T[0, ]"}
        ed50 = f"lognormal({np.log(self.dosing.doses).mean():.2f}, 1.5)"
        hill = {"hill": "lognormal(0.7, 0.6)"} if self.options.curve == "sigmoid" else {}
        return {self._effect_prior: "normal(0, 2)", "ed50": ed50, **hill}

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        found = dict(super().parameters(scenario, rng))
        return {"response": np.column_stack([found.pop("treatment"), found.pop("others")]), **found}

    def _as_arms(self, parameters: Parameters) -> Parameters:
        """The parameters by the names that the model without a curve reads."""
        first, others = np.hsplit(parameters["response"], [1])
        return {**parameters, "treatment": first, "others": others}

    def delta(self, parameters: Parameters) -> Array:
        return super().delta(self._as_arms(parameters))

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        return super().simulate(self._as_arms(parameters), patients, rng)

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters:
        drawn = {name: prior.sample((size, 1), rng) for name, prior in self.priors.items()}
        sd = drawn.get("sd", np.full((size, 1), self.options.sd or 1.0))
        effect = drawn[self._effect_prior] * (sd if self._is_standardised else 1)
        shape = {name: drawn[name] for name in ("ed50", "hill") if name in drawn}
        if self._walks:
            steps = effect * rng.standard_normal((size, len(self.compared)))
            effects = steps @ dose_curves.walk_steps(self._doses[1:]).T
        else:
            effects = effect * dose_curves.emax_shares(
                self._doses[1:], shape["ed50"], shape.get("hill", 1)
            )
        control = drawn[self._control_prior]
        level = self._level(control) if self._control_prior == CONTROL else control
        found = {"response": self._response(level + effects), CONTROL: self._response(level)[:, 0]}
        found |= shape | {self._effect_prior.removeprefix(_IN_SDS): effect}
        return found if self.options.outcome == "binary" else found | {"sd": sd[:, 0]}

    def curve_at(self, draws: Parameters, doses: Array) -> Array:
        """The response at any doses, by posterior draw. A walk is straight between its own."""
        control = self._level(draws[CONTROL])[:, np.newaxis]
        if self._walks:
            order, levels = (
                self._doses.argsort(),
                np.hstack([control, self._level(draws["response"])]),
            )
            shares = [
                np.interp(doses, self._doses[order], own[order]) for own in np.eye(len(order))
            ]
            return self._response(levels @ np.array(shares))
        hill = draws["hill"] if self.options.curve == "sigmoid" else 1
        return self._response(
            control + draws["emax"] * dose_curves.emax_shares(doses, draws["ed50"], hill)
        )

    def role_holders(self, draws: Parameters) -> Array:
        """The dose that has each role in each of Stan's draws, as in `Dosing.holders`."""
        return self.dosing.holders(draws["response"].T - draws[CONTROL], draws["delta"].T)

    def by_role(self, values: Array) -> dict[str, dict[str, float] | None]:
        """Name an array's axes of roles and of doses. A role that the spec lacks has None."""
        found: dict[str, dict[str, float] | None] = dict.fromkeys(ROLES)
        for role, own in zip(self.dosing.roles, values.tolist(), strict=True):
            found[role] = dict(zip(self.compared, own, strict=False))
        return found

    def guessed_role_chances(self, patients: Patients, shares: Array, scores: Array) -> Array:
        """`Dosing.chances` for many trials without Stan, from draws as in `levels_at`."""
        found, shapes = [], self._shapes(_FINE_NODES)
        for sums in self._parts(patients, shapes):
            posterior = self._posterior(shapes, sums)[0]
            levels = posterior.levels_at(shares, scores[:, : shapes.design.shape[2]])
            responses, scaled = self._response(levels), self._on_delta_scale(levels)[0]
            deltas = from_scale(self.delta_scale, scaled[1:] - scaled[0])
            holders = self.dosing.holders(responses[1:] - responses[0], deltas)
            found.append(self.dosing.chances(holders))
        return np.concatenate(found, axis=-1)

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        shapes, effect = self._usual_shapes, self.priors[self._effect_prior].arguments[0]
        posterior, sums = self._posterior(shapes, self._sums(patients.repeated(1)))
        by_component = posterior.log_weights.reshape(-1, len(shapes.design))
        weights = np.exp(by_component - by_component.max(axis=1, keepdims=True))
        means = posterior.mean.reshape(*weights.shape, -1)
        levels = np.einsum("cs,csa->ac", weights / weights.sum(axis=1, keepdims=True), means)
        shape = effect[np.newaxis] if self._walks else self._shape_priors
        emax = (0.0, 1.0) if self._walks else effect
        return {
            "doses": len(self.compared),
            "curve": list(_CURVES).index(self.options.curve) + 1,
            "contrast": _CONTRASTS.index(self.options.delta) + 1,
            "log_dose": np.log(self._doses[1:]),
            "patients": sums.patients[:, 0],
            "outcome": sums.outcome[:, 0],
            "standardised": int(self._is_standardised),
            "emax_mu": emax[0],
            "emax_sigma": emax[1],
            "shape_mu": shape[:, 0],
            "shape_sigma": shape[:, 1],
            "components": len(weights),
            **{f"control_{name}": values for name, values in self._control._asdict().items()},
            **self._outcome_data(sums, levels),
        }

    def _is_common(self, bound: Bound) -> bool:
        """On a monotone curve every dose's effect has the sign of Emax."""
        return not (
            self._walks or bound.is_of_mean or to_scale(self.delta_scale, np.array(bound.value))
        )

    def _guide(self, patients: Patients) -> Guide:
        each = [self._guide_of(sums) for sums in self._parts(patients, self._usual_shapes)]
        found = np.concatenate([by_dose for by_dose, _ in each], axis=-1).swapaxes(1, 2)
        shared = np.concatenate([own for _, own in each], axis=-1)
        named = dict(zip(self._shared_summaries, shared, strict=True))
        return Guide(found[0], found[1], found[2], list(found[3:]), named)

    def _guide_of(self, sums: Sums) -> tuple[Array, Array]:
        """The fields of a `Guide`, with shape (fields, doses, trials), and its shared values."""
        posterior, sums = self._posterior(self._usual_shapes, sums)
        mean, loadings, average = posterior.mean, posterior.loadings, posterior.average
        (scaled, slope, bend), variance = self._on_delta_scale(mean), posterior.variance
        covariance = np.einsum("mapt,mpt->mat", loadings[:, 1:], loadings[:, 0])
        top, terms = int(np.argmax(self.dosing.doses)), slope**2 * variance
        within = _variance(terms[:, 1:], terms[:, :1], slope[:, 1:] * slope[:, :1] * covariance)
        centres = (expected := scaled + bend * variance / 2)[:, 1:] - expected[:, :1]
        estimate = average(centres)
        gaps = centres - estimate
        error = np.sqrt(average(within + gaps * gaps))
        found = [estimate, error, average(gaps * (gaps * gaps + 3 * within)) / error**3]
        for bound in self._bounds:
            value = float(to_scale(self.delta_scale, np.array(bound.value)))
            if bound.is_of_mean:
                found.append(
                    (estimate + error**2 / 2 * (self.delta_scale == "log") - value) / error
                )
                continue
            own = [top] if self._is_common(bound) else slice(None)
            moments = mean[:, 1:][:, own], variance[:, 1:][:, own], covariance[:, own]
            z = self._node_probits(value, *moments, mean[:, :1], variance[:, :1])
            smaller = ndtr(-np.abs(z))
            tails = (average(np.where(side, 1 - smaller, smaller)) for side in (z > 0, z <= 0))
            found.append(np.broadcast_to(self._widened(probit_of(*tails), sums), estimate.shape))
        shared = average(mean[:, :1])[0], estimate[top] / error[top], np.log(error[top])
        return np.array(found), np.array(shared)

    def _node_probits(
        self,
        bound: float,
        level: Array,
        variance: Array,
        covariance: Array,
        control: Array,
        control_variance: Array,
    ) -> Array:
        """Of delta exceeding a bound on its scale, where the two levels are jointly normal."""
        if not bound or self.options.outcome == "normal" or self.options.delta == "odds_ratio":
            return (level - control - bound) / np.sqrt(
                _variance(variance, control_variance, covariance)
            )
        # The level at which a dose meets the bound bends with the control's. Its tangent is taken
        # at the control's mean, and again where the posterior most nearly meets the bound. Every
        # tangent errs on one side, so the one that goes least far to that side is kept.
        at, found = control, []
        for _ in range(2):
            value, slope, bend = self._on_delta_scale(at)
            edge = self._from_delta_scale(value + bound)
            _, edge_slope, edge_bend = self._on_delta_scale(edge)
            tilt = (slope / edge_slope).clip(max=5)
            spread = _variance(variance, tilt**2 * control_variance, tilt * covariance)
            gap, shared = level - edge - tilt * (control - at), covariance - tilt * control_variance
            at = control - (gap * shared / spread).clip(-1, 1)
            curvature = ((bend - edge_bend * tilt**2) / edge_slope).clip(-1, 1)
            gap -= curvature / 2 * (control_variance - shared**2 / spread)
            found.append(gap / np.sqrt(spread))
        return (np.minimum if bound > 0 else np.maximum)(*found)

    @cached_property
    def _order(self) -> list[int]:
        """The arms' positions, with the control first."""
        return [self.arms.index(arm) for arm in (CONTROL, *self.compared)]

    @cached_property
    def _doses(self) -> Array:
        return np.array([0.0, *self.dosing.doses])

    @property
    def _is_standardised(self) -> bool:
        return self._effect_prior.startswith(_IN_SDS)

    @property
    def _shape_priors(self) -> Array:
        return np.vstack([self.priors[k].arguments for k in ("ed50", "hill") if k in self.priors])

    def _shapes(self, nodes: Mapping[str, tuple[int, ...]]) -> Shapes:
        effect, counts = self.priors[self._effect_prior].arguments[0], nodes[self.options.curve]
        if self._walks:
            return dose_curves.walk_shapes(self._doses, effect, counts[0])
        return dose_curves.emax_shapes(self._doses, effect, self._shape_priors, counts)

    @cached_property
    def _usual_shapes(self) -> Shapes:
        return self._shapes(_NODES)

    @cached_property
    def _control(self) -> ControlPrior:
        prior = self.priors[self._control_prior]
        (first, second), log_weights = prior.arguments.T, np.log(prior.weights)
        zeros = np.zeros(len(first))
        if prior.components[0].family == "beta":
            return ControlPrior(log_weights - betaln(first, second), first, second, zeros, zeros)
        return ControlPrior(log_weights - np.log(second), zeros, zeros, first, second**-2.0)

    def _parts(self, patients: Patients, shapes: Shapes) -> Iterator[Sums]:
        sums, size = self._sums(patients), shapes.design.size * len(self._control.a)
        step = max(_VALUES_AT_ONCE // size, 64)
        for start in range(0, sums.patients.shape[1], step):
            yield Sums._make(v if v is None else v[..., start : start + step] for v in sums)

    def _sums(self, patients: Patients) -> Sums:
        raise NotImplementedError

    def _posterior(self, shapes: Shapes, sums: Sums) -> tuple[CurvePosterior, Sums]:
        """The approximate posterior, and the sums with the sd that it rests on."""
        found = dose_curves.curve_posterior(shapes, self._control, sums, self._is_standardised)
        return found, sums

    def _outcome_data(self, sums: Sums, levels: Array) -> dict[str, Any]:
        """The Stan data that depend on the kind of outcome. `levels` are by arm and component."""
        raise NotImplementedError

    def _widened(self, probits: Array, sums: Sums) -> Array:
        """Allow for an sd that is estimated."""
        return probits

    def _response(self, levels: Array) -> Array:
        return levels

    def _level(self, responses: Array) -> Array:
        return responses

    def _on_delta_scale(self, levels: Array) -> tuple[Array, Array, Array]:
        """The values whose difference is delta on its scale, with their first two derivatives."""
        return levels, np.ones(levels.shape), np.zeros(levels.shape)

    def _from_delta_scale(self, values: Array) -> Array:
        return values


class BinaryDoseResponse(DoseResponse, Binomial):  # type: ignore[misc]
    response_label = "response rate"

    def _set_up(self, spec: Spec) -> None:
        if self.options.sd is not None:
            remedy = 'a binary outcome has none. Remove it, or write outcome = "normal".'
            raise BadKeyError("model.sd", self.options.sd, remedy)
        self._control_prior = _either(spec, CONTROL, "intercept")
        super()._set_up(spec)

    def default_priors(self) -> Mapping[str, str]:
        vague = "beta(1, 1)" if self._control_prior == CONTROL else "normal(0, 2.5)"
        return {self._control_prior: vague, **self._curve_priors(step_sd=1)}

    def without_borrowing(self) -> Mapping[str, Any]:
        # Without its key, the prior would be another one.
        name = self._control_prior
        own = name != CONTROL and self.priors[name].components[0].arguments[1] < 2
        return {f"priors.{name}": self.default_priors()[name]} if own else {}

    def prior_effective_sizes(self) -> Mapping[str, float]:
        return {CONTROL: beta_information(self.priors[CONTROL])} if CONTROL in self.priors else {}

    def _sums(self, patients: Patients) -> Sums:
        return Sums(*(patients[k].T[self._order].astype(float) for k in ("count", "outcome")))

    def _outcome_data(self, sums: Sums, levels: Array) -> dict[str, Any]:
        is_control, prior, rate = (
            np.arange(len(levels))[:, np.newaxis] == 0,
            self._control,
            expit(levels),
        )
        information = (sums.patients + is_control * (prior.a + prior.b)) * rate * (1 - rate)
        surplus = (
            sums.outcome
            - sums.patients * rate
            + is_control * (prior.a - (prior.a + prior.b) * rate)
        )
        normal = {"squares": 0.0, "sd_unknown": 0, "sd_guess": 1.0, "sd_prior": np.empty(0)}
        return normal | {
            "binary": 1,
            "information": information,
            "pull": information * levels + surplus,
        }

    def _response(self, levels: Array) -> Array:
        return expit(levels)

    def _level(self, responses: Array) -> Array:
        return to_scale("logit", responses)

    def _on_delta_scale(self, levels: Array) -> tuple[Array, Array, Array]:
        if self.options.delta == "odds_ratio":
            return super()._on_delta_scale(levels)
        rate = 1 / (1 + np.exp(-levels.clip(-30, 30)))
        spread = rate * (1 - rate)
        if self.options.delta == "ratio":
            return log_expit(levels), 1 - rate, -spread
        return rate, spread, spread * (1 - 2 * rate)

    def _from_delta_scale(self, values: Array) -> Array:
        if self.options.delta == "odds_ratio":
            return values
        return logit(from_scale(self.delta_scale, values).clip(1e-6, 1 - 1e-6))


class NormalDoseResponse(DoseResponse, Normal):  # type: ignore[misc]
    response_label = "mean outcome"

    def _set_up(self, spec: Spec) -> None:
        if self.options.delta != "difference":
            remedy = "with a normal outcome, delta is a difference in means. Remove the key."
            raise BadKeyError("model.delta", self.options.delta, remedy)
        super()._set_up(spec)
        # The outcome's units are unknown, and a flat prior would favour the flattest shapes.
        self._effect_prior = _either(spec, _IN_SDS + self._effect_prior, self._effect_prior)

    def default_priors(self) -> Mapping[str, str]:
        spread = {"sd": priors.VAGUE_SPREAD} if self.options.sd is None else {}
        return {CONTROL: priors.VAGUE_MEAN, **self._curve_priors(step_sd=0.5), **spread}

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        require_keys(scenario, [*self.arms, *["sd"] * (self.options.sd is None)], ["sd"])
        sd = self._truth(scenario)["sd"]
        require("sd", sd > 0, "keep it above 0")
        priors.require_weak_mean(self, CONTROL, CONTROL, scenario[CONTROL], sd)
        for arm in self.arms:
            self._require_digits(arm, scenario[arm], sd)
        if self.options.sd is None:
            priors.require_weak_spread(self, sd)

    def prior_effective_sizes(self) -> Mapping[str, float]:
        sd = self.options.sd
        return {CONTROL: sd**2 * normal_information(self.priors[CONTROL])} if sd else {}

    def _sums(self, patients: Patients) -> Sums:
        average, squares, sd = self._statistics(patients)
        count = patients["count"].T[self._order].astype(float)
        by_trial = (np.broadcast_to(v, count.shape[1]).astype(float) for v in (sd, squares))
        return Sums(count, average.T[self._order].astype(float), *by_trial)

    def _posterior(self, shapes: Shapes, sums: Sums) -> tuple[CurvePosterior, Sums]:
        found, _ = super()._posterior(shapes, sums)
        if self.options.sd is not None:
            return found, sums
        # The averages' distances from the curve tell of the sd too.
        misfit = found.average((found.mean - sums.outcome) ** 2 + found.variance)
        squares = sums.squares + (sums.patients * misfit).sum(axis=0)
        sd = priors.sd_estimate(squares, sums.patients.sum(axis=0), self.priors["sd"])
        return super()._posterior(shapes, sums._replace(sd=sd))

    def _widened(self, probits: Array, sums: Sums) -> Array:
        if self.options.sd is not None:
            return probits
        degrees = (sums.patients.sum(axis=0) - 2).clip(1)
        return np.sign(probits) * np.sqrt((degrees - 0.5) * np.log1p(probits**2 / degrees))

    def _outcome_data(self, sums: Sums, levels: Array) -> dict[str, Any]:
        assert sums.sd is not None and sums.squares is not None
        unknown, ones = self.options.sd is None, np.ones(levels.shape)
        return {
            "binary": 0,
            "squares": float(sums.squares[0]),
            "sd_unknown": int(unknown),
            "sd_guess": float(sums.sd[0]),
            "sd_prior": self.priors["sd"].arguments[0] if unknown else np.empty(0),
            "information": sums.patients * ones,
            "pull": sums.patients * sums.outcome * ones,
        }


def _variance(first: Array, second: Array, covariance: Array) -> Array:
    """Of a difference, which rounding must not take to 0."""
    return np.maximum((both := first + second) - 2 * covariance, 1e-12 * both + 1e-200)


def _either(spec: Spec, usual: str, other: str) -> str:
    """Which of two priors on one parameter is in force."""
    if {usual, other} <= spec.priors.keys():
        remedy = f"{usual} is a prior on the same parameter. Give one of them."
        raise BadKeyError(f"priors.{other}", spec.priors[other], remedy)
    return other if other in spec.priors else usual
