"""Every kind of model, with pending patients, against the normal theory of interim analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.interim.trials import analyze, design_of, fixed, simulated

pytestmark = pytest.mark.usefixtures("light")
RULES = fixed([0.9999, 0.999, 0.975], [0.001, 0.001])
# The theory is for large samples and flat priors. This is its own error at these sizes.
APPROXIMATION = 0.05


def with_pending(data):
    waiting = data.tail(4).assign(**{k: np.nan for k in ("outcome", "time", "event") if k in data})
    return pd.concat([data, waiting], ignore_index=True)


def check_prediction(found, final=0.975):
    z, share = stats.norm.ppf(found.posterior_probability), found.n / found.final_n
    expected = stats.norm.cdf((z - stats.norm.ppf(final) * share**0.5) / (1 - share) ** 0.5)
    tolerance = APPROXIMATION + 4 * found.predictive_probability_se
    assert found.predictive_probability == pytest.approx(expected, abs=tolerance)
    assert (found.analysis, found.pending) == (1, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "linear",
        "logistic",
        "negative_binomial",
        "weibull",
        "mpox_time_to_event",
        "hierarchical/centres",
    ],
)
def test_a_model_of_single_patients(name):
    design = design_of(name, RULES, 100)
    check_prediction(analyze(design, with_pending(simulated(design))))


def test_the_ordinal_model():
    outcome = np.repeat([1, 2, 3, 4, 5, 6] * 2, [3, 4, 6, 8, 12, 17, 4, 5, 7, 9, 11, 14])
    data = pd.DataFrame({"arm": np.repeat(["treatment", "control"], 50), "outcome": outcome})
    check_prediction(analyze(design_of("ordinal", RULES, 100), with_pending(data)))


def test_the_quality_limit_needs_no_arm_column():
    design = design_of("quality_limit", fixed([0.999, 0.999, 0.999, 0.93], [0.001] * 3), 200)
    outcome = stats.beta.ppf((np.arange(200) + 0.5) / 200, 4.6, 395.4)
    check_prediction(analyze(design, with_pending(pd.DataFrame({"outcome": outcome}))), 0.93)


def test_times_in_another_unit_draw_a_warning():
    design = design_of("weibull", RULES, 30)
    data = simulated(design, analysis=3)
    months, days = (analyze(design, data.assign(time=data["time"] * k)) for k in (1, 30))
    assert months.warnings == []
    assert "unit of time" in days.warnings[0]
