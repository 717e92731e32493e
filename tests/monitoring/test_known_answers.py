"""Thresholds and estimates of trials that are off their plan, against integration."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

from seqstan.surrogate.posterior import Surrogate
from tests.interim.trials import analyze, counts, design_of
from tests.monitoring import exact
from tests.monitoring.trials import (
    FUTILITY,
    KNOWN_SD,
    figures_of,
    monitored,
    normal,
    planned,
    spent_at,
    survival,
    z_of,
)

pytestmark = pytest.mark.usefixtures("light")
TRIALS = 40_000
QUICK = {"simulation.trials": TRIALS, "simulation.training": 0.1}
ONE_ARM = {
    "model": {"name": "binomial", "arms": 1},
    "hypothesis": {"lower": 0.2},
    "analyses": {"sizes": [20, 40]},
    "scenarios": {"null": {"treatment": 0.2}, "alternative": {"treatment": 0.45}},
    "success": {"alpha": 0.025, "spending": "pocock"},
}


def within_sampling(found, expected):
    return np.all(np.abs(np.subtract(found, expected)) <= 4 * np.sqrt(np.divide(expected, TRIALS)))


def agrees(analysis, expected):
    values, errors = figures_of(analysis)
    return np.all(np.abs(values - expected) <= 4 * errors)


@pytest.mark.slow
def test_a_late_trial_spends_by_its_function_and_is_estimated_stagewise(tmp_path):
    sizes, design = [120, 230, 330], planned(KNOWN_SD | FUTILITY, QUICK)
    *interims, last = found = monitored(design, tmp_path, *map(normal, sizes, [0.2, 0.25, 0.26]))
    z, low = list(map(z_of, found)), [z_of(each, "failure") for each in interims]
    assert [each.decision for each in found] == ["continue", "continue", "success"]
    assert [each.success["spent"] for each in found] == pytest.approx(list(map(spent_at, sizes)))
    assert within_sampling(exact.success_by(sizes, z), list(map(spent_at, sizes)))
    # Failure is success in a mirror.
    failed = exact.success_by(sizes[:2], -np.array(low), -0.38525, [-each for each in z[:2]])
    assert within_sampling(failed, [exact.obrien_fleming(0.1, n / 300) for n in sizes[:2]])
    assert last.success["planned_threshold"] == design["success"]["thresholds"][2]
    used = [stage["rules"]["success"]["threshold"] for stage in last.trial["schedule"]]
    assert used == [each.success["threshold"] for each in found]
    assert agrees(last, exact.stagewise(sizes, z[:2], 0.26)) and interims[1].adjusted is None
    for each, own in zip(found, z, strict=True):
        reach = own * 2 / each.n**0.5 * np.array([-1, 1])
        errors = 4 * np.array(each.trial["repeated_interval_se"])
        assert (np.abs(each.repeated_interval - (each.delta["median"] + reach)) < errors).all()


def test_counts_have_their_exact_limits_and_thresholds_that_ignore_outcomes(tmp_path):
    design = planned(ONE_ARM, QUICK, {"success": [0.99, 0.98]})
    first, last = monitored(design, tmp_path, counts(treatment=(7, 24)), counts(treatment=(17, 43)))
    stops, needs = (
        next(r for r in range(each.n) if stats.beta.sf(0.2, r + 1, each.n - r + 1) >= limit)
        for each, limit in ((first, first.success["threshold"]), (last, last.success["threshold"]))
    )

    def chance(responses, rate):
        return exact.one_arm_chance([24, 43], stops, responses, rate)

    def rate_at(level, *responses):
        return optimize.brentq(lambda p: np.mean([chance(r, p) for r in responses]) - level, 0, 1)

    assert chance(needs, 0.2) <= 0.025 < chance(needs - 1, 0.2)
    limits = rate_at(0.025, 17), rate_at(0.975, 18)
    assert agrees(last, [chance(17, 0.2), rate_at(0.5, 17, 18), *limits])

    # Every patient responds, and another seed is tried.
    seed = {"simulation.seed": 9}
    other = analyze(design, counts(treatment=(24, 24)), seed, trial=tmp_path / "other")
    assert other.success["threshold"] == first.success["threshold"]
    (low, high), error = other.adjusted["interval"], other.adjusted["interval_se"][0]
    assert low == pytest.approx(0.025 ** (1 / 24), abs=4 * error) and high is None
    assert other.adjusted["p_value_is_limit"] and "not known" in str(other)


def test_planned_thresholds_stay_and_show_the_error_that_they_now_have(tmp_path):
    design = planned(
        ONE_ARM | {"hypothesis": {"lower": 0.2, "upper": 0.99}}, QUICK, {"success": [0.97, 0.97]}
    )
    analyze(design, counts(treatment=(6, 26)), trial=tmp_path, planned_thresholds=True)
    last = analyze(design, counts(treatment=(10, 46)), trial=tmp_path)
    stops, needs = (
        next(r for r in range(n) if stats.beta.sf(0.2, r + 1, n - r + 1) >= 0.97) for n in (26, 46)
    )
    error = exact.one_arm_chance([26, 46], stops, needs, 0.2)
    assert last.success["threshold"] == 0.97 and within_sampling(last.success["spent"], error)
    assert error > 0.04 and "above the design's 0.025" in last.warnings[0]
    assert last.adjusted is None and "since the hypothesis has two bounds" in str(last)


@pytest.mark.slow
def test_stans_own_fits_correct_a_biased_surrogate(tmp_path, monkeypatch):
    call = Surrogate.__call__
    monkeypatch.setattr(Surrogate, "__call__", lambda self, rows: call(self, rows) - 0.3)
    single = {"analyses.sizes": [100], "simulation.trials": TRIALS, "simulation.training": 0.3}
    design = planned(KNOWN_SD, single, {"success": [0.975]})
    found = analyze(design, normal(120, 0.45), trial=tmp_path)
    # Uncorrected, the error would be 0.048, and the limits 0.055 too high.
    error = found.trial["type_one_error_se"]
    assert error < 0.004 and ndtr(-z_of(found)) == pytest.approx(0.025, abs=4 * error)
    assert figures_of(found)[1][1] < 0.055 / 3 and agrees(found, exact.stagewise([120], [], 0.45))


@pytest.mark.slow
def test_a_margin_and_an_sd_unlike_the_designs_leave_the_t_interval(tmp_path):
    scenarios = {"null": {"control": 0.0, "effect": 0.5, "sd": 1.0}}
    spec = {"model": {"name": "normal"}, "hypothesis": {"upper": 0.5}, "scenarios": scenarios}
    design = planned(
        KNOWN_SD | spec, QUICK | {"analyses.sizes": [30, 60]}, {"success": [0.998, 0.977]}
    )
    found = analyze(design, normal(36, -1.9, sd=2, control=5), trial=tmp_path)
    error = 2 * 2 / 36**0.5
    limits = -1.9 + error * stats.t.ppf([0.025, 0.975], 34)
    assert agrees(found, [stats.t.cdf(-2.4 / error, 34), -1.9, *limits])
    assert any("times as wide" in warning for warning in found.warnings)


@pytest.mark.slow
def test_overwhelming_evidence_after_an_interim_and_a_binding_rule(tmp_path):
    design = planned(KNOWN_SD | FUTILITY, QUICK | {"failure.binding": True})
    first, second = monitored(design, tmp_path, normal(170, 0.3), normal(290, 0.7))
    assert (first.analysis, second.analysis) == (2, 3) and "counts as skipped" in first.warnings[0]
    z, low = [z_of(first), z_of(second)], [z_of(first, "failure"), -np.inf]
    assert within_sampling(exact.success_by([170, 290], z, 0, low), [spent_at(170), 0.025])
    assert agrees(second, exact.stagewise([170, 290], z[:1], 0.7, low))


@pytest.mark.slow
def test_predictions_that_were_used_keep_the_error_that_they_spent(tmp_path):
    changes = QUICK | {"success.on": "predictive", "analyses.sizes": [100, 200]}
    design = planned(KNOWN_SD, changes | {"success.spending": "pocock"}, {"success": [0.85, 0.986]})
    first, last = monitored(design, tmp_path, normal(90, 0.2), normal(320, 0.27))
    looked_to = ndtri(first.trial["schedule"][-1]["rules"]["success"]["threshold"])
    z = [looked_to * 0.45**0.5 + z_of(first) * 0.55**0.5, z_of(last)]
    assert within_sampling(exact.success_by([90, 320], z), [first.success["spent"], 0.025])
    assert agrees(last, exact.stagewise([90, 320], z[:1], 0.27))


@pytest.mark.slow
def test_the_musec_trial_has_its_published_estimates(tmp_path):
    spec = {
        "model": {"name": "binomial"},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [198, 277]},
        "scenarios": {"null": {"control": 0.15, "treatment": 0.15}},
        "success": {"thresholds": ndtr([2.7965, 1.9774]).tolist()},
        "simulation": {"trials": 200_000, "training": 0.1},
    }
    files = (
        counts(treatment=(27, 101), control=(12, 97)),
        counts(treatment=(42, 143), control=(21, 134)),
    )
    p, *others = figures_of(monitored(design_of(spec), tmp_path, *files)[1])[0]
    # Those are by the normal approximation, from which the binomial's own differ by about 0.002.
    assert others == pytest.approx([0.1341, 0.0337, 0.2338], abs=0.004)
    assert p == pytest.approx(0.0045, abs=4 * (0.0045 / 200_000) ** 0.5)


@pytest.mark.slow
def test_event_times_have_their_threshold_curves_and_next_date(tmp_path):
    spec = KNOWN_SD | {
        "model": {"name": "weibull", "shape": 1.0},
        "hypothesis": {"upper": 1.0},
        "analyses": {"sizes": [80, 160], "count": "events"},
        "accrual": {"patients_per_event": 1.5, "duration": 12},
        "scenarios": {"null": {"control_median": 12, "hazard_ratio": 1.0}},
    }
    data = survival(1, 1.0, 240, months=12, median=15)(100)
    found = analyze(planned(spec, QUICK, {"success": [0.9985, 0.9755]}), data, trial=tmp_path)
    assert within_sampling(ndtr(-z_of(found)), exact.obrien_fleming(0.025, 100 / 160))

    # Everyone has enrolled, so the wait is for the 60th of 140 exponential times.
    rng, arms = np.random.default_rng(1), [own for _, own in data.groupby("arm")]
    rates = [rng.gamma(own.event.sum(), 1 / own.time.sum(), (20_000, 1)) for own in arms]
    each = (
        rng.exponential(1 / r, (20_000, np.sum(own.event == 0)))
        for r, own in zip(rates, arms, strict=True)
    )
    low, middle, high = np.quantile(np.sort(np.hstack(list(each)))[:, 59], [0.05, 0.5, 0.95])
    due, error = found.trial["next"], 2.1 * (high - low) / 3.3 / 1000**0.5
    assert [due["time"], *due["interval"]] == pytest.approx([middle, low, high], abs=4 * error)

    treated = arms[1].sort_values("time")
    product = np.prod(1 - treated.event / np.arange(len(treated), 0, -1))
    assert found.plot_survival().axes[0].lines[0].get_ydata()[-1] == pytest.approx(product)
    assert "Kaplan-Meier" in found.to_html() and "Enrolment" in found.to_html(open_session=True)
