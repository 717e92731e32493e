"""The course by visits, and the repeated measures model."""

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.models import calls
from seqstan.models.repeated_measures import RepeatedMeasures
from seqstan.trial.patients import Patients
from seqstan.trial.visits import seen_visits
from tests.follow_up.designs import LOW_EFFORT, VISITS, evaluate
from tests.models.bench import Bench, both_scenarios

DROPOUT = {"accrual.dropout": 0.2, "accrual.dropout_per": 12}
COMPLETERS = [0.0841, 0.4250, 0.8503]


def test_an_interim_sees_the_visits_that_are_due():
    looks = Bench("repeated_measures").looks(100, 2)
    seen = [seen_visits(look.patients)[0].sum(axis=0).tolist() for look in looks]
    assert seen == [[180, 140, 100], [280, 240, 200], [400, 400, 400]]
    assert [look.patients.size for look in looks] == [220, 320, 400]
    assert [look.measures["time"][0] for look in looks] == [22, 32, 52]


@pytest.mark.parametrize(
    ("correlation", "information"), [(0.7, [33.00, 59.13, 100]), (0, [25, 50, 100])]
)
def test_early_visits_inform_only_through_their_correlation(correlation, information):
    bench = Bench("repeated_measures", both_scenarios(correlation=correlation))
    for look, expected in zip(bench.looks(100, 300), information, strict=True):
        error = calls.summaries(bench.model, look.patients)["standard_error"]
        assert np.mean(error**2) == pytest.approx(1 / expected, rel=0.03)


def test_futures_keep_what_was_seen_and_lose_dropouts_as_whole_trials_do():
    bench = Bench("repeated_measures", DROPOUT)
    course, parameters = bench.model.course(bench.spec, 100), bench.parameters(8)
    interims = course.run(bench.parameters(60), 60, bench.rng)[0].patients
    shares = []
    for number in range(60):
        now = interims.trial(number)
        final = course.finish(now, parameters, 8, bench.rng)
        seen, left = seen_visits(now), now["at_risk"] == 0
        assert (final["outcome"][:, :220][:, seen] == now["outcome"][seen]).all()
        assert (seen_visits(final)[:, :220][:, left] == seen[left]).all()
        shares.append(seen_visits(final)[:, 100:220].mean(axis=(0, 1)))
    assert np.mean(shares, axis=0) == pytest.approx(0.8 ** (np.array([4, 8, 12]) / 12), abs=0.012)


@pytest.mark.slow
def test_the_posterior_with_missed_visits_agrees_with_importance_sampling():
    priors = {
        "intercept": "normal(0.3, 0.6)",
        "difference": "normal(0.4, 0.5)",
        "earlier_difference": "normal(-0.2, 0.7)",
        "x_coefficient": "normal(0.1, 0.2)",
        "sd": "lognormal(0.1, 0.3)",
    }
    changes = {"priors": priors, "covariates": {"x": "normal(0, 2)"}}
    bench = Bench("repeated_measures", changes | both_scenarios(x_coefficient=0.2))
    nan = np.nan
    y = np.array([[1, 1.4, 1.9], [-1, -0.7, -1], [0.4, nan, 0.8], [nan, 1, 1.2], [0, 0.3, nan]])
    y = np.vstack([y, [[-0.5, nan, nan], [nan, nan, nan]]])
    treated, x = np.array([1, 0, 1, 0, 1, 0, 1]), np.array([1, -2, 0.5, 2, -1, 0, 3])
    trial = Patients(bench.model.arms, {"arm": 1 - treated, "x": x}).with_arrays({"outcome": y})
    draws = bench.fit(trial, draws=8000).draws.flat()

    rng, size = np.random.default_rng(2), 300_000
    pairs = rng.uniform(-1, 1, (size, 3))
    pairs = pairs[1 + 2 * pairs.prod(axis=1) - (pairs**2).sum(axis=1) > 1e-6]
    shape = pairs.shape
    sd, effect = (
        rng.lognormal(0.1, 0.3, shape),
        rng.normal([-0.2, -0.2, 0.4], [0.7, 0.7, 0.5], shape),
    )
    level, slope = rng.normal(0.3, 0.6, shape), rng.normal(0.1, 0.2, shape)
    correlation = np.column_stack([np.ones(len(pairs)), pairs])[
        :, [[0, 1, 2], [1, 0, 3], [2, 3, 0]]
    ]
    covariance, log_weight = correlation * sd[:, None] * sd[..., None], 0
    for values, arm, own in zip(y[:-1], treated, x, strict=False):
        seen = ~np.isnan(values)
        gap, part = (values - level - arm * effect - own * slope)[:, seen], covariance[:, seen]
        solved = np.linalg.solve(part[..., seen], gap[..., None])[..., 0]
        log_weight -= (np.linalg.slogdet(part[..., seen])[1] + (gap * solved).sum(axis=1)) / 2
    weight = np.exp(log_weight - log_weight.max())
    assert weight.sum() ** 2 / (weight**2).sum() > 300
    for found, prior in (
        (draws["difference"], effect),
        (draws["coefficients"][:, 0], slope),
        (draws["sd"], sd),
        (draws["correlation"][:, [0, 0, 1], [1, 2, 2]], pairs),
    ):
        gaps = (found.mean(axis=0) - np.average(prior, axis=0, weights=weight)) / found.std(axis=0)
        assert np.abs(gaps).max() < 0.15


