"""One fit's futures of a binary outcome, against the exact predictive probability."""

from dataclasses import replace

import pytest
from scipy.special import ndtri

from seqstan.models.binomial import Binomial
from seqstan.simulation.fit_tasks import Counts, Request, fit_data_sets
from seqstan.simulation.job import Job
from seqstan.simulation.study import prepare_study
from seqstan.surrogate.predictive import counted
from tests.binomial_designs import binomial, example
from tests.exact import ExactTrial

EARLY = binomial((0.1,), (0.2,), hypothesis={"lower": 0.1}, analyses={"sizes": [5, 95]})


class OwnSimulator(Binomial):
    def simulate(self, parameters, patients, rng):
        return super().simulate(parameters, patients, rng)


def predicted(spec, n, tallies, futures, overrides=None):
    study, exact = prepare_study(spec, overrides), ExactTrial(spec, n)
    job = replace(Job(study.spec, study.model, study.program, study.engine, n), stream=2)
    (fit,) = fit_data_sets(job, [Request(Counts(tallies), 1, 300, 0.002, futures)])
    arms, ends = len(tallies) // 2, fit.futures
    succeeds = exact.posterior(exact.last)[tuple(ends.description.tallies[:, :arms].T)] >= 0.95
    z, error = counted(ends.counts @ succeeds / ends.counts.sum(), ends.effective)
    return z - ndtri(exact.predictive(1, 0.95)[tallies[:arms]]), error


@pytest.mark.parametrize(
    ("spec", "n", "tallies"),
    [
        (example("mpox_d1"), 156, (72, 40, 104, 52)),
        (example("mpox_d1"), 156, (60, 25, 104, 52)),  # in conflict with the prior
        (EARLY | {"priors": {"treatment": "beta(0.5, 0.5)"}}, 5, (0, 5)),
    ],
)
def test_enumerated_futures_are_sharp(spec, n, tallies):
    miss, error = predicted(spec, n, tallies, 1000)
    assert abs(miss) < 0.002 and error < 0.003


def test_a_model_with_a_simulator_of_its_own_has_its_futures_simulated():
    own = {"model": {"object": OwnSimulator()}}
    miss, error = predicted(example("mpox_d1"), 156, (76, 38, 104, 52), 40_000, own)
    assert abs(miss) < 4 * 1.5 / 40_000**0.5 and error > 1 / 40_000**0.5
