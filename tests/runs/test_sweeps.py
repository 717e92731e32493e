"""Sweeps: their table, the simulations that they share, and a design held fixed."""

import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import seqstan
from seqstan.planning.sweeps import parse_variations
from tests.runs.specs import COUNTS, FIXED, QUIET, differing, written

RATE = "scenarios.alternative.treatment"


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    return seqstan.sweep(FIXED, {RATE: [0.6, 0.7]}, out=tmp_path_factory.mktemp("rates"), **QUIET)


def test_each_combination_is_the_run_that_it_would_be_alone(rates, fixed):
    assert differing(rates.results[1].folder, fixed.folder) == []
    table = rates.table.set_index([RATE, "scenario"])
    assert list(table.index) == [(r, s) for r in (0.6, 0.7) for s in ("null", "alternative")]
    for rate, result in zip((0.6, 0.7), rates.results, strict=True):
        row, expected = table.loc[rate, "alternative"], result.scenarios["alternative"]
        assert [row.success_1, row.success] == expected["success"]
        assert (row.delta, row.n, row.maximum_n, row.success_threshold_2) == (rate, 2, 4, 0.9)


def test_the_csv_and_the_loaded_sweep_hold_the_same_table(rates):
    pd.testing.assert_frame_equal(seqstan.load_sweep(rates.folder).table, rates.table)
    read = pd.read_csv(rates.folder / "sweep.csv", keep_default_na=False, na_values=[""])
    assert list(read.columns) == list(rates.table.columns)
    assert list(read.scenario) == list(rates.table.scenario)
    numbers = rates.table.select_dtypes("number")
    pd.testing.assert_frame_equal(read[numbers.columns], numbers)
    with pytest.raises(seqstan.InputError, match="is a sweep"):
        seqstan.load(rates.folder)


@pytest.mark.slow
def test_designs_with_and_without_a_failure_rule_share_simulations(counts, cli, tmp_path):
    """As the paper's D1 and D5 do."""
    sweep = seqstan.sweep(COUNTS, {"failure": [None, COUNTS["failure"]]}, out="sweep", **QUIET)
    without, with_rule = sweep.results
    assert with_rule.to_dict() == counts.to_dict()
    assert without.failure is None and without.confirmed
    for ours, theirs in zip(without.simulations, with_rule.simulations, strict=False):
        assert (ours.n, ours.stream) == (theirs.n, theirs.stream)
        assert np.array_equal(*(s.analyses[0].regions["posterior"].lower.z for s in (ours, theirs)))
    new = without.simulations[len(with_rule.simulations) :]
    assert without.stan_fits == sum(s.diagnostics["fits"] for s in new) < with_rule.stan_fits / 2
    for line in without.command.split(" && "):
        done = cli(f"{line} --json")
    assert json.loads(done.out) == without.to_dict()


@pytest.mark.slow
def test_evaluations_share_simulations_only_where_they_are_the_same(cli):
    vary = {"simulation.seed": [1, 2], "success.alpha": [[0.05, 0.1], [0.1, 0.2]]}
    sweep = seqstan.sweep(COUNTS, vary, n=2, out="sweep", **QUIET)
    assert [result.manifest.inherited > 0 for result in sweep.results] == [False, True] * 2
    assert [result.seed for result in sweep.results] == [1, 1, 2, 2]
    for line in sweep.results[3].command.split(" && "):
        done = cli(f"{line} --json")
    assert json.loads(done.out) == sweep.results[3].to_dict()


def test_a_held_design_gives_the_type_one_error_against_drift(tmp_path):
    spec = FIXED | {
        "model": {"name": "binomial"},
        "priors": {"control": "beta(30, 70)"},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [6]},
        "scenarios": {"null": {"control": 0.3, "effect": 0.0}},
        "success": {"thresholds": 0.96},
        "simulation": FIXED["simulation"] | {"trials": 4000},
    }
    run = seqstan.evaluate(spec, out=tmp_path, **QUIET)
    drift = np.array([0.1, 0.3, 0.6])
    sweep = seqstan.sweep(spec, {"scenarios.null.control": drift}, hold=tmp_path, **QUIET)
    assert sweep.held and not any("another spec" in text for text in sweep.warnings)
    assert set(sweep.table.success_threshold_1) == set(run.success["thresholds"])
    # By quadrature, Pr(H1) is over 0.98 if all three on treatment respond, and else under 0.92.
    assert list(sweep.table.success) == pytest.approx(drift**3, abs=0.025)
    assert sweep.table.success.iloc[-1] > 0.1 > sweep.table.success.iloc[1]


