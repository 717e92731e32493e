"""The models that `scripts/validate_own_models.py` validates: its quadrature is their posterior."""

import numpy as np
import pytest

from scripts.validate_own_models import MODELS, spec_of
from seqstan.engines.base import Sampling
from seqstan.engines.choice import load_engine
from seqstan.models import calls
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.study import prepare_study

TRIALS, DRAWS = 3, 4000
COLUMNS = {
    "commensurate": lambda p: {"response": p["response"]},
    "cure": lambda p: {
        "time": p["time"],
        "event": p["event"] > 0,
        "followed": (p["calendar_time"] - p["entry"])[0],
    },
    "intercepts": lambda p: {"y": np.stack([p["y1"], p["y2"], p["y3"]], axis=-1)},
    "zero_inflated": lambda p: {"episodes": p["episodes"]},
}


@pytest.mark.parametrize("name", MODELS)
def test_stan_and_quadrature_give_one_posterior(name):
    study, (_, quadrature, sizes) = prepare_study(spec_of(name)), MODELS[name]
    model, spec, rng = study.model, study.spec, np.random.default_rng(1)
    parameters = draw_parameters(model, spec.scenarios["null"], TRIALS, rng)
    patients = model.course(spec, sizes[0]).run(parameters, TRIALS, rng)[0].patients
    exact = quadrature().posterior(patients.in_arm("treatment"), **COLUMNS[name](patients))
    engine, (lower, upper) = load_engine("embedded", study.program), spec.hypothesis.interval
    for number in range(TRIALS):
        data = calls.stan_data(model, patients.trial(number))
        delta = engine.sample(data, Sampling(DRAWS), seed=1).flat()["delta"]
        # Four standard errors, if a quarter of the draws are effective.
        allowed = 4 * (exact[number] * (1 - exact[number]) / (DRAWS / 4)) ** 0.5
        assert ((delta > lower) & (delta < upper)).mean() == pytest.approx(
            exact[number], abs=allowed
        )
