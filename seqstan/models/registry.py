"""From a spec to its model, set up and checked."""

import copy
import math
from importlib import import_module

from seqstan.errors import suggest
from seqstan.models.base import Model
from seqstan.models.calls import calling
from seqstan.scales import RANGES
from seqstan.spec import Distribution, Spec, parse_distribution
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import DELTA, Bounds
from seqstan.spec.messages import BadKeyError, validate
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.covariates import CovariateSource

# The class of each built-in model, which lives in the module of the model's name.
BUILT_IN = {
    "binomial": "Binomial",
    "normal": "Normal",
    "logistic": "Logistic",
    "linear": "Linear",
    "negative_binomial": "NegativeBinomial",
    "ordinal": "Ordinal",
    "beta_quantile": "BetaQuantile",
    "repeated_measures": "RepeatedMeasures",
    "weibull": "Weibull",
    "piecewise_exponential": "PiecewiseExponential",
    "cox": "Cox",
    "dose_response": "BinaryDoseResponse",
    "basket": "Basket",
}
# Those whose design against a performance goal is a model of its own, with its module.
_ONE_ARM = {
    "weibull": ("one_arm_weibull", "OneArmWeibull"),
    "piecewise_exponential": ("one_arm_piecewise", "OneArmPiecewise"),
}
_CLUSTERED = {
    "linear": ("cluster_linear", "ClusterLinear"),
    "logistic": ("cluster_logistic", "ClusterLogistic"),
}
_BY_PERIOD = {"period": "Period", "smoothed": "Smoothed"}  # how their classes' names begin
_NORMAL_OUTCOME = {"dose_response": ("dose_response", "NormalDoseResponse")}
ARM_LABELS = ("treatment", "control")


def build_model(spec: Spec) -> Model:
    model = copy.copy(_find(spec))
    model.arms, model.has_named_arms = _arms(model, spec), bool(spec.named_arms)
    model.options = validate(model.Options, spec.model.options, "model")
    model._takes_dropout, model._has_stages = spec.takes_dropout, spec.has_stages
    if spec.compares != "arms":
        model._named_comparisons = spec.comparison_names
    if spec.platform and spec.model.name and not model.exchangeable:
        remedy = "this model ties its arms to each other, so they cannot come and go."
        raise BadKeyError("platform", None, remedy)
    model._set_up(spec)
    if spec.clusters and model.grouped:
        remedy = "a grouped model has only each arm's sums, and so cannot tell clusters apart."
        raise BadKeyError("analyses.count", "clusters", remedy)
    _check_covariates(model, spec)
    model.covariates = CovariateSource.of(spec.covariates)
    if spec.subgroups:
        model._subgroup_shares = vars(model)["subgroups"] = spec.subgroups.fractions
        model.covariates.distributions[SUBGROUP] = spec.subgroups.distribution
    model.priors = _priors(model, spec)
    _check_bounds(model, spec)
    return model


def _arms(model: Model, spec: Spec) -> tuple[str, ...]:
    arms = spec.model.arms or model.arm_counts[0]
    if isinstance(arms, tuple):
        if not model.takes_named_arms:
            remedy = f"this model takes no named arms, only arms = {model.arm_counts[0]}."
            raise BadKeyError("model.arms", arms, remedy)
        if model.needs_control and CONTROL not in arms:
            remedy = f'this model measures every effect from one arm. Name that one "{CONTROL}".'
            raise BadKeyError("model.arms", arms, remedy)
        return arms
    if arms not in model.arm_counts:
        raise BadKeyError("model.arms", arms, f"this model takes {model.arm_counts[0]}.")
    if arms == 1 and spec.analyses.allocation is not None:
        remedy = "there is only one arm. Remove the key."
        raise BadKeyError("analyses.allocation", spec.analyses.allocation, remedy)
    return ARM_LABELS[:arms]


