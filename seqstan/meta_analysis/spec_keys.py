"""Putting a derived prior into a design's spec."""

from typing import Any

from seqstan.errors import InputError
from seqstan.spec import Spec
from seqstan.spec.section import as_list

_PIECEWISE = "piecewise_exponential"


def key_for(model: str, default: str, interval: int | None, spec: Spec | None) -> str:
    """The key under [priors]. Refuses a spec in which the prior would mean something else."""
    if interval is not None and model != _PIECEWISE:
        raise InputError(f"--interval: only {_PIECEWISE} has intervals. Leave it out.")
    if spec is None:
        return default if interval is None else f"control_hazard_{interval}"
    if spec.model.name != model:
        raise InputError(
            f"--spec: its model is {spec.model.name or 'your own'}, and this prior is for {model}."
        )
    intervals = len(as_list(spec.model.options.get("cut_points"))) + 1
    if (interval is None and intervals > 1) or (interval or 1) > intervals:
        raise InputError(
            f"--spec: its hazard has {intervals} interval(s), each with a prior of its own. Give "
            "the events and exposure within one of them, and its number with --interval."
        )
    return key_for(model, default, interval, None)


def doubts_about(spec: Spec) -> list[str]:
    """Where the spec's model asks more of the studies than their table says."""
    options: dict[str, Any] = spec.model.options
    warnings = []
    shapes = {options.get("shape"), *(each.get("shape") for each in spec.scenarios.values())}
    if spec.model.name == "weibull" and shapes - {None, 1}:
        warnings.append(
            "The spec has a Weibull shape other than 1, but events and exposure give the median "
            "only at a constant hazard. Compare the prior with the medians that the studies report."
        )
    if spec.covariates.names:
        warnings.append(
            "The spec has covariates, so this prior is on a control patient whose covariates are "
            "the averages. The studies' rates are over all their patients, and can differ."
        )
    return warnings
