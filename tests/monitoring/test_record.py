"""A trial's folder. The designs have no scenario to spend an error under, so none is simulated."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from seqstan import InputError
from seqstan.monitoring.changes import find_changes
from seqstan.store import trial_records
from tests.interim.trials import analyze, counts, design_of
from tests.report.pages import Page
from tests.runs.specs import contents

pytestmark = pytest.mark.usefixtures("light")
SPEC = {
    "title": "A <small> trial",
    "model": {"name": "binomial"},
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": [20, 40, 60]},
    "scenarios": {"hoped": {"control": 0.3, "treatment": 0.6}},
    "success": {"thresholds": [0.99, 0.99, 0.97]},
    "failure": {"thresholds": [0.2, 0.3]},
}
DESIGN = design_of(SPEC)
OUTCOMES = [0, 1, 0, 1, 0, 0, 1, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 1, 0, 0] + [1, 0] * 24
PATIENTS = pd.DataFrame(
    {"subjid": np.arange(101, 169), "arm": ["treatment", "control"] * 34, "outcome": OUTCOMES}
)


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """A record whose first analysis met the failure rule."""
    folder = tmp_path_factory.mktemp("begun") / "trial"
    return folder, analyze(DESIGN, PATIENTS[:20], trial=folder)


@pytest.fixture
def folder(begun, tmp_path):
    return shutil.copytree(begun[0], tmp_path / "trial")


def test_a_trial_goes_on_is_corrected_stops_and_overruns(begun, folder):
    first = {k: v for k, v in contents(folder).items() if "analysis-1" in str(k)}
    assert begun[1].decision == "failure" and begun[1].history == [] and len(first) == 5

    mistaken = PATIENTS[:42].drop(index=3).iloc[::-1].copy()
    mistaken.loc[0, "outcome"] = 1
    second = analyze(DESIGN, mistaken, trial=folder)
    assert second.trial["went_on"] == [{"analysis": 1, "arms": ["treatment"]}]
    assert second.trial["changes"]["examples"] == [
        {"patient": "104", "column": None},
        {"patient": "101", "column": "outcome", "was": 0, "now": 1},
    ]
    assert second.trial["changes"]["new"] == 22 and "2 earlier patient(s)" in " ".join(
        second.warnings
    )

    corrected = analyze(DESIGN, PATIENTS[:42], trial=folder, analysis=2)
    assert (corrected.trial["name"], corrected.trial["repeats"]) == ("analysis-2-2", "analysis-2")
    assert "not a second look" in " ".join(corrected.warnings)

    spoilt = PATIENTS.assign(outcome=np.where(PATIENTS.index < 42, OUTCOMES, PATIENTS.index % 2))
    overrun = analyze(DESIGN, spoilt[:50], trial=folder)
    assert (corrected.decision, overrun.decision) == ("success", "failure")
    assert "ended at analysis 2, with 42 patients. Its decision, efficacy, stands" in str(overrun)
    assert "With the overrun: EFFICACY NOT SHOWN" in str(overrun)
    assert overrun.success["threshold"] == 0.97 and "Report both" in overrun.warnings[0]
    earlier = [(each["name"], each["n"], each["replaced"]) for each in overrun.history]
    assert earlier == [
        ("analysis-1", 20, False),
        ("analysis-2", 41, True),
        ("analysis-2-2", 42, False),
    ]
    assert json.loads((folder / "overrun.json").read_bytes()) == overrun.to_dict()
    assert (folder / "report.html").read_text(encoding="utf-8") == overrun.to_html()
    assert first.items() <= contents(folder).items()


@pytest.mark.parametrize("last", ["analysis-2.json", "trial.json"])
def test_a_kill_leaves_an_analysis_whole_or_absent(folder, monkeypatch, last):
    write = trial_records.write_file

    def killed(path, content):
        if path.name == last and (folder / "analysis-2.nc").exists():
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(trial_records, "write_file", killed)
        analyze(DESIGN, PATIENTS[:40], trial=folder)
    again = analyze(DESIGN, PATIENTS[:40], trial=folder)
    assert again.trial["name"] == ("analysis-2-2" if last == "trial.json" else "analysis-2")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: (f / "analysis-1.json").unlink(), "analysis-1.json is missing"),
        (lambda f: (f / "analysis-1.json").write_text("{}"), "has changed since it was written"),
        (lambda f: (f / "analysis-1.npz").write_text("?"), "analysis-1.npz has changed"),
        (lambda f: shutil.copy(f / "analysis-1.json", f / "analysis-7.json"), "not part of"),
        (lambda f: (f / "trial.json").unlink(), "is not a seqstan trial's record"),
    ],
)
def test_a_spoilt_record_is_refused_and_left_as_it_is(folder, spoil, message):
    spoil(folder)
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        analyze(DESIGN, PATIENTS[:40], trial=folder)
    assert contents(folder) == before


def test_a_record_is_for_one_design_and_one_process(folder, tmp_path):
    with pytest.raises(InputError, match="a trial with another design"):
        analyze(design_of(SPEC, {"success.thresholds": [0.9] * 3}), PATIENTS[:40], trial=folder)
    with trial_records.opened(folder, DESIGN), pytest.raises(InputError, match="Another process"):
        analyze(DESIGN, PATIENTS[:40], trial=folder)
    with pytest.raises(InputError, match="--planned-thresholds needs the trial's record"):
        analyze(DESIGN, PATIENTS[:40], planned_thresholds=True)
    with pytest.raises(InputError, match="Leave --out out"):
        analyze(DESIGN, PATIENTS[:40], trial=folder, out=tmp_path / "out")


def test_the_reports_count_a_categorys_levels_and_do_not_average_them(tmp_path):
    changes = {
        "model.name": "logistic",
        "covariates": {
            "age": "normal(60, 10)",
            "site": "categorical(EU = 0.5, US = 0.3, JP = 0.2)",
        },
        "scenarios.hoped.age_coefficient": 0,
        "scenarios.hoped.site_coefficient": [0, 0, 0],
    }
    data = PATIENTS[:20].assign(age=np.arange(50, 70), site=["US"] * 3 + ["EU"] * 16 + ["JP"])
    found = analyze(design_of(SPEC, changes), data, trial=tmp_path / "trial")
    assert found.trial["patients"]["control"]["levels"] == {"site": {"EU": 8, "US": 1, "JP": 1}}
    closed, opened = (Page(found.to_html(open_session=choice)) for choice in (False, True))
    assert ["site: US", "2 (20%)", "1 (10%)"] in closed.rows
    assert ["site: JP", "0 (0%)", "1 (10%)"] in closed.rows
    assert ["site: EU", "16 (80%)"] in opened.rows and ["Mean age", "59.5"] in opened.rows
    assert "Mean site" not in closed.text + opened.text


def test_the_open_report_is_the_same_whatever_the_results(begun, tmp_path):
    # Other arms and other outcomes, which give the opposite decision.
    other = counts(treatment=(11, 11), control=(1, 9)).assign(subjid=PATIENTS["subjid"])
    found = analyze(DESIGN, other, trial=tmp_path)
    found._pooled["date"] = found._pooled["cuts"][0]["date"] = begun[1].trial["date"]  # at midnight
    page = (begun[0] / "open.html").read_text(encoding="utf-8")
    assert found.decision == "success" and found.to_html(open_session=True) == page
    assert ["20", "60", "0"] in Page(page).rows and "treatment" not in page


def test_the_closed_report_has_the_decision_the_path_and_the_arms(begun):
    page = Page((begun[0] / "report.html").read_text(encoding="utf-8"))
    assert "A <small> trial" in page.text and "STOP FOR FUTILITY" in page.text
    assert list(page.figures) == [
        "The trial's path",
        "Posterior of the difference in response rates",
    ]
    assert not re.search("H1|[Ff]ailure|FAILURE", page.text)
    assert ["treatment", "10", "2", "0"] in page.rows and ["control", "10", "4", "0"] in page.rows
    path = begun[1].plot_path().axes[0].lines[-1].get_xydata()[0]
    assert path.tolist() == [20, begun[1].posterior_probability]


def test_the_record_knows_which_arms_have_left(tmp_path):
    arms = {"model": {"name": "binomial", "arms": ["low", "high", "control"]}}
    arms |= {"scenarios": {"hoped": {"control": 0.3, "low": 0.3, "high": 0.5}}}
    design = design_of(SPEC | arms | {"analyses": {"sizes": [30, 60, 90]}})
    first = analyze(
        design, counts(low=(0, 10), high=(5, 10), control=(4, 10)), trial=tmp_path / "a"
    )
    assert (first.arms["low"]["decision"], first.next_n) == ("failure", 50)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    later = counts(low=(6, 20), high=(11, 22), control=(7, 22))
    found = analyze(design, later, trial=tmp_path / "a")
    assert found.arms["low"]["decision"] == "dropped" and "give --kept low" in " ".join(
        found.warnings
    )
    assert found.trial["schedule"][1]["design_n"] == 66 and "selects among several" in str(found)
    kept = analyze(design, later, trial=tmp_path / "b", kept="low")
    assert kept.arms["low"]["decision"] == "continue" and "low went on after" in str(kept)


def test_more_follow_up_is_no_change_to_a_patient():
    def columns(time, event):
        return {"arm": np.zeros(5, int), "time": np.array(time, float), "event": np.array(event)}

    old, new = columns([3, 3, 3, 3, 3], [0, 0, 0, 1, 1]), columns([5, 4, 2, 3, 6], [0, 1, 1, 1, 0])
    found = find_changes("", old, new, (list("abcde"),) * 2, ["treatment"])
    changed = [(each["patient"], each["column"]) for each in found["examples"]]
    assert changed == [("c", "time"), ("e", "time"), ("e", "event")] and found["changed"] == 2
    unnamed = find_changes("", old, new, (None, None), ["treatment"])
    assert (unnamed["identified"], unnamed["changed"]) == (False, 1)
