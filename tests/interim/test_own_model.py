"""A stored design with a user's model: only the design's own model serves, and only when named."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqstan
from seqstan import InputError
from tests.interim.trials import analyze, design_of, fixed

pytestmark = pytest.mark.usefixtures("light")
ONE_LOOK = fixed([0.9]) | {"analyses": {"sizes": [200]}, "search": None}
OUTCOME = stats.norm.ppf((np.arange(100) + 0.5) / 100)
DATA = pd.DataFrame(
    {"arm": np.repeat(["treatment", "control"], 100), "outcome": np.append(OUTCOME + 0.1, OUTCOME)}
)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    spec, *_ = seqstan.init("custom", folder)
    few = {"simulation": {"method": "mcmc", "trials": 10, "draws": 500}}
    seqstan.evaluate(spec, ONE_LOOK | few, out=folder / "run", jobs=1, progress=False)
    return folder


@pytest.fixture
def folder(made, tmp_path):
    return shutil.copytree(made, tmp_path / "moved")


def edit(file, old, new):
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")


@pytest.mark.parametrize("file", ["custom.py", "run/model/custom.py"])
def test_the_original_or_the_runs_copy_gives_the_t_test(folder, file):
    found = analyze(folder / "run", DATA, model=folder / file)
    exact = stats.ttest_ind(OUTCOME + 0.1, OUTCOME, alternative="less").pvalue
    assert abs(found.posterior_probability - exact) < 4 * found.posterior_probability_se


def test_code_in_the_folder_is_not_run_unasked(folder):
    marker = folder / "ran"
    (folder / "run/model/custom.py").write_text(f"open({str(marker)!r}, 'w').close()")
    for run in (folder / "run", seqstan.load(folder / "run")):
        with pytest.raises(InputError, match="--model FILE"):
            analyze(run, DATA)
    assert not marker.exists()
    assert analyze(folder / "run", DATA, model=folder / "custom.py").decision == "failure"
    assert not marker.exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("custom.stan", "effect ~ normal(0, 10)", "effect ~ normal(1, 1)", "in the Stan program"),
        ("custom.py", '"treated": patients', '"treated": ~patients', "in the model's code"),
        ("run/result.json", "0.9", "0.6", "thresholds cannot be trusted"),
    ],
)
def test_a_change_since_the_design_is_refused(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        analyze(folder / "run", DATA, model=folder / "custom.py")


def test_a_model_that_was_an_object(folder, monkeypatch):
    monkeypatch.chdir(folder)
    notebook = {"__name__": "__main__"}
    exec((folder / "custom.py").read_text(encoding="utf-8"), notebook)

    class Mine(notebook["Custom"]):
        stan_file = folder / "custom.stan"

    class Other(Mine):
        def stan_data(self, patients):
            return super().stan_data(patients.select(np.s_[1:]))

    design = design_of(folder / "custom.toml", ONE_LOOK | {"model": {"object": Mine}})
    assert analyze(design, DATA).to_dict() == analyze(design, DATA, model=Mine).to_dict()
    with pytest.raises(InputError, match="differs from the design's"):
        analyze(design, DATA, model=Other)
    with pytest.raises(InputError, match="a Python object, not a file"):
        analyze(design, DATA, model="custom.py")


def test_a_model_that_declares_no_outcomes_is_asked_for_the_columns_that_it_reads(folder):
    simulated = '"score": rng.normal(mean, parameters["sigma"], size=patients.size)'
    more = '"seen": rng.random(patients.size) < 0.9, "latent": rng.random(patients.size)'
    edit(folder / "custom.py", simulated.replace("score", "outcome"), f"{simulated}, {more}")
    edit(folder / "custom.py", 'patients["outcome"]', '(patients["score"] * patients["seen"])')
    design = design_of(folder / "custom.toml", ONE_LOOK)
    with pytest.raises(InputError, match="'score'"):
        analyze(design, DATA)
    found = analyze(design, DATA.rename(columns={"outcome": "score"}).assign(seen="yes"))
    exact = stats.ttest_ind(OUTCOME + 0.1, OUTCOME, alternative="less").pvalue
    assert found.posterior_probability == pytest.approx(exact, abs=0.02)
    assert found.arms["control"]["counts"] == {"seen": 100}
