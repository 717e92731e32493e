"""`check` on the model of `init custom`, with faults planted in it."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtri

import seqstan
from seqstan.checking import agreement, verdict
from seqstan.checking.replicates import Replicate
from seqstan.errors import InputError, SeqstanError
from tests.user_models.workshop import Workshop

PRIORS = "  control ~ normal(0, 10);\n  effect ~ normal(0, 10);\n"
RATIO = 'return parameters["control"] / parameters["effect"]'
NO_PREDICTIVE = {"failure": None}


@pytest.fixture
def shop(tmp_path):
    return Workshop(tmp_path)


def checked(shop, overrides=None, replicates=50):
    return seqstan.check(shop.spec, overrides, n=30, replicates=replicates, jobs=1, progress=False)


def found(result):
    assert not result.passed
    return "\n".join(result.problems)


def swap_arms(shop):
    shop.edit(shop.python, '* patients.in_arm("treatment")', '* patients.in_arm("control")')


def test_a_sound_model_passes_whatever_its_prior_does_to_estimates(shop):
    shop.edit(shop.stan, "effect ~ normal(0, 10)", "effect ~ normal(0, 0.2)")
    result = checked(shop)
    assert result.passed and "Passed" in str(result)
    assert "lies below the truth" in result.warnings[0]
    for experiment in json.loads(json.dumps(result.to_dict()))["experiments"]:
        assert experiment["replicates"] == 50
        assert [t["quantity"] for t in experiment["tests"]] == [
            "control",
            "effect",
            "sigma",
            "delta",
        ]


@pytest.mark.parametrize("priors", [PRIORS, ""], ids=["symmetric", "improper"])
def test_swapped_arms(shop, priors):
    shop.edit(shop.stan, PRIORS, priors)
    swap_arms(shop)
    result = checked(shop)
    assert (result.experiments[0].skipped is None) == bool(priors)
    assert "Calibration from" in found(result) and "Are the arms swapped" in found(result)


@pytest.mark.slow
def test_a_variance_for_a_scale_even_where_the_scenarios_hide_it(shop):
    shop.edit(shop.stan, PRIORS, "")
    shop.edit(shop.stan, "treated, sigma)", "treated, square(sigma))")
    unit = {f"scenarios.{name}.sigma": 1.0 for name in ("null", "alternative")}
    assert "the posterior of sigma" in found(checked(shop, unit, replicates=200))


def test_a_delta_that_python_and_stan_define_differently(shop):
    shop.edit(shop.stan, "delta = effect", "delta = effect / sigma")
    assert "from the prior: the posterior of delta" in found(checked(shop))


def test_a_reversed_delta_that_leaves_every_rank_uniform(shop):
    shop.edit(shop.python, "def delta", "def unused")
    shop.edit(shop.stan, "delta = effect", "delta = -effect")
    result = checked(shop, {"scenarios.null.delta": 0, "scenarios.alternative.delta": 0.6})
    assert "Calibration from" not in found(result)
    assert "falls as the true delta rises" in found(result)


def test_a_program_that_ignores_the_data(shop):
    shop.edit(shop.stan, "outcome ~", "// outcome ~")
    assert "the same whatever the data" in found(checked(shop))


def test_a_ratio_whose_posterior_has_no_mean_passes(shop):
    shop.edit(shop.stan, "delta = effect", "delta = control / effect")
    shop.edit(shop.python, 'return parameters["effect"]', RATIO)
    scenarios = {
        name: {"control": 5, "effect": effect, "sigma": 1}
        for name, effect in (("null", 0.2), ("alternative", 0.45))
    }
    result = checked(shop, {"scenarios": scenarios, "hypothesis": {"upper": 25}})
    assert result.passed, str(result)


def test_a_sound_ratios_estimates_may_fall_as_it_rises():
    """Exact posteriors of 1 / mean, from one standard normal observation."""
    rng, scores = np.random.default_rng(0), ndtri((np.arange(660) + 0.5) / 660)

    def fits(mean):
        draws = np.sort(1 / (rng.normal(mean, 1, (1000, 1)) + scores))[:, 10::20, np.newaxis]
        return [Replicate({}, np.array([1 / mean]), quantiles, 660) for quantiles in draws]

    large, small = fits(0.2), fits(2)
    assert np.mean([r.estimate for r in large]) < np.mean([r.estimate for r in small]) - 0.2
    assert verdict._reversed([large, small], 0) is None


def test_sample_prior_must_be_the_prior_that_stan_has(shop):
    shop.edit(shop.stan, "effect ~ normal(0, 10)", "effect ~ normal(0, 0.1)")
    draws = "{key: rng.lognormal(0, 1, size) for key in ('control', 'effect', 'sigma')}"
    method = f"def sample_prior(self, size, rng):\n        return {draws}\n\n    "
    shop.edit(shop.python, "def delta", method + "def delta")
    assert "from the prior: the posterior of effect lies below" in found(checked(shop))


@pytest.mark.slow
def test_without_stans_names_only_recovery_is_left(shop):
    shop.edit(shop.stan, "sigma", "noise")
    with pytest.raises(InputError, match="given only: control, effect, noise"):
        checked(shop)
    result = checked(shop, NO_PREDICTIVE)
    assert result.passed
    assert [bool(e.skipped) for e in result.experiments] == [True, True, False, False]
    swap_arms(shop)
    assert "Recovery at scenarios.alternative" in found(checked(shop, NO_PREDICTIVE))


@pytest.mark.slow
def test_an_effect_drawn_afresh_for_each_future_spoils_only_predictions(shop):
    shop.edit(shop.python, 'parameters["control"]', "rng.normal(0, 10)")
    without = {f"scenarios.{name}.control": None for name in ("null", "alternative")}
    assert "continued ones do not" in found(checked(shop, without))
    result = checked(shop, without | NO_PREDICTIVE)
    assert result.passed and "Do not rely" in result.warnings[0]


def test_a_program_that_stan_cannot_fit(shop):
    shop.edit(shop.stan, "treated, sigma)", "treated, -sigma)")
    with pytest.raises(SeqstanError, match=r"cannot fit custom\.stan.*Scale parameter"):
        checked(shop)


def test_a_slow_check_says_how_long_it_will_take_after_a_few_fits(shop, monkeypatch, capsys):
    fitted, fit = [], agreement.replicate

    def slowly(job, case):
        if len(fitted) == 6:
            raise KeyboardInterrupt
        fitted.append(case)
        return fit(job, case)

    monkeypatch.setattr(agreement, "replicate", slowly)
    monkeypatch.setattr(agreement, "time", SimpleNamespace(perf_counter=lambda: 2.0 * len(fitted)))
    with pytest.raises(KeyboardInterrupt):
        seqstan.check(shop.spec, n=30, replicates=50, jobs=1)
    said = capsys.readouterr().err
    assert said.startswith("Fitting a first trial")
    assert "up to 150 fits of about 2 s each, so it should take roughly 5 min." in said
