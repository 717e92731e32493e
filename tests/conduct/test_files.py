"""`analyze` on files with strata, with clusters, and under a design that goes by the calendar."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import seqstan
from seqstan.errors import InputError
from tests.arms.designs import QUIET
from tests.conduct.test_clusters import spec_of
from tests.models.bench import ROOT

ROUGH = {"simulation.draft": True, "success": {"thresholds": 0.975}, "failure": None}
DRAFT = "The design is only a draft, so its error rates may not hold."
REGIONS = np.array(["Europe", "Americas", "Asia"])


def oncology(**changes):
    changes = (
        ROUGH | {"priors.hazard_ratio": "lognormal(0, 100)", "simulation.trials": 1000} | changes
    )
    return seqstan.evaluate(
        ROOT / "examples" / "oncology.toml", changes, n=changes.pop("n", None), **QUIET
    )


@pytest.fixture(scope="module")
def by_calendar():
    analyses = {"count": "time", "sizes": [18, 36], "strata": ["region"]}
    return oncology(
        analyses=analyses, **{"accrual.patients_per_event": None, "accrual.patients": 300}
    )


@pytest.fixture(scope="module")
def survival():
    rng, size = np.random.default_rng(4), 260
    entry, region = np.sort(rng.uniform(0, 18, size)), rng.choice(3, size, p=[0.5, 0.3, 0.2])
    arm, prior_therapy = rng.choice(["treatment", "control"], size), rng.random(size) < 0.4
    time = np.ceil(rng.exponential(10 * np.exp(0.5 * region) * np.where(arm == "control", 1, 1.4)))
    columns = {
        "arm": arm,
        "entry": entry,
        "region": REGIONS[region],
        "prior_therapy": prior_therapy,
    }
    return pd.DataFrame(
        columns | {"time": np.minimum(time, 18 - entry), "event": time <= 18 - entry}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "coding", [str.upper, REGIONS.tolist().index, lambda name: 1 + REGIONS.tolist().index(name)]
)
def test_a_stratified_cox_analysis_agrees_with_statsmodels(by_calendar, survival, coding, tmp_path):
    survival.assign(region=survival["region"].map(coding)).to_csv(
        tmp_path / "trial.csv", index=False
    )
    found = seqstan.analyze(by_calendar, tmp_path / "trial.csv", **QUIET)
    strata = survival["region"] + survival["prior_therapy"].astype(str)
    treated = (survival[["arm"]] == "treatment") * 1.0
    model = PHReg(
        survival["time"], treated, survival["event"], strata=strata.to_numpy(), ties="efron"
    )
    grid = np.linspace(-1.49, 1.49, 150)
    weights = np.exp([model.loglike(np.array([x])) - model.loglike(np.zeros(1)) for x in grid])
    assert found["posterior_probability"] == pytest.approx(
        weights[grid < 0].sum() / weights.sum(), abs=5e-4
    )
    assert (found["analysis"], found["n"], found["warnings"]) == (1, 18, [DRAFT])
    assert (
        np.bincount(found._patients["region"].astype(int))[1:].tolist()
        == survival["region"].value_counts()[REGIONS].tolist()
    )


def test_an_unknown_level_and_a_missing_entry_are_refused(by_calendar, survival):
    with pytest.raises(InputError, match=r"'Africa'.*Europe, Americas, Asia"):
        seqstan.analyze(by_calendar, survival.replace("Asia", "Africa"), **QUIET)
    with pytest.raises(InputError, match="need each patient's entry"):
        seqstan.analyze(by_calendar, survival.drop(columns="entry"), **QUIET)


@pytest.mark.slow
def test_labels_that_the_spec_does_not_name_are_matched_aloud(survival):
    design = oncology(n=100, **{"covariates.region": "categorical(0.2, 0.5, 0.3)"})
    found = seqstan.analyze(design, survival, analysis=1, **QUIET)
    assert any("europe = 0.5, americas = 0.3, asia = 0.2" in each for each in found["warnings"])


@pytest.fixture(scope="module")
def schools():
    rng, school = np.random.default_rng(5), np.arange(12).repeat(20)
    outcome = rng.normal(size=12)[school] + 0.9 * (school % 2) + rng.normal(size=240)
    arm = np.where(school % 2, "treatment", "control")
    table = pd.DataFrame(
        {"pupil": range(240), "school": [f"S-{k}" for k in school], "arm": arm, "outcome": outcome}
    )
    return table.sample(frac=1, random_state=1)


@pytest.fixture(scope="module")
def by_cluster():
    spec = spec_of("linear", 20, [12, 24], control=0, effect=0.5, sd=1, cluster_sd=1)
    return seqstan.evaluate(spec, ROUGH | {"simulation.trials": 1000}, **QUIET)


def test_a_cluster_analysis_is_the_t_test_on_cluster_means(by_cluster, schools):
    waiting = pd.DataFrame(
        {"pupil": range(240, 250), "school": ["S-3", "S-99"] * 5, "arm": "treatment"}
    )
    found = seqstan.analyze(
        by_cluster, pd.concat([schools, waiting]), columns={"cluster": "school"}, **QUIET
    )
    means = schools.groupby(["arm", "school"])["outcome"].mean()
    exact = stats.ttest_ind(means["treatment"], means["control"], alternative="less").pvalue
    assert found["posterior_probability"] == pytest.approx(exact, abs=5e-4)
    assert (found["n"], found["enrolled"], found["warnings"]) == (12, 250, [DRAFT])
    assert [arm["clusters"] for arm in found["arms"].values()] == [7, 6]


def test_a_cluster_in_two_arms_is_refused(by_cluster, schools):
    with pytest.raises(InputError, match="in one cluster and in different arms"):
        seqstan.analyze(
            by_cluster, schools.replace("S-1", "S-2"), columns={"cluster": "school"}, **QUIET
        )
