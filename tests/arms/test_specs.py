"""What a spec of several arms may not say, and how patients are allocated."""

import shutil
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import binom

import seqstan
from seqstan.engines.choice import load_engine
from seqstan.errors import InputError
from seqstan.models.binomial import Binomial
from seqstan.simulation.job import Job
from seqstan.simulation.study import prepare_study
from seqstan.simulation.trial_tasks import Trial, trial_data
from seqstan.spec.analyses import Adaptive
from seqstan.spec.loading import read_values
from seqstan.trial.allocation import Allocation
from seqstan.trial.steering import Steering, adaptive_shares
from tests.arms.designs import ADAPTIVE, MAMS, OWN_BASKET, QUICK, QUIET, by_arm, evaluate

BASKET = OWN_BASKET


@pytest.mark.parametrize(
    ("spec", "overrides", "message"),
    [
        (MAMS, {"model.arms": 4}, "name the arms"),
        (MAMS, {"model.arms": list("abcdefghijk")}, "2 to 10 arms"),
        (MAMS, {"model.arms": ["Low", "low"]}, "a name of its own"),
        (MAMS, {"model.arms": ["total", "control"]}, "another meaning"),
        (
            MAMS,
            {"model": {"name": "beta_quantile", "arms": ["a", "control"]}},
            "takes no named arms",
        ),
        (MAMS, {"model": {"name": "linear", "arms": ["a", "placebo"]}}, 'Name that one "control"'),
        (MAMS, {"model.arms": 2, "success.stops": "arm"}, "this is for several arms"),
        (MAMS, {"analyses.allocation": "2:1"}, "in the order low:middle:high:control"),
        (MAMS, {"analyses.allocation": "1:0:1:1"}, "would get no patients"),
        (MAMS, {"scenarios.null.middle": None}, "null.middle: this is required"),
        (MAMS, {"scenarios.null": by_arm(1, 1, 1, 0)}, "every arm is inside H1"),
        (MAMS, {"search.power_of": "hihg"}, "Did you mean 'high'"),
        (MAMS, {"search.power_of": "high", "scenarios.alternative.high": 0}, "high is not inside"),
        (MAMS, {"analyses.adaptive": {}, "failure.on": "predictive"}, "of another trial"),
        (MAMS, {"analyses.adaptive": {"least": 0.25, "control": 0.4}}, "at most 0.2"),
        (ADAPTIVE, {"analyses.dropped_places": "lost"}, "shares every place"),
        (ADAPTIVE, {"analyses.adaptive.control": 0.3}, 'an arm named "control"'),
        (ADAPTIVE, {"success.stops": "arm"}, "only one arm can be the best"),
        (ADAPTIVE, {"analyses.adaptive": None, "failure.on": "predictive"}, "this very rule"),
        (ADAPTIVE, {"hypothesis.lower": 0.2}, "not both"),
        (ADAPTIVE, {"scenarios.alternative.b": 0.45}, "no arm is the highest"),
    ],
)
def test_a_refusal_gives_its_reason(spec, overrides, message):
    with pytest.raises(InputError, match=message):
        prepare_study(spec, overrides)


def test_a_comparator_under_another_name_is_warned_of():
    arms = ["drug", "placebo"]
    overrides = {"model.arms": arms, "scenarios": {"null": by_arm(0, 0, arms=arms)}}
    assert "No arm is named" in prepare_study(MAMS, overrides).warnings[0]


@pytest.mark.parametrize("typed", ["2.5 mg", '"2.5 mg"'])
def test_a_dose_with_a_full_stop_can_name_an_arm(typed):
    arms = ["5 mg", "2.5 mg", "control"]
    spec = {
        **MAMS,
        "model": MAMS["model"] | {"arms": arms},
        "scenarios": {"s": by_arm(0.1, 0.2, 0, arms=arms)},
    }
    values = read_values(spec, {f"scenarios.s.{typed}": 0.3, "scenarios.s.5 mg": 0.4})
    assert values["scenarios"]["s"] == by_arm(0.4, 0.3, 0, arms=arms)
    assert list(prepare_study(values, None).model.arms) == arms