def _find(spec: Spec) -> Model:
    name = spec.model.name
    if name is None:
        from seqstan.models.user.loading import load_user_model

        if spec.controls in _BY_PERIOD:
            remedy = (
                'seqstan cannot add that to your Stan program. Use "all", and give the program an '
                'effect of patients["stage"]. The model must then not be grouped.'
            )
            raise BadKeyError("analyses.controls", spec.controls, remedy)
        return load_user_model(spec.model)
    if name not in BUILT_IN:
        raise BadKeyError("model.name", name, f"there is no such model. {suggest(name, BUILT_IN)}")
    if spec.clusters and name not in _CLUSTERED:
        remedy = f"it has no effect of the cluster. Use {' or '.join(_CLUSTERED)}, or your own."
        raise BadKeyError("model.name", name, remedy)
    if variant := _variant(spec):
        return variant
    variants = _CLUSTERED if spec.clusters else _ONE_ARM if spec.model.arms == 1 else {}
    if str(spec.model.options.get("outcome")).strip().lower() == "normal":
        variants = variants | _NORMAL_OUTCOME
    module, kind = variants.get(name, (name, BUILT_IN[name]))
    return getattr(import_module(f"seqstan.models.{module}"), kind)()


def _variant(spec: Spec) -> Model | None:
    """The built-in model with subgroups or with an effect of the period, if the spec has either."""
    if not (spec.subgroups or spec.controls in _BY_PERIOD):
        return None
    module = import_module(f"seqstan.models.by_{'subgroup' if spec.subgroups else 'period'}")
    prefix = "Subgroups" if spec.subgroups else _BY_PERIOD[spec.controls]
    kinds = {
        k: getattr(module, prefix + v) for k, v in BUILT_IN.items() if hasattr(module, prefix + v)
    }
    if spec.model.name not in kinds or spec.clusters:
        key, value = ("subgroups", None) if spec.subgroups else ("analyses.controls", spec.controls)
        remedy = (
            f"this is built in only for these models, and without clusters: {', '.join(kinds)}. "
            "Choose one of them, or write your own model."
        )
        raise BadKeyError(key, value, remedy)
    model = kinds[spec.model.name]()
    if spec.subgroups and (between := spec.subgroups.between):
        model.between = parse_distribution(f"{between.partition('T')[0]} T[0, ]")
    return model


def _check_covariates(model: Model, spec: Spec) -> None:
    for name in spec.covariates.names:
        if model.grouped or not model.takes_covariates:
            remedy = "this model takes no covariates. Remove them, or use a regression model."
            raise BadKeyError(f"covariates.{name}", None, remedy)
        if name in ("arm", "count", *model.outcomes):
            raise BadKeyError(f"covariates.{name}", None, "that name is taken. Use another.")


def _priors(model: Model, spec: Spec) -> dict[str, Distribution]:
    with calling(model, "default_priors"):
        priors = {name: parse_distribution(text) for name, text in model.default_priors().items()}
    for name, text in spec.priors.items():
        key, given = f"priors.{name}", parse_distribution(text)
        if name not in priors:
            raise BadKeyError(key, text, f"this model has no such prior. {suggest(name, priors)}")
        default = priors[name].components[0]
        is_spread = name in model._spread_priors
        if is_spread and not given.components[-1].truncated:
            given = parse_distribution(f"{text} T[0, ]")
        form = (default.family, 0 if is_spread else -math.inf, math.inf)
        if any((part.family, part.lower, part.upper) != form for part in given.components):
            kind = "a single" if is_spread else "an untruncated"
            remedy = f'use {kind} {default.family} prior, like "{priors[name]}".'
            raise BadKeyError(key, text, remedy)
        if len(given.components) > 1 and name not in model.mixture_priors:
            raise BadKeyError(key, text, "this prior cannot be a mixture. Give one component.")
        priors[name] = given
    return priors


def _check_bounds(model: Model, spec: Spec) -> None:
    low, high = RANGES[model.delta_scale]
    tables: list[tuple[str, Bounds | None]] = [
        ("hypothesis", spec.hypothesis),
        *((f"comparisons.{arm}", spec.hypothesis_of(arm)) for arm in spec.comparison_names),
        ("failure", spec.failure),
    ]
    tables += [(f"{k}.{rule.join}", c) for k, rule in spec.rules.items() for c in rule.criteria]
    for table, bounds in tables:
        for side in ("lower", "upper") if bounds and bounds.region.estimand == DELTA else ():
            value = getattr(bounds, side)
            if value is not None and not low < value < high:
                remedy = (
                    f"delta is {model.delta_label}, which always lies between {low:g} and "
                    f"{high:g}. Put the bound strictly inside that range, or leave it out."
                )
                raise BadKeyError(f"{table}.{side}", value, remedy)
