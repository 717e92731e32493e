"""A real trial's visits, with a row for each patient or a row for each visit."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import seqstan
from seqstan.inputs.trial_data import read_trial_data
from tests.follow_up.designs import VISITS, long_file, wide_file
from tests.interim.trials import design_of

WIDE = wide_file()
LONG = long_file(WIDE)
Y = WIDE.filter(like="outcome").to_numpy()


def read(frame, kind="number", **flags):
    arms, outcomes = ("treatment", "control"), {"outcome": kind}
    return read_trial_data(
        frame, arms=arms, outcomes=outcomes, visits=(4, 8, 12), optional=["dropped_out"], **flags
    )


@pytest.mark.parametrize(
    ("frame", "flags"),
    [
        (WIDE, {}),
        (WIDE.rename(columns={"outcome_8": "W8"}), {"columns": {"outcome_8": "W8"}}),
        (LONG, {}),
        (LONG.replace({"Week 4": "W4", "Week 8": "8 weeks", "Week 12": "12"}), {}),
        (LONG.replace({"Week 4": "Woche 4", "Week 8": "Woche 8", "Week 12": "Woche 12"}), {}),
        (LONG.replace({"Week 4": "Day 28"}), {"visit_labels": {4: "Day 28"}}),
        (
            LONG.replace({"visit": {"Week 4": 2, "Week 8": 3, "Week 12": 4}}).set_axis(
                ["who", "arm", "VISITNUM", "AVAL"], axis=1
            ),
            {
                "columns": {"visit": "VISITNUM", "outcome": "AVAL"},
                "visit_labels": {4: 2, 8: 3, 12: 4},
                "patient": "who",
            },
        ),
    ],
)
def test_every_layout_gives_the_same_patients(frame, flags, tmp_path):
    frame.to_csv(tmp_path / "visits.csv", index=False)
    found = read(tmp_path / "visits.csv", **flags).columns
    np.testing.assert_array_equal(found["outcome"], Y)
    np.testing.assert_array_equal(found["arm"], WIDE["arm"] == "control")


def test_leaving_out_derived_rows_may_leave_one_visit_each():
    frame = pd.DataFrame({"id": [1, 1], "arm": "control", "visit": [4, 8], "outcome": 1.5})
    found = read(frame.assign(DTYPE=["", "LOV"]), where={"DTYPE": ""}).columns["outcome"]
    np.testing.assert_array_equal(found, [[1.5, np.nan, np.nan]])


def test_yes_speaks_for_every_visit():
    words = np.where(np.isnan(Y), "", np.where(Y > 20, "CR", "PD"))
    frame = WIDE.assign(**dict(zip(WIDE.columns[2:], words.T, strict=True)))
    found = read(frame, "binary", yes={"outcome": "CR"}).columns["outcome"]
    np.testing.assert_array_equal(found, np.where(np.isnan(Y), np.nan, Y > 20))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat([LONG, LONG.iloc[[1]]]), "'P-000' has this visit in row"),
        (LONG.replace({"Week 8": "Week 9"}), r"'Week 9' is none of .* 4, 8, 12.*--visit"),
        (LONG.replace({"Baseline": "Day 4"}), "both look like the same visit"),
        (LONG.replace({"Week 4": "Day 4"}), "'Week 8' and 'Day 4' do not seem to count the same"),
        (LONG.replace({"Week 12": "12 Monate"}), "'12 Monate' and 'Week 4' do not"),
        (LONG.replace({"Week 8": "Retest 8"}), "'Retest 8' and 'Week 4' do not"),
        (LONG.replace("Week", "Screening", regex=True), "'Screening 4' is none of"),
        (LONG.replace("Week", "UNSCHEDULED", regex=True), "'UNSCHEDULED 4' is none of"),
        (LONG.assign(arm=np.roll(LONG["arm"], 1)), "'P-000' has another value in row"),
        (LONG.rename(columns={"subject": "who"}), "--patient HEADER"),
        (LONG.assign(DTYPE=np.where(LONG["visit"] == "Week 12", "LOV", "")), "--where DTYPE= "),
        (WIDE.drop(columns="outcome_8"), "--column outcome_8=HEADER"),
        (WIDE.set_axis(["subject", "arm", *"abc"], axis=1), "outcome_4=HEADER.*visit=HEADER"),
    ],
)
def test_a_doubtful_table_is_refused(frame, message):
    with pytest.raises(seqstan.InputError, match=message):
        read(frame)


def likelihood_fit(y, treated):
    """The last visit's effect and the covariance, by maximum likelihood."""

    def unpacked(values):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = values[6:]
        return values[:3] + np.outer(treated, values[3:6]), root @ root.T

    seen = ~np.isnan(y)
    groups = [(own, (seen == own).all(axis=1)) for own in np.unique(seen, axis=0) if own.any()]

    def deviance(values):
        mean, covariance = unpacked(values)
        return -sum(
            stats.multivariate_normal(cov=covariance[own][:, own])
            .logpdf((y - mean)[rows][:, own])
            .sum()
            for own, rows in groups
        )

    best = optimize.minimize(deviance, [20] * 3 + [0] * 3 + [1, 0, 1, 0, 0, 1]).x
    covariance, curvature = unpacked(best)[1], np.zeros((3, 3))
    for own, rows in groups:
        curvature[np.ix_(own, own)] += rows.sum() / 4 * np.linalg.inv(covariance[own][:, own])
    return best[5], np.linalg.inv(curvature)[2, 2], covariance[2, 2]


