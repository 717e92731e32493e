"""ArviZ's convergence diagnostics for every parameter of the real trial's fit."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.program import Program
from seqstan.interim.probabilities import STRICT_RHAT
from seqstan.results.draws import import_arviz
from seqstan.results.records import ParameterRecord

_LEAST_ESS = 400  # as Vehtari and others (2021) advise for four chains
_TAILS = (0.05, 0.95)


def parameter_diagnostics(
    program: Program, variables: Mapping[str, Array]
) -> dict[str, ParameterRecord]:
    """For delta and each variable of the parameters block, the worst value among its elements."""
    arviz, declared = import_arviz(), set(re.findall(r"\w+", program.text_of("parameters")))
    found: dict[str, ParameterRecord] = {}
    for name, values in variables.items():
        if not (values.size and name in {*declared, "delta"}):
            continue
        elements = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
        # A Cholesky factor, for one, has elements that never vary.
        if varying := [each for each in elements if np.ptp(each) > 0]:
            found[name] = {
                "rhat": max(float(arviz.rhat(each)) for each in varying),
                "ess_bulk": min(float(arviz.ess(each, method="bulk")) for each in varying),
                "ess_tail": min(float(arviz.ess(e, method="tail", prob=_TAILS)) for e in varying),
            }
    return found


def poorly_sampled(parameters: Mapping[str, ParameterRecord]) -> Iterator[str]:
    """Warn of parameters whose chains disagree, or have too few effective draws."""
    sizes = {name: min(own["ess_bulk"], own["ess_tail"]) for name, own in parameters.items()}
    poor = [
        f"{name} (R-hat {own['rhat']:.3f}, effective sample size {sizes[name]:.0f})"
        for name, own in parameters.items()
        if not (own["rhat"] <= STRICT_RHAT and sizes[name] >= _LEAST_ESS)
    ]
    if poor:
        yield (
            f"The chains mix poorly for {', '.join(poor)}. R-hat should be at most {STRICT_RHAT}, "
            f"and the effective sample size at least {_LEAST_ESS}. Inspect their draws."
        )
