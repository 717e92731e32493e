"""What a run's folder holds, and reading it back."""

import json
import pickle
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import seqstan
from seqstan.simulation.study import prepare_study
from seqstan.store import FORMAT
from tests.runs.specs import COUNTS, FIXED, QUIET, contents


def test_a_loaded_run_is_the_result_that_was_returned(counts, copy_of):
    loaded = seqstan.load(copy_of(counts))
    assert loaded.to_dict() == counts.to_dict() and loaded.spec == seqstan.Spec.load(COUNTS)
    assert loaded.stan_code == counts.stan_code and "delta" in loaded.stan_code
    assert {"seqstan", "python", "numpy", "engine"} <= loaded.versions.keys()
    assert tomllib.loads(contents(counts.folder)["spec.toml"].decode())["simulation"]["seed"] == 1
    for table in ("trials", "decision_table", "operating_characteristics", "curves"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(counts, table))


def test_the_table_of_trials_gives_back_the_reported_probabilities(counts, tmp_path):
    trials = pd.read_parquet(seqstan.report(counts.folder, out=tmp_path / "trials.parquet"))
    assert not trials.duplicated(["scenario", "n", "trial", "analysis"]).any()
    assert set(trials.n) == {simulation.n for simulation in counts.simulations}
    for name, reported in counts.scenarios.items():
        rows = trials[trials.confirming & (trials.scenario == name)]
        posterior, predictive = (
            rows.pivot(index="trial", columns="analysis", values=f"{kind}_probability")
            for kind in ("posterior", "predictive")
        )
        assert len(posterior) == 400
        wins = posterior >= counts.success["thresholds"]
        fails = ~wins[1] & (predictive[1] < counts.failure["thresholds"][0])
        success = [wins[1].mean(), (wins[1] | (~fails & wins[2])).mean()]
        assert success == pytest.approx(reported["success"], abs=1e-6)
        assert fails.mean() == pytest.approx(reported["failure"][0], abs=1e-6)


def test_a_grid_is_not_taken_for_the_confirming_run(smooth):
    from dataclasses import replace

    from seqstan.results.trial_frames import as_frame
    from seqstan.results.trials import kept_fits, trial_pieces
    from seqstan.simulation.base import SimulatedTrials

    simulations = SimulatedTrials.gathered(smooth.simulations)
    simulations.append(replace(simulations[-2], n=smooth.n))
    assert as_frame(trial_pieces(simulations, smooth.to_dict(), smooth.spec)).equals(smooth.trials)
    assert kept_fits(simulations, every=False).table.equals(smooth.draws.table)


def test_draws_are_arviz_objects_of_the_trials_that_they_name(own):
    run = seqstan.load(own.local.folder)
    labels = run.draws.table
    assert labels.analysis.value_counts().to_dict() == {1: 5, 2: 5}
    named = labels.merge(run.trials, on=["n", "scenario", "trial", "analysis"])
    for fit, row in zip(run.draws, named.itertuples(), strict=True):
        delta = fit.posterior["delta"]
        assert delta.dims == ("chain", "draw") and fit.sample_stats["diverging"].dtype == bool
        # The probability is sharp, so this is four standard errors of a count of these draws.
        error = 4 * 0.5 / delta.size**0.5
        assert float((delta > 0).mean()) == pytest.approx(row.posterior_probability, abs=error)
        assert float(delta.std()) == pytest.approx((5 * row.analysis) ** -0.5, rel=0.25)
        np.testing.assert_allclose(fit.posterior["draw__"], delta + 1)
        np.testing.assert_allclose(fit.posterior["pair"][..., 1], -delta)


def test_arviz_reads_the_files_itself(own):
    ours = seqstan.load(own.local.folder).draws[3]
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    theirs = arviz.from_netcdf(own.local.folder / "draws" / "3.nc")
    for group, name in [("posterior", "pair"), ("sample_stats", "diverging")]:
        assert theirs[group][name].equals(ours[group][name])
        assert theirs[group][name].dtype == ours[group][name].dtype
    assert list(arviz.summary(theirs, var_names=["delta"]).index) == ["delta"]


def test_every_fit_is_kept_on_request(own, copy_of):
    run = copy_of(own.local)
    result = seqstan.evaluate(own.spec, out=run, keep_all_draws=True, **QUIET)
    assert len(seqstan.load(run).draws) == len(list(run.glob("draws/*.nc"))) == 2 * 2 * 24
    assert result.to_dict() == own.local.to_dict()


def test_a_model_runs_again_from_the_folders_own_files(own, copy_of):
    run = copy_of(own.local)
    for name in ("mine.py", "mishaps.py", "mine.stan"):
        assert (run / "model" / name).read_bytes() == (own.folder / name).read_bytes()
    assert seqstan.evaluate(run / "spec.toml", **QUIET).to_dict() == own.local.to_dict()