@pytest.mark.slow
def test_a_finished_trial_with_dropouts_is_not_taken_for_an_interim(light):
    accrual = {"rate": 1, "dropout": 0.2, "dropout_per": 12}
    changes = {"analyses.sizes": [80, 100], "success.thresholds": [0.99, 0.98], "accrual": accrual}
    design = design_of(VISITS, changes)
    left = np.arange(100) % 5 == 0
    data = WIDE[:100].assign(outcome_12=np.where(left, np.nan, Y[:100, -1]))

    def analyze(data):
        return seqstan.analyze(design, data, jobs=1, progress=False)

    assert analyze(data.assign(dropped_out=1 * left))["analysis"] == 2
    assert "Nobody is still in follow-up" in analyze(data[~left])["warnings"][0]
    unmarked = analyze(data)
    assert (unmarked["analysis"], unmarked["n"], unmarked["pending"]) == (2, 100, 0)
    assert "They are taken to have left" in unmarked["warnings"][0]
    # So many are beyond what the design's dropout explains, and may still be followed.
    with pytest.raises(seqstan.InputError, match="40 lack the last visit"):
        analyze(data.assign(outcome_12=np.where(np.arange(100) % 5 < 2, np.nan, Y[:100, -1])))


@pytest.mark.slow
def test_analyze_uses_early_visits_and_predicts_the_rest(light):
    success = {"on": "predictive", "stops": "enrolment", "thresholds": [0.99, 0.99, 0.977]}
    design = design_of(VISITS | {"success": success})
    found = seqstan.analyze(design, LONG, jobs=1, progress=False)
    effect, variance, outcome_variance = likelihood_fit(Y, WIDE["arm"] == "treatment")

    def prediction(size):
        final = 4 * outcome_variance / size
        return stats.norm.cdf(
            (effect - stats.norm.ppf(0.977) * final**0.5) / (variance - final) ** 0.5
        )

    assert (found["analysis"], found["n"], found["pending"], found["warnings"]) == (1, 100, 120, [])
    assert found["delta"]["median"] == pytest.approx(effect, abs=0.004)
    posterior = stats.norm.ppf(found["posterior_probability"])
    assert posterior == pytest.approx(effect / variance**0.5, rel=0.04)
    # Three errors of 1,000 futures, which also covers taking the covariance as known.
    assert found["predictive_probability"] == pytest.approx(prediction(400), abs=0.045)
    assert found["success"]["probability"] == pytest.approx(prediction(220), abs=0.045)
    assert "Still in follow-up: 120 patients" in str(found)
