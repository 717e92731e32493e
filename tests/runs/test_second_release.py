"""What users stored with the second release. Every later one must open all of it, and use it.

These tests keep to the public interface, so that they outlive any rewrite.
"""

import json
import re
import shutil
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seqstan
from tests.follow_up.designs import one_arm_truth
from tests.runs.specs import QUIET, contents
from tests.runs.test_first_release import changed, lacking

RELEASE = Path(__file__).with_name("second_release")
SOURCES = RELEASE / "sources"
ANSWERS = json.loads((RELEASE / "answers.json").read_bytes())
RECALIBRATED = [name for name, answers in ANSWERS.items() if "recalibrated" in answers]
RECORDED = ["two_arms", "doses"]
EXACT = {"analysis", "analyses", "n", "planned_n", "final_n", "next_n", "pending", "enrolled"}
EXACT |= {"decision", "threshold", "met", "on", "lower", "upper", "patients", "conflict"}

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    with tarfile.open(RELEASE / "runs.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def stored(path):
    return json.loads(path.read_bytes())


def pairs(old, new, path=""):
    """Each table within `old`, with its counterpart in `new` and its path."""
    if isinstance(old, dict):
        yield old, new, path
        for key, value in old.items():
            if isinstance(value, dict | list):
                yield from pairs(value, new[key], f"{path}{key}.")
    elif isinstance(old, list):
        for position, both in enumerate(zip(old, new, strict=True)):
            yield from pairs(*both, f"{path}{position}.")


@pytest.mark.parametrize("name", ANSWERS)
def test_a_run_opens_whole_and_unchanged(kept, name):
    before, run = contents(kept / name), seqstan.load(kept / name)
    result, manifest = stored(kept / f"{name}/result.json"), stored(kept / f"{name}/run.json")
    assert changed(result, run.to_dict()) == []
    assert run.versions == manifest["versions"] and run.spec.title == result["title"]
    assert run.stan_code == (kept / name / "program.stan").read_text(encoding="utf-8")
    sizes = [int(file.split("-")[1].removeprefix("n")) for file in manifest["simulations"]]
    assert [simulation.n for simulation in run.simulations] == sizes
    trials = pd.read_parquet(kept / name / "trials.parquet")
    pd.testing.assert_frame_equal(run.trials[trials.columns], trials)
    means = [float(fit.posterior["delta"].mean()) for fit in run.draws]
    assert means and means == pytest.approx(ANSWERS[name]["mean_deltas"], abs=1e-6)
    assert changed(manifest["draws"], run.draws.table.to_dict("records")) == []
    assert contents(kept / name) == before


@pytest.mark.parametrize("name", ANSWERS)
def test_a_run_has_the_same_tables(kept, name):
    run = seqstan.load(kept / name)
    for table, columns in ANSWERS[name]["tables"].items():
        found = getattr(run, table)
        for column, values in columns.items():
            np.testing.assert_equal(found[column].tolist(), values, f"{table}.{column}")


@pytest.mark.parametrize("name", ANSWERS)
def test_a_run_can_be_printed_and_reported(kept, name, tmp_path):
    folder = shutil.copytree(kept / name, tmp_path / name)
    result = stored(folder / "result.json")
    thresholds = [*result["success"]["thresholds"], *result["failure"]["thresholds"]]
    for text in (str(seqstan.load(folder)), seqstan.report(folder).read_text(encoding="utf-8")):
        assert [x for x in (result["title"], *thresholds) if str(x) not in text] == []


@pytest.mark.parametrize("name", RECALIBRATED)
def test_a_design_can_be_recalibrated(kept, name):
    again = seqstan.recalibrate(kept / name, ANSWERS[name]["changes"], **QUIET)
    then = ANSWERS[name]["recalibrated"]
    # Extrapolated thresholds carry the noise of the anchors that the search chooses.
    differences = changed(then, again.to_dict())
    assert [each for each in differences if not re.match(r"n\.|\w+\.thresholds", each)] == []
    assert again.n_interval[0] <= then["n"] <= again.n_interval[1] and again.stan_fits == 0
    last, error = then["success"]["thresholds"][-1], (0.05 / again["trials"]) ** 0.5
    assert again.success["thresholds"][-1] == pytest.approx(last, abs=error)


def test_a_goldilocks_design_can_be_recalibrated_far_beyond_its_anchors(kept):
    again = seqstan.recalibrate(kept / "goldilocks", {"search.power": 0.88}, **QUIET)
    sizes, thresholds = (again.n, 2 * again.n), again.success["thresholds"]
    power = one_arm_truth(0.55, thresholds, 0.05, sizes, pending=6)["success"][-1]
    assert power == pytest.approx(0.88, abs=3 * (0.88 * 0.12 / again["trials"]) ** 0.5)


@pytest.mark.slow
def test_a_design_with_named_arms_can_be_recalibrated_on_new_trials(kept):
    run = seqstan.load(kept / "doses")
    again = seqstan.recalibrate(run, {"search.power": 0.95}, confirm=True, **QUIET)
    found = again.scenarios["alternative"]
    assert again.n > run.n and found["power"] == pytest.approx(0.95, abs=4 * found["power_se"])


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        *((name, "analysis") for name in ANSWERS if name != "visits"),
        pytest.param("visits", "analysis", marks=pytest.mark.slow),
        ("visits", "last_analysis"),
    ],
)
def test_data_can_be_analysed_as_they_were(kept, name, answer):
    then = ANSWERS[name][answer]
    model = kept / name / "model" / "early_reading.py" if name == "visits" else None
    data = SOURCES / then["data"]["file"]
    found = seqstan.analyze(kept / name, data, analysis=then["analysis"], model=model, **QUIET)
    now = found.to_dict()
    assert lacking(then, now) == [] and then["title"] in str(found)
    # Not even a doubt about the model, as a changed fingerprint would raise.
    assert len(now["warnings"]) <= len(then["warnings"]), now["warnings"]
    method = {"prediction": None, "diagnostics": None, "warnings": None, "data": None}
    for old, new, path in pairs(then | method, now):
        for key, value in old.items():
            if key in EXACT:
                assert new[key] == value, path + key
            elif value is not None and f"{key}_se" in old:
                error = np.hypot(old[f"{key}_se"], new[f"{key}_se"])
                assert new[key] == pytest.approx(value, abs=4 * error + 1e-6), path + key
    if then.get("next_allocation"):  # the shares follow the roots of the probabilities
        assert now["next_allocation"] == pytest.approx(then["next_allocation"], abs=0.01)


