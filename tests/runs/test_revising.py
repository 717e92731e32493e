"""What a folder that holds a run takes, and what it refuses."""

import json
import shutil
import subprocess
import sys

import pytest

import seqstan
from seqstan.store.locks import claimed
from tests.runs.specs import COUNTS, FIXED, QUIET, SMOOTH, contents, differing, written


def test_the_same_command_again_does_nothing(counts, copy_of, sampled):
    run = copy_of(counts)
    assert seqstan.design(COUNTS, out=run, **QUIET).to_dict() == counts.to_dict()
    assert not sampled and differing(run, counts.folder) == []


def test_more_trials_begin_with_the_same_ones(own, copy_of):
    run, more = copy_of(own.local), {"simulation.trials": 40}
    extended = seqstan.evaluate(own.spec, more, out=run, **QUIET)
    first = extended.trials.query("trial < 24").reset_index(drop=True)
    assert extended["trials"] == 40
    assert first.delta.equals(own.local.trials.delta)
    assert (first.posterior_probability - own.local.trials.posterior_probability).abs().max() < 0.1
    assert extended.to_dict() == seqstan.evaluate(own.spec, more, **QUIET).to_dict()
    assert json.loads((run / "history/1/result.json").read_bytes()) == own.local.to_dict()


@pytest.mark.parametrize(
    "new", [{"success.alpha": [0.03, 0.12]}, {"search.power": 0.75}, {"failure.beta": [0.05]}]
)
def test_new_errors_or_power_start_from_the_simulations(counts, copy_of, sampled, new):
    run = copy_of(counts)
    revised = seqstan.design(COUNTS, new, out=run, **QUIET)
    old = [(s.n, s.stream, s.precision) for s in counts.simulations]
    made = [(s.n, s.stream, s.precision) for s in revised.simulations]
    assert made[: len(old)] == old and not set(made[len(old) :]) & set(old)
    assert revised.confirmed and 0 < len(sampled) < counts.stan_fits
    assert seqstan.load(run).spec == seqstan.Spec.load(COUNTS, new)
    assert (run / "history/1/result.json").read_bytes() == contents(counts.folder)["result.json"]


@pytest.mark.parametrize(
    ("new", "larger"),
    [
        ({"search.power": 0.9}, True),
        ({"success.alpha": [0.01, 0.05]}, True),
        ({"success.alpha": [0.04, 0.2]}, False),
        ({"failure": {"on": "posterior", "beta": [0.15]}}, True),
    ],
)
def test_recalibrating_makes_no_fit(smooth, sampled, new, larger):
    again = seqstan.recalibrate(smooth.folder, new, **QUIET)
    assert not sampled and again.stan_fits == 0 and not again.confirmed
    assert again.n > smooth.n if larger else again.n < smooth.n
    assert again.to_dict() == seqstan.recalibrate(smooth, new, **QUIET).to_dict()
    assert again.scenarios["null"]["maximum_sizes"] == again.sizes[-1]
    assert "Before refining" in str(smooth) and "Before refining" not in str(again)


def test_recalibrating_loads_and_writes_only_what_it_needs(smooth, tmp_path):
    script = (
        "import sys\nfrom seqstan.cli import main\n"
        "try: main()\nfinally: print(*sys.modules, file=sys.stderr)"
    )
    words = ["recalibrate", smooth.folder, "--set", "search.power=0.85", "--out", tmp_path]
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    heavy = {"arviz", "distributed", "h5py", "jinja2", "matplotlib", "pyarrow.parquet"}
    assert "numpy" in done.stderr.split() and not heavy & set(done.stderr.split())
    assert not {"trials.parquet", "report.html"} & contents(tmp_path).keys()
    trials = seqstan.load(tmp_path).trials
    assert trials.posterior_probability.equals(smooth.trials.posterior_probability)
    assert not trials.confirming.any()


def test_an_unconfirmed_result_in_place_is_confirmed_by_design(counts, copy_of):
    run, new = copy_of(counts), {"search.power": 0.85}
    seqstan.report(run, out=run / "trials.parquet")  # it must not outlive its result
    assert not seqstan.recalibrate(run, new, out=run, **QUIET).confirmed
    assert not (run / "trials.parquet").exists()
    assert seqstan.design(COUNTS, new, out=run, **QUIET).confirmed
    assert seqstan.load(run).trials.confirming.any()
    assert sorted(path.name for path in (run / "history").iterdir()) == ["1", "2"]


def test_simulations_of_another_release_are_named(smooth, copy_of):
    run = copy_of(smooth)
    manifest = json.loads((run / "run.json").read_bytes())
    manifest["versions"]["seqstan"] = "0.0.1"
    (run / "run.json").write_text(json.dumps(manifest))
    for folder, named in ((run, True), (smooth.folder, False)):
        again = seqstan.recalibrate(folder, {"search.power": 0.85}, **QUIET)
        assert any("simulations come from seqstan" in text for text in again.warnings) == named


