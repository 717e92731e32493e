"""A real trial's posterior, from `analyze`, against sums over a grid."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri, softmax

import seqstan
from seqstan.models import calls
from seqstan.models.base import Model, Quadrature
from seqstan.models.basket import Basket
from seqstan.models.shared.comparisons import Question
from seqstan.simulation.features import from_tallies
from seqstan.simulation.fit_tasks import Fitted, Observed, Request
from seqstan.simulation.job import Job
from seqstan.simulation.study import prepare_study
from tests.doses import plain
from tests.doses.plain import ARMS, BASKET_SIZES, BASKETS, EMAX, EXNEX, QUIET, SIZES
from tests.interim.trials import design_of

GRID_ERROR = 2e-4
ONE_GROUP = plain.Borrowing(((0.6, (-1.0, 1.5), 0.5),), [(-1.3863, 2.5)] * 3 + [(0.0, 1.0)])
BORROWINGS = {
    "hierarchical": ({"model.borrowing": "hierarchical"}, plain.Borrowing()),
    "exnex": ({}, plain.TWO_GROUPS),
    "one group, and a basket with its own prior": (
        {
            "model.weights": [0.6, 0.4],
            "priors": {
                "mean": "normal(-1, 1.5)",
                "between": "normal(0, 0.5)",
                "b4": "normal(0, 1)",
            },
        },
        ONE_GROUP,
    ),
}


def assert_agrees(found, errors, right):
    assert np.all(np.abs(np.subtract(found, right)) < 4 * np.array(errors) + GRID_ERROR)


def assert_probabilities(analysis, right):
    arms = [arm for arm in analysis["arms"].values() if arm["decision"]]
    keys = "posterior_probability", "posterior_probability_se"
    assert_agrees(*([arm[key] for arm in arms] for key in keys), right)


def assert_means(analysis, right):
    criteria = [a["success"]["criteria"][1] for a in analysis["arms"].values() if a["decision"]]
    assert_agrees(*([each[key] for each in criteria] for key in ("mean", "mean_se")), right)


def assert_roles(analysis, right):
    for role, chances in right.items():
        found = (list(analysis[key][role].values()) for key in ("selected", "selected_se"))
        assert_agrees(*found, chances[:-1])


def test_the_sums_give_the_published_exnex_posterior():
    responses, *published = plain.EXNEX_POSTERIOR
    found = plain.basket_posterior(responses, BASKET_SIZES, 0.1, plain.TWO_GROUPS)
    assert found[:, 0] == pytest.approx(np.array(published), abs=GRID_ERROR)


def fitted(overrides, responses, basket):
    study = prepare_study(EXNEX, overrides)
    job = Job(study.spec, study.model, study.program, study.engine, 60)
    patients = from_tallies(job, np.array([*responses, *BASKET_SIZES]))
    request = Request(Observed(patients, None), 1, 300, 0.01)
    return Fitted(job, request._replace(question=Question(basket)), patients).summary()


@pytest.mark.parametrize("is_summed", [True, False], ids=["quadrature", "Stan alone"])
@pytest.mark.parametrize("name", BORROWINGS)
def test_a_baskets_probability_and_mean(name, is_summed, monkeypatch):
    if not is_summed:
        monkeypatch.setattr(Basket, "_quadrature", Model._quadrature)
    (overrides, prior), responses = BORROWINGS[name], [[2, 5, 1, 4], [0, 9, 3, 0]]
    chances, means = plain.basket_posterior(responses, BASKET_SIZES, 0.1, prior)
    for row, basket in product(range(2), (0, 3)):
        found = fitted(overrides, responses[row], basket)
        error = found.error[0] * stats.norm.pdf(found.z[0])
        assert_agrees(ndtr(found.z[0]), error, chances[row, basket])
        assert_agrees(*found.means["delta"], means[row, basket])
        assert (found.error[0] < 0.001) == is_summed


def test_a_quadrature_that_stan_contradicts_is_set_aside(monkeypatch):
    wrong = Quadrature({("delta", 0.1): (0.5, 1e-4)}, (0.2, 1e-5))
    monkeypatch.setattr(Basket, "_quadrature", lambda *_: wrong)
    responses, chances, _ = plain.EXNEX_POSTERIOR
    found = fitted({}, responses, 0)
    assert_agrees(found.z[0], found.error[0], ndtri(chances[0]))


def test_a_real_basket_is_decided_where_its_mean_all_but_meets_the_bound():
    responses = [1, 3, 2, 4]
    data = plain.patients_with(BASKETS, responses, BASKET_SIZES)
    found = seqstan.analyze(design_of(EXNEX), data, **QUIET)
    chances, means = plain.basket_posterior(responses, BASKET_SIZES, 0.1, plain.TWO_GROUPS)[:, 0]
    assert 0.2 < means[2] < 0.2003 and not found["too_close_to_call"]
    assert_probabilities(found, chances)
    assert_means(found, means)
    goes_on = (chances >= [0.9, 0.9, 0.8, 0.8]) & (means > 0.2)
    assert [arm["decision"] == "success" for arm in found["arms"].values()] == goes_on.tolist()
    assert "\nBasket  Patients" in str(found) and "\nArm " not in str(found)


@pytest.mark.parametrize("name", BORROWINGS)
def test_the_baskets_own_approximation_leaves_the_surrogate_little_to_learn(name):
    overrides, prior = BORROWINGS[name]
    responses = np.random.default_rng(1).binomial(BASKET_SIZES, [0.1, 0.25, 0.1, 0.35], (30, 4))
    study = prepare_study(EXNEX, overrides)
    patients = from_tallies(study, np.hstack([responses, np.tile(BASKET_SIZES, (30, 1))]))
    found = calls.summaries(study.model, patients)["delta > 0.1"]
    right = ndtri(plain.basket_posterior(responses, BASKET_SIZES, 0.1, prior)[0])
    assert np.abs(found - right)[np.abs(right) < 2.5].max() < 0.05


@pytest.mark.slow
def test_an_emax_curve_with_a_mixture_for_its_control():
    responses, points = [9, 12, 13, 15, 4], plain.emax_points(50, 400, 120)
    found = seqstan.analyze(design_of(EMAX), plain.patients_with(ARMS, responses, SIZES), **QUIET)
    weights, deltas = points.weights(responses, SIZES)[0], points.deltas
    assert_probabilities(found, weights @ (deltas > 0))
    roles = plain.roles_of(deltas, plain.RELEVANT)
    assert_roles(found, {role: weights @ marks for role, marks in roles.items()})
    curve = found["curve"]
    top = curve["doses"].index(300)
    rates = 1 / (1 + np.exp(-points.levels[:, 3]))
    below = [weights @ (rates < curve[key][top]) for key in ("lower", "median", "upper")]
    shares = np.array([0.025, 0.5, 0.975])
    assert_agrees(below, np.sqrt(shares * (1 - shares) / found["diagnostics"]["ess"]), shares)


@pytest.mark.parametrize("curve", ["sigmoid", "smooth"])
def test_a_normal_outcome_where_lower_is_better_and_the_arms_are_in_no_order(curve):
    doses, averages, sizes = [5, 20, 80], np.array([9.5, 7.8, 8.3, 10]), np.array([14, 12, 16, 20])
    priors = {"emax": "normal(0, 4)", "ed50": "lognormal(3, 1)", "hill": "lognormal(0.5, 0.5)"}
    shapes = plain.sigmoids(doses, 4, (3, 1), (0.5, 0.5))
    if curve == "smooth":  # by default the steps' scale is half the outcome's sd
        priors, shapes = {}, plain.walks(3, 1.5)
    arms, order = np.array(["low", "middle", "high", "control"]), [2, 3, 0, 1]
    model = {
        "name": "dose_response",
        "outcome": "normal",
        "curve": curve,
        "sd": 3,
        "relevant": -1.5,
    }
    spec = {
        "model": model | {"arms": arms[order].tolist(), "doses": [80, 0, 5, 20]},
        "priors": priors,
        "hypothesis": {"upper": -0.5},
        "analyses": {"sizes": [62]},
        "scenarios": {"null": dict.fromkeys(arms[:3].tolist(), 9.5) | {"control": 10}},
        "success": {"thresholds": [0.9], "and": [{"on": "mean", "upper": -1.2}]},
    }
    data = pd.DataFrame({"arm": arms.repeat(sizes), "outcome": averages.repeat(sizes)})
    data["outcome"] += np.resize([-3, 3], len(data))
    found = seqstan.analyze(design_of(spec), data, **QUIET)
    log_weights, means, spreads = posterior = plain.normal_curve(shapes, averages, sizes, 3)
    above, expected = (values[0, [2, 0, 1]] for values in plain.chances_above(-0.5, *posterior))
    assert_probabilities(found, 1 - above)
    assert_means(found, expected)

    rng = np.random.default_rng(1)
    shape = rng.choice(len(spreads), 400_000, p=softmax(log_weights[0]))
    values, vectors = np.linalg.eigh(spreads)
    roots = vectors * np.sqrt(values * (values > 1e-9))[:, np.newaxis]
    effects = means[0, shape] + np.einsum("sde,se->sd", roots[shape], rng.normal(size=(400_000, 3)))
    roles = plain.roles_of(-effects, 1.5)
    if curve == "sigmoid":  # on a steep one's plateau, these draws' rounding would pick the best
        del roles["best"]
    assert_roles(found, {k: marks.mean(axis=0)[[2, 0, 1, 3]] for k, marks in roles.items()})