class OtherUnseenVisits(RepeatedMeasures):
    """The trials' own patients differ wildly at the visits that the first interim has not seen."""

    shift = 0

    def simulate(self, parameters, patients, rng):
        outcome = super().simulate(parameters, patients, rng)["outcome"]
        unseen = patients.position[..., np.newaxis] > [35, 20]
        moved = unseen & (patients.position <= 50)[..., np.newaxis]
        return {"outcome": outcome + self.shift * moved * patients.in_arm("treatment")[..., None]}


@pytest.mark.slow
def test_changing_unseen_visits_changes_no_interim_probability():
    def trials(shift):
        model = OtherUnseenVisits()
        model.shift = shift
        spec = VISITS | {
            "model": {"object": model, "visits": [6, 12]},
            "accrual": {"rate": 2.5},
            "analyses": {"sizes": [20, 60]},
            "success": {"on": "predictive", "stops": "enrolment", "thresholds": 0.7},
            "failure": {"on": "predictive", "thresholds": 0.05},
            "scenarios": {"other": {"control": 0, "effect": 0.2, "sd": 1, "correlation": 0.7}},
            "simulation": {"method": "mcmc", "trials": 10, "futures": 10},
        }
        return evaluate(spec).trials

    before, after = trials(0), trials(-5)
    columns = [f"{kind}_probability" for kind in ("posterior", "predictive", "enrolled")]
    first = before["analysis"] == 1
    np.testing.assert_array_equal(before[first][columns], after[first][columns])
    assert before[first]["enrolled_probability"].between(0.11, 0.89).any()
    assert (after[~first][columns[0]] < before[~first][columns[0]]).all()


@pytest.mark.slow
def test_the_reference_design_gains_on_completers():
    result = evaluate(VISITS, {"simulation": {"trials": 20_000, **LOW_EFFORT}})
    null, alternative = (result["scenarios"][name]["success"] for name in ("null", "alternative"))
    assert null == pytest.approx([0.0020, 0.0110, 0.0285], abs=0.004)
    assert alternative == pytest.approx([0.1241, 0.4980, 0.8503], abs=0.015)
    assert (np.subtract(alternative, COMPLETERS)[:2] > [0.02, 0.05]).all()


@pytest.mark.slow
def test_predictions_are_calibrated_when_the_truth_comes_from_the_prior():
    priors = {"intercept": "normal(0, 1)", "sd": "lognormal(0, 0.2)"}
    priors |= {"difference": "normal(0.2, 0.3)", "earlier_difference": "normal(0, 0.5)"}
    truth = {
        "control": [priors["intercept"]] * 2,
        "effect": [priors["earlier_difference"], priors["difference"]],
        "sd": [priors["sd"]] * 2,
        "correlation": "uniform(-0.999, 0.999)",
    }
    spec = VISITS | {
        "model": {"name": "repeated_measures", "visits": [2, 12]},
        "priors": priors,
        "accrual": {"rate": 6, "dropout": 0.1, "dropout_per": 12},
        "analyses": {"sizes": [40, 160]},
        "scenarios": {"prior": truth},
        "success": {"on": "predictive", "stops": "enrolment", "thresholds": [0.8, 0.9]},
        "failure": {"on": "predictive", "thresholds": 0.15},
        "simulation": {"trials": 8000, **LOW_EFFORT},
    }
    trials = evaluate(spec).trials
    interim, last = (trials[trials["analysis"] == t] for t in (1, 2))
    for predicted, ending in (
        (interim["predictive_probability"], last["posterior_probability"]),
        (interim["enrolled_probability"], interim["follow_up_probability"]),
    ):
        predicted, succeeded = predicted.to_numpy(), ending.to_numpy() >= 0.9
        means, _, bins = stats.binned_statistic(predicted, [predicted, succeeded], bins=5)
        # Three Monte Carlo errors, and 0.015 for the surrogate at a quarter of its training.
        errors = np.sqrt(means[0] * (1 - means[0]) / np.bincount(bins)[1:])
        assert (np.abs(means[0] - means[1]) < 3 * errors + 0.015).all(), means


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.visits": [8, 4]}, "in increasing order"),
        ({"scenarios.null.effect": [0, 0]}, r"null\.effect.*give 3 values"),
        ({"scenarios.null.correlation": -0.6}, "above -0.5 and below 1"),
        ({"scenarios.null.correlation": [0.5, 0.5, 0.5]}, "3 lists of 3"),
        ({"scenarios.null.correlation": [[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]}, "definite"),
        ({"scenarios.null.correlation": [[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]]}, "symmetric"),
        ({"scenarios.null.correlation": [[1, 0.5], [0.5]]}, "lists of one length"),
        ({"scenarios.null.sd": [[1], [1], [1]]}, "cannot be nested"),
        ({"accrual.delay": 12}, "visits say how long"),
    ],
)
def test_a_mistaken_spec_is_named(changes, message):
    with pytest.raises(seqstan.InputError, match=message):
        evaluate(VISITS, changes)
