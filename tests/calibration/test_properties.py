import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqstan.arrays import distinct_keys
from seqstan.calibration.extrapolation import Extrapolation, _order
from seqstan.calibration.policy import Policy, Rule
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Trials
from tests.calibration.brownian import brownian, chances

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@st.composite
def a_rule(draw, length, succeeds):
    on = np.array(draw(st.lists(st.booleans(), min_size=length, max_size=length)))
    on[-1] |= succeeds or not on.any()
    predictive = draw(st.booleans()) and (length > 1 or not succeeds)
    overall = draw(st.sampled_from([0.01, 0.025, 0.1, 0.2]))
    shares = np.sort(draw(st.lists(st.floats(0, 1), min_size=length, max_size=length)))
    if draw(st.booleans()):
        shares[-1] = 1
        return Rule(predictive, budget=np.where(on, overall * shares, np.nan))
    tails = np.where(on, 0.002 + 0.1 * shares, np.nan)
    scaled = draw(st.booleans())
    return Rule(predictive, 1 - tails if succeeds else tails, overall=overall if scaled else None)


@st.composite
def a_design(draw):
    analyses = draw(st.integers(1, 6))
    failure = draw(st.none() | a_rule(analyses - 1, False)) if analyses > 1 else None
    rules = Policy(draw(a_rule(analyses, True)), failure, bool(failure) and draw(st.booleans()))
    trials, seed = draw(st.sampled_from([300, 2000])), draw(st.integers(0, 1000))
    step = draw(st.sampled_from([None, 0.1, 0.7]))
    null = brownian(0.0, analyses, trials, seed, step)
    alternative = brownian(draw(st.floats(0.5, 8)), analyses, trials, seed + 1, step)
    return rules, null, alternative


@seeded
@given(a_design())
def test_calibrated_designs_keep_every_budget_and_account_for_every_trial(design):
    rules, null, alternative = design
    thresholds = calibrate(rules, {"null": null, "alternative": alternative})
    for trials in (null, alternative):
        stops = chances(trials, rules, thresholds)
        assert (np.diff(stops.success) >= 0).all() and (np.diff(stops.failure) >= 0).all()
        assert abs(stops.success[-1] + stops.failure[-1] - 1) < 1e-12
        assert not np.diff(stops.success, prepend=0)[~rules.success.active].any()
    assert np.isnan(thresholds.success[~rules.success.active]).all()
    spent = chances(null, rules, thresholds, obey_failure=rules.binding).success
    assert not (spent > rules.success.targets + 1e-12).any()
    if rules.failure:
        failed = chances(alternative, rules, thresholds).failure[:-1]
        assert not (failed > rules.failure.targets + 1e-12).any()
        assert not np.diff(failed, prepend=0)[~rules.failure.active].any()


@seeded
@given(st.integers(0, 1000), st.sampled_from([0.2, 0.5, 1.0]))
def test_a_threshold_keeps_clear_of_attainable_values(seed, step):
    null, alternative = brownian(0.0, 3, 4000, seed, step), brownian(3.0, 3, 4000, seed + 1, step)
    rules = Policy(Rule(False, budget=np.array([0.005, 0.015, 0.05])))
    logits = calibrate(rules, {"null": null, "alternative": alternative}).logits("success")[
        :, np.newaxis
    ]
    # Neighbouring values lie at least 1.6 steps apart in logits.
    assert (
        np.abs(
            np.hstack(
                [null.posteriors["posterior"][:, 0], alternative.posteriors["posterior"][:, 0]]
            )
            - logits
        ).min()
        > 0.4 * step
    )


@seeded
@given(st.integers(0, 1000), st.sampled_from([None, 0.5]), st.booleans())
def test_extrapolation_returns_each_anchor_at_that_anchor(seed, step, design_prior):
    effect = np.random.default_rng(seed).uniform(0.1, 0.3, (2, 500)) if design_prior else [0.2] * 2
    a = brownian(effect[0] * 100**0.5, 3, 500, seed, step)
    b = brownian(effect[1] * 250**0.5, 3, 500, seed + 1, step)
    lines = Extrapolation(100, a, 250, b, final=3.0)
    np.testing.assert_array_equal(
        lines.at(100).posteriors["posterior"][:, 0], a.posteriors["posterior"][:, 0]
    )
    np.testing.assert_array_equal(lines.at(100).of("predictive", 3.0), a.of("predictive", 3.0))
    np.testing.assert_array_equal(
        np.sort(lines.at(250).posteriors["posterior"][:, 0]),
        np.sort(b.posteriors["posterior"][:, 0]),
    )
    np.testing.assert_array_equal(
        np.sort(lines.at(250).of("predictive", 3.0)), np.sort(b.of("predictive", 3.0))
    )


def test_the_quick_order_is_a_stable_argsort():
    values = np.random.default_rng(0).normal(size=2000).round(1).astype(np.float32)
    values[:4] = -0.0, 0.0, np.inf, -np.inf
    np.testing.assert_array_equal(_order(values), np.argsort(values, kind="stable"))


@seeded
@given(st.lists(st.integers(0, 12) | st.integers(0, 2**64 - 1), max_size=40))
def test_distinct_keys_come_in_order_of_appearance(keys):
    distinct, first, numbers = distinct_keys(np.array(keys, np.uint64))
    assert distinct.tolist() == list(dict.fromkeys(keys))
    assert first.tolist() == [keys.index(key) for key in dict.fromkeys(keys)]
    assert distinct[numbers].tolist() == keys


@pytest.mark.parametrize(
    ("rule", "logit", "expected"),
    [("success", -20, 0.0001), ("failure", 20, 0.9999), ("failure", -20, np.nan)],
)
def test_a_predictive_threshold_of_several_arms_keeps_off_foregone_conclusions(
    rule, logit, expected
):
    success = Rule(True, budget=np.array([0.1, 0.2]))
    failure = Rule(True, budget=np.array([0.1]))
    if rule == "failure":
        success = Rule(False, np.array([np.nan, 0.9]))
    policy = Policy(success, failure if rule == "failure" else None, comparisons=("a", "b", "c"))
    logits = np.random.default_rng(0).normal(logit, 1, (2, 3, 1000)).astype(np.float32)
    trials = Trials(
        {"posterior": logits},
        np.zeros((3, 1)),
        lambda final: {"predictive": logits[:1]},
        effective=np.full((3, 1), rule == "failure"),
    )
    found = calibrate(policy, {"null": trials, "alternative": trials})
    np.testing.assert_equal(found.of(rule)[0], expected)
