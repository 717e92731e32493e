"""From earlier studies to the record of the prior that they give."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.choice import engine_version
from seqstan.engines.program import Program
from seqstan.inputs.studies import Studies
from seqstan.meta_analysis import hierarchy, mixture
from seqstan.meta_analysis.outcomes import BINOMIAL, NORMAL, POISSON, Likelihood, Outcome
from seqstan.models.shared.prior_information import beta_information, normal_information
from seqstan.results.keys import FORMAT, plain
from seqstan.results.prior import Estimate, PriorResult
from seqstan.software import STAN_MODELS
from seqstan.spec import Distribution
from seqstan.spec.distributions import Component

_LEVELS = (0.5, 0.025, 0.975)
_POOR_FIT = 0.03  # between distribution functions
_FEW_STUDIES = 3
_KEPT = ("mean_level", "between_sd", "level", "new_level")


@dataclass(frozen=True)
class PriorRequest:
    """The arguments of `seqstan.prior`, which see."""

    model: str
    key: str
    mean: str | None
    between: str | None
    robust: float
    components: int | None
    seed: int


def program() -> Program:
    return Program.read(STAN_MODELS / "meta_analysis.stan")


def derive_prior(
    outcome: Outcome, studies: Studies, request: PriorRequest, engine: str
) -> tuple[PriorResult, dict[str, Array]]:
    """The result's keys, and the hierarchical model's draws."""
    found, family = outcome.likelihood(studies.columns), outcome.family
    mean_text = outcome.default_mean if request.mean is None else request.mean
    between_text = outcome.default_between(found) if request.between is None else request.between
    mean, between = hierarchy.mean_prior(mean_text), hierarchy.between_prior(between_text)
    rng = np.random.default_rng(request.seed)
    seed = int(rng.integers(2**31 - 16))
    fit = hierarchy.fit_studies(found, mean, between, program(), engine, seed)
    assert fit.draws is not None
    draws = fit.draws.flat()
    new = hierarchy.predict(draws, rng)
    points = outcome.on_key(new.points)
    order = np.argsort(points)
    target = hierarchy.Prediction(points[order], new.weights[order])
    fitted = mixture.fit_mixture(family, target, request.components)
    centre, sd = target.moments(mixture.summarised(family, target.points))
    vague = (1.0, 1.0) if family == "beta" else (centre, max(found.unit_sd, sd))
    alone, robust = fitted.written(), fitted.with_component(request.robust, vague).written()
    distance = mixture.distance(alone, target)

    def estimate(levels: Array) -> Estimate:
        median, *interval = outcome.shown(levels).tolist()
        return {"median": median, "interval": interval}

    def described(prior: Distribution) -> dict[str, str | float]:
        information = beta_information if family == "beta" else normal_information
        worth = information(prior) * (1 if family == "beta" else found.unit_sd**2)
        moments = dict(zip(("mean", "sd"), mixture.moments(prior), strict=True))
        return {"prior": prior.text, **moments, "effective_sample_size": worth}

    between_sd = np.quantile(draws["between_sd"], _LEVELS).tolist()
    record = {
        "format": FORMAT,
        "model": request.model,
        "key": request.key,
        **described(robust),
        "robust": request.robust,
        "meaning": outcome.meaning,
        "moments_of_log": family == "lognormal",
        "unit": outcome.unit,
        "mixture": {**described(alone), "components": len(alone.components), "distance": distance},
        "prediction": {"mean": centre, "sd": sd, **estimate(new.quantiles(_LEVELS))},
        "measure": outcome.measure,
        "level": outcome.level,
        "studies": [
            {
                "study": name,
                "values": {column: values[i] for column, values in studies.columns.items()},
                "observed": found.observed[i, 0],
                "observed_interval": found.observed[i, 1:],
                **estimate(np.quantile(draws["level"][:, i], _LEVELS)),
            }
            for i, name in enumerate(studies.names)
        ],
        "common": {"prior": mean_text, **estimate(np.quantile(draws["mean_level"], _LEVELS))},
        "between": {"prior": between_text, "median": between_sd[0], "interval": between_sd[1:]},
        "diagnostics": {
            "chains": hierarchy.CHAINS,
            "draws": fit.delta.size,
            "rhat": fit.diagnostics.rhat,
            "ess": fit.diagnostics.ess,
            "divergences": fit.diagnostics.divergences,
        },
        "engine": engine,
        "engine_version": engine_version(engine),
        "seed": request.seed,
        "data": studies.record,
        "warnings": [
            *studies.warnings,
            *found.warnings,
            *_thin_evidence(outcome, found),
            *_priors_at_odds(outcome, found, mean, between, between_sd[0]),
            *_poor_fit(distance),
        ],
    }
    variables = {name: fit.draws.variables[name] for name in _KEPT}
    statistics = {"lp__": fit.draws.log_density, "divergent__": fit.draws.divergent}
    return plain(record), variables | statistics


def _thin_evidence(outcome: Outcome, found: Likelihood) -> Iterator[str]:
    if len(found.size) < _FEW_STUDIES:
        yield (
            f"{'One study says' if len(found.size) == 1 else 'Two studies say'} next to nothing of "
            "how studies differ, so the prior's width rests on --between. Try several."
        )
    everyone = found.kind == BINOMIAL and (found.count == found.size).all()
    if everyone or (found.kind != NORMAL and not found.count.any()):
        yield (
            f"{'Every' if everyone else 'No'} patient had "
            f"{'a response' if found.kind == BINOMIAL else 'an event'}, so the studies bound the "
            f"{outcome.measure} on one side only. On the other the prior rests on --mean."
        )
    if found.kind == POISSON and "dispersion" in outcome.optional:
        yield (
            "The counts were taken as Poisson, which overstates what each study knows if they were "
            "overdispersed. Add the columns patients and dispersion."
        )


def _priors_at_odds(
    outcome: Outcome, found: Likelihood, mean: Component, between: Component, between_sd: float
) -> Iterator[str]:
    """As a prior given on the wrong scale is."""
    weights = 1 / (1 / found.precision + between.quantile(np.array(0.5)) ** 2)
    pooled, (centre, sd) = np.average(found.estimate, weights=weights), mean.arguments
    if abs(pooled - centre) > 3 * np.sqrt(sd**2 + 1 / weights.sum()):
        yield (
            f"The studies' {outcome.level} is about {pooled:.3g}, far from --mean, which pulls the "
            f"result. It is a prior on the {outcome.level}."
        )
    if between.cdf(np.array(between_sd)) > 0.975:
        yield (
            f"The sd between studies' {outcome.level} is about {between_sd:.3g}, at the far end of "
            "--between, so the prior may be too narrow. Check the table, and that prior's scale."
        )


def _poor_fit(distance: float) -> Iterator[str]:
    if distance > _POOR_FIT:
        yield (
            f"The mixture misses the prediction's probabilities by up to {distance:.3f}. More "
            "--components may fit it better, and so may narrower priors for --mean and --between."
        )