@pytest.mark.slow
def test_a_results_command_reproduces_it(counts, copy_of, cli, tmp_path):
    revised = seqstan.design(COUNTS, {"search.power": 0.75}, out=copy_of(counts), **QUIET)
    last = seqstan.recalibrate(revised, {"failure": None}, confirm=True, out="last", **QUIET)
    for line in last.command.split(" && "):
        done = cli(f"{line} --json")
        assert done.status == 0, done.err
    assert json.loads(done.out) == last.to_dict()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"simulation.seed": 2}, "simulation.seed was 1 and is now 2"),
        ({"priors.treatment": "beta(2, 2)"}, "priors.treatment was left out"),
        ({"scenarios.alternative.treatment": 0.8}, "treatment was 0.7 and is now 0.8"),
        ({"analyses.spacing": [1, 3]}, "analyses.spacing was"),
        ({"failure": None}, "failure.on was"),
        ({"search.power": 0.75, "hypothesis.lower": 0.35}, "hypothesis.lower was"),
        ({"simulation.trials": 300}, "trials = 400, which can only grow"),
    ],
)
def test_any_other_change_is_refused(counts, copy_of, change, cause):
    run = copy_of(counts)
    with pytest.raises(seqstan.InputError, match=cause):
        seqstan.design(COUNTS, change, out=run, **QUIET)
    assert differing(run, counts.folder) == []


def test_another_verb_size_or_kind_of_model_is_refused(counts, copy_of, own, tmp_path):
    from seqstan.simulation.study import prepare_study

    run = copy_of(counts)
    with pytest.raises(seqstan.InputError, match="it comes from `design`"):
        seqstan.evaluate(COUNTS, n=4, out=run, **QUIET)
    assert differing(run, counts.folder) == []
    run = seqstan.evaluate(COUNTS, n=2, out=tmp_path / "two", **QUIET).folder
    with pytest.raises(seqstan.InputError, match="it has n = 2"):
        seqstan.evaluate(COUNTS, n=3, out=run, **QUIET)
    as_object = {"model": {"object": prepare_study(own.spec).model}}
    with pytest.raises(seqstan.InputError, match="holds a different run"):
        seqstan.evaluate(own.spec, as_object, out=run, **QUIET)


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("mine.py", '"mean"], 1,', '"mean"], 2,', "the model's code has changed"),
        ("mishaps.py", "600", "60", "the model's code has changed"),
        ("mine.stan", "normal(0, 10)", "normal(0, 1)", "the Stan program has changed"),
    ],
)
def test_an_edited_model_is_refused(own, copy_of, tmp_path, file, old, new, cause):
    run, moved = copy_of(own.local), shutil.copytree(own.folder, tmp_path / "moved")
    assert seqstan.evaluate(moved / "trial.toml", out=run, **QUIET).n == 5
    (moved / file).write_text((moved / file).read_text().replace(old, new))
    with pytest.raises(seqstan.InputError, match=cause):
        seqstan.evaluate(moved / "trial.toml", out=run, **QUIET)
    assert differing(run, own.local.folder) == []


def test_a_changed_scenario_is_not_blamed_on_the_model(own):
    with pytest.raises(seqstan.InputError, match=r"run: scenarios\S+ was 0.7 and is now 0.8\. No"):
        change = {"scenarios.alternative.mean": 0.8}
        seqstan.evaluate(own.spec, change, out=own.local.folder, **QUIET)


def test_an_unfinished_run_is_guarded_too(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("seqstan.store.folder.RunFolder.commit", interrupt)
        seqstan.evaluate(FIXED, out=tmp_path, **QUIET)
    before = contents(tmp_path)
    with pytest.raises(seqstan.InputError, match="holds a different run"):
        seqstan.evaluate(FIXED, {"simulation.seed": 2}, out=tmp_path, **QUIET)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("thesis.tex", "mine", "is not a seqstan run"),
        ("result.json", "{}", "is not a seqstan run"),
        ("sweep.json", '{"format": 1}', "is not a seqstan run"),
        ("run.json", '{"tool": "another"}', "seqstan did not write it"),
        ("run.json", '{"format": 1}', "is damaged"),
        ("run.json", '{"format": 99}', "format 99, from a newer seqstan"),
        ("run.json", "[", "is damaged"),
    ],
)
def test_a_folder_that_is_not_a_run_is_left_alone(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(seqstan.InputError, match=cause):
        seqstan.evaluate(FIXED, out=tmp_path, **QUIET)
    assert contents(tmp_path) == {name: text.encode()}


def test_a_file_is_no_place_for_a_run(cli, tmp_path):
    before = written(SMOOTH, tmp_path).read_bytes()
    for out, cause in (("trial.toml", "is not a seqstan run"), ("trial.toml/run", "be written")):
        done = cli(f"seqstan design trial.toml --out {out}")
        assert done.status == 2 and cause in done.err and not done.out
    assert contents(tmp_path) == {"trial.toml": before}


def test_without_out_the_same_inputs_find_the_same_folder(cli, tmp_path, sampled):
    written(FIXED, tmp_path)
    first = cli("seqstan evaluate trial.toml --json")
    (folder,), fits = (tmp_path / "runs").iterdir(), len(sampled)
    assert cli("seqstan evaluate trial.toml --json").out == first.out and len(sampled) == fits
    assert json.loads(first.out) == json.loads((folder / "result.json").read_bytes())
    with claimed(folder, "run.json", "run"):
        assert cli("seqstan evaluate trial.toml --json").out == first.out
    assert cli("seqstan evaluate trial.toml --set simulation.seed=2").status == 0
    assert len(list((tmp_path / "runs").iterdir())) == 3
