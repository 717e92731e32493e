"""The binomial program's posterior probabilities, against quadrature."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtri

from seqstan.engines.choice import load_engine
from seqstan.engines.diagnostics import effective_size
from seqstan.engines.fitting import fit_until_sound
from seqstan.engines.marginal import marginal
from seqstan.engines.program import Program
from seqstan.models.registry import build_model
from seqstan.scales import to_scale
from seqstan.spec import load_spec
from seqstan.trial.patients import Patients
from tests.exact import BetaMixture, probability_between

FLAT, JEFFREYS, SPIKED = "beta(1, 1)", "beta(0.5, 0.5)", "beta(0.1, 0.1)"
HALDANE = "beta(0.01, 0.01)"
MPOX = "0.5 * beta(134, 53) + 0.5 * beta(1, 1)"
CONFLICT = "0.999 * beta(700, 300) + 0.001 * beta(1, 1)"
THREE = "0.2 * beta(2, 20) + 0.5 * beta(30, 30) + 0.3 * beta(20, 4)"
FOUR = "0.1 * beta(1, 9) + 0.2 * beta(40, 60) + 0.3 * beta(60, 40) + 0.4 * beta(9, 2)"
# Each arm is (prior, responses, patients). Then come the contrast and delta's lower bound.
CASES = {
    "mpox": ([(FLAT, 80, 104), (MPOX, 38, 52)], "difference", 0),
    "mpox, far tail": ([(FLAT, 88, 104), (MPOX, 33, 52)], "difference", 0),
    "two modes": ([(FLAT, 55, 100), (CONFLICT, 20, 50)], "difference", 0),
    "two modes, one arm": ([(CONFLICT, 20, 50)], None, 0.6),
    "three and four": ([(THREE, 7, 10), (FOUR, 5, 10)], "ratio", 1.1),
    "four and three": ([(FOUR, 6, 10), (THREE, 3, 10)], "odds_ratio", 2),
    "two and one": ([(MPOX, 20, 30), (FLAT, 22, 30)], "difference", -0.1),
    "a weight of 0": ([(FLAT, 5, 10), ("0 * beta(50, 50) + 1 * beta(2, 1)", 5, 10)], "ratio", 1),
    "an empty arm": ([(FLAT, 7, 10), (MPOX, 0, 0)], "difference", 0),
    "none respond": ([(JEFFREYS, 0, 30), (JEFFREYS, 0, 10)], "ratio", 0.8),
    "all respond": ([(JEFFREYS, 30, 30), (JEFFREYS, 10, 10)], "odds_ratio", 1),
    "all respond, one arm": ([(JEFFREYS, 10, 10)], None, 0.9),
    "none respond, spiked": ([(SPIKED, 0, 30), (SPIKED, 0, 10)], "difference", 0),
    "all respond, spiked": ([(SPIKED, 30, 30), (SPIKED, 10, 10)], "difference", 0),
    "all respond, spiked odds": ([(SPIKED, 30, 30), (SPIKED, 9, 10)], "odds_ratio", 100),
    "a vaccine's close call": ([("beta(0.700102, 1)", 26, 92)], None, 0.4118),
    "none respond, Haldane": ([(HALDANE, 0, 30), (HALDANE, 0, 10)], "difference", 0),
    "some respond, Haldane": ([(HALDANE, 3, 30), (HALDANE, 0, 10)], "ratio", 1),
    "all respond, a ratio next to 1": ([(HALDANE, 9, 9), (HALDANE, 50, 50)], "ratio", 1),
    "three patients": ([(FLAT, 2, 2), (FLAT, 0, 1)], "difference", 0),
    "large and rare": ([(FLAT, 480, 50_000), (FLAT, 500, 50_000)], "ratio", 1),
}


def set_up(arms, contrast, lower):
    priors, responses, patients = zip(*arms, strict=True)
    spec = {
        "model": {"name": "binomial", "arms": len(arms), "delta": contrast},
        "priors": dict(zip(("treatment", "control"), priors, strict=False)),
        "hypothesis": {"lower": lower},
        "analyses": {"spacing": [1]},
        "scenarios": {"any": {}},
        "success": {"thresholds": 0.9},
    }
    model = build_model(load_spec(spec))
    columns = {"arm": range(len(arms)), "count": patients, "outcome": responses}
    data = model.stan_data(Patients(model.arms, {k: np.array(v) for k, v in columns.items()}))
    return model, data, [BetaMixture(prior).given(np.array([y]), n) for prior, y, n in arms]


def sharp_probit(arms, contrast, lower, *, engine="embedded", seed=1, tolerance=1e-4):
    """The probit with its error, and the exact one."""
    model, data, updated = set_up(arms, contrast, lower)
    program, bound = Program.read(model.stan_file), to_scale(model.delta_scale, lower)

    def delta(draws):
        return to_scale(model.delta_scale, draws["delta"])

    fit = fit_until_sound(load_engine(engine, program), data, delta, draws=300, seed=seed)
    given = (engine, program, data, fit, delta, [(bound, np.inf)])
    found = marginal(*given, seed=seed, tolerance=tolerance).probit(bound, np.inf)
    return *found, -ndtri(probability_between(updated, contrast, None, lower).item())


@pytest.mark.parametrize("case", CASES)
def test_sharp_probability(engine_name, case):
    allowed = 1e-5 if len(CASES[case][0]) == 1 else 1e-4
    z, error, exact = sharp_probit(*CASES[case], engine=engine_name, tolerance=allowed)
    assert abs(z - exact) < 3 * error < 3 * allowed


def test_a_tie_is_never_told_from_one_half():
    for seed, (responses, patients) in enumerate([(41, 80), (42, 80), (1, 3), (0, 20), (9, 9)] * 4):
        arms = [(FLAT, responses, patients)] * 2
        z, error, _ = sharp_probit(arms, "difference", 0, seed=10 * seed, tolerance=0.01)
        assert abs(z) < 3 * error < 0.03


@pytest.mark.parametrize("case", CASES)
def test_posterior_probability(engine_name, case):
    arms, contrast, lower = CASES[case]
    model, data, updated = set_up(arms, contrast, lower)
    engine = load_engine(engine_name, Program.read(model.stan_file))
    fit = fit_until_sound(engine, data, lambda draws: draws["delta"], draws=16_000, seed=1)
    assert fit.problem is None

    exact = probability_between(updated, contrast, lower, None).item()
    inside = fit.delta.reshape(fit.draws.log_density.shape) > lower
    error = np.sqrt(exact * (1 - exact) / effective_size(inside))
    assert inside.mean() == approx(exact, abs=4 * error)
    for arm, (weights, _, _) in zip(model.arms, updated, strict=True):
        assert fit.draws.flat()[f"{arm}_weight"][0] == approx(weights.ravel(), rel=1e-8)
    if case.startswith("two modes"):
        rate = fit.draws.flat()[model.arms[-1]]
        low, valley, high = np.histogram(rate, [0.35, 0.45, 0.55, 0.65, 0.75])[0][[0, 2, 3]]
        assert min(low, high) > 10 * valley