def test_a_users_own_model_is_refused_once_changed(kept, tmp_path):
    sources = shutil.copytree(SOURCES, tmp_path / "sources")
    model, data = sources / "early_reading.py", sources / "visits.csv"
    code = model.read_text(encoding="utf-8")
    model.write_text(code.replace("self.counts(patients)}", "self.counts(patients) + 1}"), "utf-8")
    with pytest.raises(seqstan.InputError, match="differs from the design's"):
        seqstan.analyze(kept / "visits", data, model=model, **QUIET)


@pytest.mark.parametrize("name", RECORDED)
def test_the_record_of_an_analysis_opens(kept, name):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    delta = arviz.from_netcdf(kept / "analyses" / name / "analysis-1.nc").posterior["delta"]
    record = stored(kept / f"analyses/{name}/analysis-1.json")
    judged = [record] if name == "two_arms" else [record["arms"][arm] for arm in ("low", "high")]
    medians = np.ravel(delta.median(("chain", "draw")))
    # The record's median is sharper than that of its draws, whose error this is.
    error = 1.25 * float(delta.std(("chain", "draw")).max()) / record["diagnostics"]["ess"] ** 0.5
    assert medians == pytest.approx([each["delta"]["median"] for each in judged], abs=4 * error)


@pytest.mark.parametrize("name", RECORDED)
def test_the_record_is_never_overwritten(kept, name):
    out = kept / "analyses" / name
    before = contents(out)
    with pytest.raises(seqstan.InputError, match="already records this analysis"):
        seqstan.analyze(kept / name, SOURCES / f"{name}.csv", analysis=1, out=out, **QUIET)
    assert contents(out) == before