def test_a_held_design_keeps_every_rule_under_another_prior(counts):
    vary = {"priors.treatment": ["beta(1, 1)", "beta(9, 1)"]}
    other = COUNTS | {"analyses": {"spacing": [1, 3, 5]}, "success": {"thresholds": 0.5}}
    same, hopeful = seqstan.sweep(other, vary, hold=counts, **QUIET).results
    for result in (same, hopeful):
        assert result.decision_table.equals(counts.decision_table)
        assert result.failure["on"] == "predictive"
        assert not any("another spec" in text for text in result.warnings)
    error = counts.scenarios["null"]["success"][-1]
    assert same.scenarios["null"]["success"][-1] == pytest.approx(error, abs=0.06)
    assert hopeful.scenarios["null"]["success"][-1] > 0.9


def test_holding_a_design_for_another_prior_by_mistake_is_warned_of(fixed):
    spec = FIXED | {"priors": {"treatment": "beta(9, 1)"}}
    sweep = seqstan.sweep(spec, {RATE: [0.6]}, hold=fixed, **QUIET)
    assert any("another spec: priors.treatment was left out" in text for text in sweep.warnings)


def test_a_null_that_leaves_its_bound_is_warned_of():
    spec = FIXED | {
        "model": {"name": "binomial"},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [2]},
        "scenarios": {"null": {"control": 0.3, "treatment": 0.3}},
        "success": {"thresholds": 0.7},
    }
    sweep = seqstan.sweep(spec, {"scenarios.null.control": [0.5]}, **QUIET)
    assert any("give scenarios.null.effect" in text for text in sweep.warnings)


def test_failed_combinations_lose_no_other(cli, tmp_path, monkeypatch, fixed):
    from seqstan.planning import procedures

    def failing(bench, n):
        if bench.spec.scenarios["alternative"]["treatment"] == 0.6:
            raise MemoryError("out of memory")
        return evaluate_design(bench, n)

    evaluate_design = procedures.evaluate_design
    written(FIXED, tmp_path)
    line = f"seqstan sweep trial.toml --vary {RATE}=1.5,0.6,0.7 --out sweep --json"
    with monkeypatch.context() as patch:
        patch.setattr(procedures, "evaluate_design", failing)
        done = cli(line)
    invalid, failed, *rows = json.loads(done.out)["table"]
    assert done.status == 1 and "MemoryError: out of memory" in done.err
    assert RATE in invalid["error"] and "out of memory" in failed["error"]
    assert invalid["success"] is failed["success"] is None
    assert [row["success"] for row in rows] == list(fixed.scenario_table.success)
    assert len(seqstan.load_sweep("sweep").failed) == 2
    assert [row["error"] for row in json.loads(cli(line).out)["table"][1:]] == [None] * 4