def test_a_model_that_was_an_object_must_be_given_again(own, tmp_path):
    model = prepare_study(own.spec).model
    spec = {"model": {"object": model}, "simulation.trials": 10}
    first = seqstan.evaluate(own.spec, spec, out=tmp_path, **QUIET)
    assert seqstan.load(tmp_path).to_dict() == first.to_dict()
    with pytest.raises(seqstan.InputError, match=r"seqstan\.load\(RUN, model="):
        seqstan.evaluate(seqstan.load(tmp_path).spec, **QUIET)
    again = seqstan.evaluate(seqstan.load(tmp_path, model=model).spec, out=tmp_path, **QUIET)
    assert again.to_dict() == first.to_dict()


def test_no_file_holds_a_pickle_or_a_path_of_this_machine(counts, smooth):
    for run in (counts, smooth):
        for name, content in contents(run.folder).items():
            assert name.rsplit(".")[-1] in ("json", "toml", "stan", "parquet", "nc", "npz", "csv")
            assert str(run.folder.parent).encode() not in content
            assert seqstan.__path__[0].encode() not in content
            if name.endswith(".npz"):
                with np.load(run.folder / name, allow_pickle=False) as arrays:
                    assert all(isinstance(arrays[key], np.ndarray) for key in arrays)


def test_loading_runs_no_code_from_the_folder(own, copy_of, tmp_path):
    run, witness = copy_of(own.local), tmp_path / "ran"
    for file in run.glob("model/*.py"):
        file.write_text(f"open({str(witness)!r}, 'w').close()")
    loaded = seqstan.load(run)
    assert len(loaded.trials) == 96 and loaded.simulations[0].n == 5
    assert loaded.draws[0].posterior["delta"].size and loaded.command and str(loaded)
    assert "model/mine.py, model/mishaps.py" in loaded.warnings[-1]
    assert not witness.exists()


def test_a_pickle_among_the_arrays_is_never_opened(fixed, copy_of, monkeypatch):
    run = copy_of(fixed)
    np.savez(next(run.glob("simulations/*")), tree=np.array([{}], dtype=object))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *a, **k: pytest.fail("unpickled"))
    with pytest.raises(seqstan.InputError, match="is damaged"):
        _ = seqstan.load(run).simulations


def test_a_simulation_can_name_no_other_class(fixed, copy_of):
    run = copy_of(fixed)
    tree = json.dumps({"record": "Path", "fields": {}}).encode()
    np.savez(next(run.glob("simulations/*")), tree=np.frombuffer(tree, np.uint8))
    with pytest.raises(seqstan.InputError, match="it has the unknown record 'Path'"):
        _ = seqstan.load(run).simulations


@pytest.mark.parametrize("name", ["run.json", "result.json"])
def test_a_newer_format_is_refused(fixed, copy_of, name):
    file = copy_of(fixed) / name
    file.write_text(json.dumps(json.loads(file.read_bytes()) | {"format": FORMAT + 1}))
    before = contents(file.parent)
    for use in (seqstan.load, lambda run: seqstan.evaluate(FIXED, out=run, **QUIET)):
        with pytest.raises(seqstan.InputError, match=r"from a newer seqstan.*Upgrade"):
            use(file.parent)
    assert contents(file.parent) == before


@pytest.mark.parametrize("harm", ["is missing", "is damaged"])
@pytest.mark.parametrize("name", ["result.json", "draws/0.nc", "simulations/*"])
def test_a_lost_or_cut_file_is_named(fixed, copy_of, name, harm):
    run = copy_of(fixed)
    file = next(run.glob(name))
    file.unlink() if harm == "is missing" else file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(seqstan.InputError, match=f"{file.name} {harm}"):
        loaded = seqstan.load(run)
        _ = loaded.trials, loaded.draws[0], loaded.simulations


def test_an_edited_result_carries_a_warning_and_new_line_endings_do_not(fixed, copy_of):
    file = copy_of(fixed) / "result.json"
    file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert seqstan.load(file.parent).warnings == fixed.warnings
    file.write_bytes(file.read_bytes().replace(b"0.95,", b"0.96,"))
    assert "since the run was made: result.json" in seqstan.load(file.parent).warnings[-1]


def test_a_result_never_mixes_in_a_later_runs_trials(fixed, copy_of):
    run = copy_of(fixed)
    stale = seqstan.load(run)
    seqstan.evaluate(FIXED, {"simulation.trials": 500}, out=run, **QUIET)
    with pytest.raises(seqstan.InputError, match="has changed since"):
        _ = stale.trials


def test_what_is_not_a_run_is_named(tmp_path):
    with pytest.raises(seqstan.InputError, match="is not a folder"):
        seqstan.load(tmp_path / "nowhere")
    with pytest.raises(seqstan.InputError, match=r"has no run\.json"):
        seqstan.load(tmp_path)
    with pytest.raises(seqstan.InputError, match=r"has no sweep\.json"):
        seqstan.load_sweep(tmp_path)
