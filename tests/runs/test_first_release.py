"""What users stored with the first release. Every later one must open all of it, and use it.

These tests keep to the public interface, so that they outlive any rewrite.
"""

import json
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import seqstan
from tests.runs.specs import QUIET, contents

KEPT = Path(__file__).with_name("first_release")
DESIGNS = ["own_model", "survival", "sweep/run-d2bfa29047", "sweep/run-9d5f418281"]
OBJECTS = ["object_from_module", "object_from_script", "object_from_notebook"]


@pytest.fixture
def kept(tmp_path):
    folder = shutil.copytree(KEPT, tmp_path / "kept")
    # That release kept no copy of a data file that the model reads, so its user supplies it.
    shutil.copy(folder / "sources" / "earlier.csv", folder / "own_model" / "model")
    return folder


def stored(path):
    return json.loads((KEPT / path).read_bytes())


def changed(old, new):
    """The values of `old` that differ in `new`, which may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [f"{k}.{c}" for k in old for c in changed(old[k], new.get(k, "absent"))]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [change for both in zip(old, new, strict=True) for change in changed(*both)]
    return [] if old == new else [f"{old!r} is now {new!r}"]


def lacking(old, new, path=""):
    """The keys of `old` that `new` lacks, at any depth."""
    if not isinstance(old, dict):
        return []
    inner = [key for k in old if k in new for key in lacking(old[k], new[k] or {}, f"{path}{k}.")]
    return [path + key for key in old if key not in new] + inner


@pytest.mark.parametrize("name", DESIGNS + OBJECTS)
def test_a_run_opens_whole_and_unchanged(name):
    before, run = contents(KEPT / name), seqstan.load(KEPT / name)
    result, manifest = stored(f"{name}/result.json"), stored(f"{name}/run.json")
    assert changed(result, run.to_dict()) == []
    assert run.versions == manifest["versions"] and run.spec.title == result["title"]
    assert run.stan_code == (KEPT / name / "program.stan").read_text(encoding="utf-8")
    sizes = [int(file.split("-")[1].removeprefix("n")) for file in manifest["simulations"]]
    assert [simulation.n for simulation in run.simulations] == sizes
    trials = pd.read_parquet(KEPT / name / "trials.parquet")
    pd.testing.assert_frame_equal(run.trials[trials.columns], trials)
    assert len(run.draws) == len(manifest["draws"]) > 0
    assert all(fit.posterior["delta"].size >= 500 for fit in run.draws)
    assert contents(KEPT / name) == before


@pytest.mark.parametrize("name", ["own_model", "survival"])
def test_a_design_can_be_reported(kept, name):
    page = seqstan.report(kept / name).read_text(encoding="utf-8")
    assert all(
        str(value) in page for value in stored(f"{name}/result.json")["success"]["thresholds"]
    )


@pytest.mark.parametrize("name", DESIGNS[:3])
def test_a_design_can_be_recalibrated(kept, name):
    run = seqstan.load(kept / name)
    same, stronger = (seqstan.recalibrate(run, {"search.power": p}, **QUIET) for p in (0.8, 0.93))
    assert run.n_interval[0] < same.n < run.n_interval[1] and stronger.n > max(same.n, run.n)
    assert same.stan_fits == stronger.stan_fits == 0


def test_data_can_be_analysed_under_a_users_own_model(kept):
    data = pd.DataFrame({"outcome": [-0.5, 1.5] * 5})
    found = seqstan.analyze(kept / "own_model", data, model=kept / "sources" / "gain.py", **QUIET)
    precision = 10 + 1 / 2**2  # with the prior normal(0.1, 2) of earlier.csv
    exact = stats.norm.cdf((5 + 0.1 / 2**2) / precision**0.5)
    assert found.posterior_probability == pytest.approx(exact, abs=0.005)
    assert (found.analysis, found.decision, found.success["threshold"]) == (1, "continue", 0.9714)


def test_a_sweep_opens_whole_and_can_be_reported(kept):
    sweep = seqstan.load_sweep(kept / "sweep")
    table = pd.read_csv(KEPT / "sweep" / "sweep.csv", keep_default_na=False, na_values=[""])
    numbers = table.dropna(axis=1, how="all").select_dtypes("number").columns
    pd.testing.assert_frame_equal(sweep.table[numbers].astype(float), table[numbers].astype(float))
    assert [result and result.n for result in sweep.results] == [4, 5, None]
    assert "must be less than 1" in sweep.failed[0].error
    page = seqstan.report(kept / "sweep").read_text(encoding="utf-8")
    assert "0.99388" in page and "0.9602" in page


def test_data_can_be_analysed_under_a_sweeps_design():
    design = seqstan.load_sweep(KEPT / "sweep").results[1]
    found = seqstan.analyze(design, pd.DataFrame({"outcome": [1, 1, 0, 1, 1]}), **QUIET)
    assert found.posterior_probability == pytest.approx(stats.beta.sf(0.3, 5, 2), abs=0.003)
    assert found.decision == "success"


def test_the_record_of_an_analysis_opens():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    delta = arviz.from_netcdf(KEPT / "analyses" / "analysis-1.nc").posterior["delta"]
    record = stored("analyses/analysis-1.json")
    assert float(delta.median()) == pytest.approx(record["delta"]["median"], rel=1e-6)


def test_the_record_is_never_overwritten(kept):
    data, out = kept / "sources" / "interim.csv", kept / "analyses"
    with pytest.raises(seqstan.InputError, match="already records this analysis"):
        seqstan.analyze(kept / "survival", data, out=out, **QUIET)
    assert contents(out) == contents(KEPT / "analyses")


def test_the_same_data_give_the_records_keys_and_decision():
    record = stored("analyses/analysis-1.json")
    found = seqstan.analyze(KEPT / "survival", KEPT / "sources" / "interim.csv", **QUIET).to_dict()
    assert lacking(record, found) == []
    for key in ("analysis", "n", "planned_n", "final_n", "decision", "hypothesis"):
        assert found[key] == record[key]
    for key in ("posterior_probability", "predictive_probability"):
        assert found[key] == pytest.approx(record[key], abs=4 * record[f"{key}_se"])


@pytest.mark.parametrize(
    ("file", "within", "load"),
    [
        ("survival/run.json", None, seqstan.load),
        ("survival/run.json", "steps", seqstan.load),
        ("sweep/sweep.json", None, seqstan.load_sweep),
        ("sweep/sweep.json", "combinations", seqstan.load_sweep),
    ],
)
def test_an_unknown_missing_or_mistyped_field_is_an_error(kept, file, within, load):
    def refused(change, message):
        whole = stored(file)
        change(whole[within][0] if within else whole)
        (kept / file).write_text(json.dumps(whole), encoding="utf-8")
        with pytest.raises(seqstan.InputError, match=message):
            load((kept / file).parent)

    refused(lambda record: record.update(novelty=1), "unknown field 'novelty'")
    for name in (stored(file)[within][0] if within else stored(file)).keys() - {"format"}:
        refused(lambda record, name=name: record.pop(name), f"has no '{name}'")
        refused(lambda record, name=name: record.update({name: 0.5}), f"'{name}' cannot be 0.5")