def test_a_full_disk_ends_a_sweep_at_once(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr("seqstan.store.records.write_arrays", full)
    with pytest.raises(seqstan.SeqstanError, match="No space left"):
        seqstan.sweep(FIXED, {RATE: [0.6, 0.7]}, out=tmp_path, **QUIET)


def test_a_sweep_takes_more_values_and_keeps_its_rows_meanwhile(rates, copy_of, monkeypatch):
    def interrupt(bench, n):
        raise KeyboardInterrupt

    out, vary = copy_of(rates), {RATE: [0.5, 0.6, 0.7]}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("seqstan.planning.procedures.evaluate_design", interrupt)
        seqstan.sweep(FIXED, vary, out=out, **QUIET)
    assert [c.error for c in seqstan.load_sweep(out).combinations] == ["Not run yet.", None, None]
    assert not seqstan.sweep(FIXED, vary, out=out, **QUIET).failed
    for result in rates.results:
        assert differing(out / result.folder.name, result.folder) == []


@pytest.mark.parametrize(
    ("values", "overrides", "cause"),
    [
        ([0.6], {}, "holds a different sweep"),
        ([0.6, 0.7], {"simulation.seed": 2}, "seed was 1"),
        ([0.6, 0.7], {"simulation.trials": 100}, "can only grow"),
    ],
)
def test_another_sweep_overwrites_nothing(rates, copy_of, values, overrides, cause):
    out = copy_of(rates)
    with pytest.raises(seqstan.InputError, match=cause):
        seqstan.sweep(FIXED, {RATE: values}, overrides, out=out, **QUIET)
    assert differing(out, rates.folder) == []


def test_a_run_is_no_place_for_a_sweep(fixed, copy_of):
    out = copy_of(fixed)
    with pytest.raises(seqstan.InputError, match="is not a seqstan sweep"):
        seqstan.sweep(FIXED, {RATE: [0.6]}, out=out, **QUIET)
    assert differing(out, fixed.folder) == []


def test_no_text_in_the_csv_can_be_a_formula(tmp_path):
    texts = ["=1+1", "+1", "-1+2", "@SUM(A1)", "\t=1", ' =A1,"x"\n=2']
    spec = FIXED | {"scenarios": {"=2+2": {"treatment": 0.5}}, "analyses": {"sizes": [2]}}
    vary = {"title": texts, "success.thresholds": [0.9]}
    sweep = seqstan.sweep(spec, vary, {"simulation.trials": 10}, out=tmp_path, **QUIET)
    with (tmp_path / "sweep.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["title"] for row in rows] == [f"'{text}" for text in texts]
    assert {row["scenario"] for row in rows} == {"'=2+2"}
    assert list(sweep.table.title) == texts


def test_negative_numbers_stay_numbers_in_the_csv():
    from seqstan.store.files import as_csv

    assert as_csv([{"delta": -0.5, "-key": -1}]) == "delta,'-key\r\n-0.5,-1\r\n"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=0.8, 0.9", [0.8, 0.9]),
        ("k=[1,2],[1,2,3]", [[1, 2], [1, 2, 3]]),
        ("k=beta(1, 1),0.5*beta(2,3)+0.5*beta(1,1)", ["beta(1, 1)", "0.5*beta(2,3)+0.5*beta(1,1)"]),
        ('k=none,{on="posterior",beta=[0.1]}', [None, {"on": "posterior", "beta": [0.1]}]),
        ('k="a,b",o\'brien,2:1,"none"', ["a,b", "o'brien", "2:1", "none"]),
    ],
)
def test_values_on_the_command_line(text, values):
    assert parse_variations([text]) == {"k": values}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--vary search.power", "is not KEY=V1,V2"),
        ("--vary search.power=0.8,,0.9", "is not KEY=V1,V2"),
        ("--vary analyses.spacing=[1,2", "left open"),
        ("--vary search.power=0.8,0.8", "each only once"),
        ("--vary search.power=nan", "finite numbers"),
        ("--vary search.power=0.8 --vary search.power=0.9", "varied twice"),
        ("--vary search.powr=0.8,0.9", "Did you mean 'power'"),
        ("--vary failure=none --vary failure.binding=true", "is a part of failure"),
        ("--vary search.power=0.8 --set search.power=0.9", "would undo that"),
        ("--vary failure=none --set failure.binding=true", "would undo that"),
        ("--vary search.power=0.8 --hold held", "held fixed"),
        ("--vary title=a --set success.alpha=0.1 --hold held", "held fixed"),
        ("--vary title=a --hold held --n 5", "the held run fixes n"),
        ("--vary title=a --hold nowhere", "is not a folder"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(cli, fixed, tmp_path, words, cause):
    written(COUNTS, tmp_path)
    shutil.copytree(fixed.folder, "held")
    done = cli(f"seqstan sweep trial.toml {words} --out sweep")
    assert done.status == 2 and cause in done.err, done.err
    assert not (tmp_path / "sweep").exists()


@pytest.mark.parametrize("vary", [{}, {RATE: 0.6}, {RATE: "0.6"}, {RATE: []}, {1: [2]}, [RATE]])
def test_bad_values_in_python(vary):
    with pytest.raises(seqstan.InputError, match=r"to vary|give a list|one value or|not a key"):
        seqstan.sweep(FIXED, vary, **QUIET)
