"""The simulations of run format 1, as today's.

That format kept a finished probit for every data set, where today's keeps fits and features. So
each data set comes back as if it had a fit of its own, and each future's probit as a further one.
"""

from types import SimpleNamespace as Stored
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.simulation.base import FittedAnalysis, ScenarioTrials, Simulation
from seqstan.store.records import Layout
from seqstan.surrogate.base import DataSets, Evidence, Futures, Interval

_LEVELS = np.linspace(-4.5, 4.5, 37)  # the probits at which it stated a shared error
_EFFECTIVE_SHARE = 0.8  # of its futures, whose draws were correlated
_FUTURES_ERROR = 1e-3  # it kept only the error that their probits share


def _simulation(analyses: list[Stored], discrete: bool, **kept: Any) -> Simulation:
    futures: list[Futures | None] = []
    size, probits, shared = len(analyses[-1].posterior.z), [], []
    for analysis in analyses:
        futures.append(None)
        if old := analysis.futures:
            z, ends = np.unique(old.z, return_inverse=True)
            starts, ones = np.append(0, np.cumsum(old.counts)), np.ones(len(ends), np.int32)
            futures[-1] = Futures(
                old.rows, _EFFECTIVE_SHARE * old.counts, starts, size + ends, ones
            )
            probits.append(z)
            shared.append(np.interp(z, _LEVELS, old.final_error))
            size += len(z)
    further = [np.concatenate([np.empty(0), *parts]) for parts in (probits, shared)]
    fitted = []
    for t, old in enumerate(analyses):
        more = further if t == len(analyses) - 1 else [np.empty(0)] * 2
        rows = len(old.posterior.z) + len(more[0])
        features = old.futures.features if old.futures else np.zeros((rows, 2), np.float32)
        tallies = np.pad(old.tallies, ((0, len(more[0])), (0, 0)))
        quantiles = np.empty((0, 3)) if old.quantiles is None else old.quantiles
        named = {"posterior": old.posterior, "harm": old.harm}
        fitted.append(
            FittedAnalysis(
                number=t,
                information=(t + 1) / len(analyses),
                table=DataSets(features, discrete, True, tallies, np.empty((0, 0), np.int32)),
                regions={name: _interval(each, *more) for name, each in named.items() if each},
                futures=futures[t],
                quantile_rows=np.arange(len(quantiles)),
                quantiles=quantiles,
            )
        )
    kept["audit"] = [{"near_fits": None, "visible_bias": None} | entry for entry in kept["audit"]]
    return Simulation(analyses=fitted, delta_scale="identity", sharp=False, **kept)


def _interval(old: Stored, more_z: Array, more_shared: Array) -> Interval:
    z, error = np.append(old.z, more_z), np.append(old.error, np.full(len(more_z), _FUTURES_ERROR))
    shared = np.append(old.error * np.interp(old.z, _LEVELS, old.common), more_shared)
    return Interval(Evidence(0.0, np.arange(len(z)), z, error, shared), None)


def _same(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


LAYOUTS = {
    "Simulation": Layout(
        _simulation,
        _same("n stream precision scenarios analyses discrete diagnostics audit warnings draws"),
    ),
    "ScenarioTrials": Layout(ScenarioTrials, _same("rows delta measures")),
    "Analysis": Layout(Stored, _same("posterior harm futures quantiles tallies")),
    "Estimates": Layout(Stored, _same("z error common")),
    "Futures": Layout(Stored, _same("features bounds rows counts z least_spread final_error")),
}