def test_your_own_delta_needs_an_entry_for_each_comparison():
    renamed = {"model.arms": ["lung", "colon", "breast", "control"], "success.under": ["null"]}
    scenarios = {"null": by_arm(*[0.15] * 4, arms=renamed["model.arms"])}
    with pytest.raises(InputError, match="an entry for each of lung, colon, breast, in that order"):
        prepare_study(BASKET, renamed | {"scenarios": scenarios})


@pytest.mark.slow
def test_check_passes_a_users_basket_model_and_recovers_each_arm():
    found = seqstan.check(BASKET, replicates=50, **QUIET)
    assert found.passed
    assert [each.arm for each in found.recovery] == ["lung", "colon", "breast", "ovary"] * 2
    assert [each.truth for each in found.recovery] == pytest.approx([0.15] * 4 + [0.35] * 4)


@pytest.mark.slow
def test_check_finds_two_later_arms_swapped(tmp_path):
    folder = shutil.copytree(BASKET.parent, tmp_path / "basket")
    model = folder / "basket.py"
    model.write_text(model.read_text().replace('["outcome"],', '["outcome"][[0, 1, 3, 2]],'))
    found = seqstan.check(folder / "basket.toml", replicates=50, **QUIET)
    assert any("delta[3]" in problem or "delta[4]" in problem for problem in found.problems)


@pytest.mark.slow
def test_arms_that_are_fitted_together_go_on_when_they_tie_with_the_control():
    """These arms share no parameter, but seqstan cannot know that of a subclass."""

    class Mine(Binomial):
        pass

    overrides = {
        "model": {"object": Mine, "arms": MAMS["model"]["arms"]},
        "scenarios": {"null": by_arm(*[0.4] * 4)},
        "analyses.sizes": [160, 200],
    }
    low = evaluate(MAMS, QUICK | overrides)["scenarios"]["null"]["arms"]["low"]
    # Nearly a tenth of the arms tie with the control, and all of those should go on.
    tied = np.sum(binom.pmf(range(41), 40, 0.4) ** 2)
    assert abs(low["failure"][0] - (1 - tied) / 2) < 3 * low["failure_se"][0] < 0.25


def test_no_arm_ever_loses_a_patient_to_rounding():
    shares = tuple(Fraction(part, 7) for part in (1, 1, 2, 3))
    planned = Allocation(tuple("abcd"), tuple(range(2, 40)), (shares,) * 38, True).planned()
    assert (np.diff(planned, axis=0) >= 0).all()
    assert planned.sum(axis=1).tolist() == list(range(2, 40))
    assert np.abs(planned - np.outer(range(2, 40), np.array(shares, float))).max() < 1


def test_blocked_shares_are_exact_on_average_and_spread_evenly():
    shares, rng = np.array([0.15, 0, 0.22, 0.63]), np.random.default_rng(0)
    steering = Steering(np.tile(shares, (1, 4000, 1)), "adaptive", blocked=True)
    arms = steering.sequence(1, np.zeros((4000, 50), int), (), rng)
    so_far = (arms[..., np.newaxis] == np.arange(4)).cumsum(axis=1)
    assert so_far[:, -1].mean(axis=0) == pytest.approx(50 * shares, abs=4 * 0.5 / 4000**0.5)
    assert np.abs(so_far - np.outer(range(1, 51), shares)).max() < 2.5


def test_raising_one_arm_to_the_least_share_can_push_another_below_it():

    best, rule = ndtri([[0.01, 0.21, 0.78, np.nan]]), Adaptive(least=0.2)
    found = adaptive_shares(best, np.array([[True, True, True, False]]), rule, None)
    assert found[0] == pytest.approx([0.2, 0.2, 0.6, 0])


@pytest.mark.parametrize("arms", [["a", "b", "c"], ["a", "b", "control"]])
def test_the_embedded_engine_compiles_the_whole_binomial_program(arms):
    """It would otherwise interpret the generated quantities, a hundred times more slowly."""
    study = prepare_study(
        ADAPTIVE, {"model.arms": arms, "scenarios": {"s": by_arm(0.2, 0.3, 0.4, arms=arms)}}
    )
    job = Job(study.spec, study.model, study.program, "embedded", 150)
    data = study.model.stan_data(trial_data(job, Trial("s", 0, 0)))
    assert load_engine("embedded", study.program).density(data).notes == ""
