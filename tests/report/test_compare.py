"""Runs side by side, against what their own files say."""

import json
import re
import shutil
import sys
import tarfile
from pathlib import Path

import pytest

import seqstan
from seqstan.cli import main
from tests.report import runs
from tests.report.pages import Page, is_rounded

RELEASES = Path(__file__).parents[1] / "runs"
FIRST = RELEASES / "first_release"


@pytest.fixture(scope="module")
def second(tmp_path_factory):
    folder = tmp_path_factory.mktemp("second")
    with tarfile.open(RELEASES / "second_release" / "runs.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def mixed(second):
    """Both earlier releases, patients and events, one comparison and several."""
    return [second / "two_arms", second / "doses", second / "survival", FIRST / "survival"]


def stored(folder):
    return json.loads((folder / "result.json").read_bytes())


def changed(result, **keys):
    summary = result.to_dict() | keys
    return seqstan.Result(summary, result.spec, result.stan_code, None, result.manifest)


def test_the_table_has_each_runs_own_figures(mixed):
    table = seqstan.compare(mixed).table
    assert list(table.run.unique()[:2]) == ["two_arms", "doses"] and table.run.nunique() == 4
    for folder, (_, rows) in zip(mixed, table.groupby("run", sort=False), strict=True):
        record = stored(folder)
        assert list(rows.scenario) == list(record["scenarios"])
        for row, scenario in zip(rows.itertuples(), record["scenarios"].values(), strict=True):
            assert (row.n, row.maximum_n) == (record["n"], record["sizes"][-1]["total"])
            assert (row.success, row.success_se) == (
                scenario["success"][-1],
                scenario["success_se"][-1],
            )
            assert row.expected_n == scenario["expected_n"]
    assert list(table["count"].unique()) == ["patients", "events"]
    durations = [s["expected_duration"] for f in mixed[2:] for s in stored(f)["scenarios"].values()]
    assert table.expected_duration.dropna().tolist() == durations


def test_only_the_keys_that_differ_are_shown(second):
    found = seqstan.compare({"new": second / "survival", "old": FIRST / "survival"}).differences
    assert found["success.alpha"] == {"new": [0.02, 0.05], "old": [0.03, 0.1]}
    assert found["failure.on"] == {"new": "posterior", "old": "predictive"}
    assert not [key for key in found if key.startswith(("model", "scenarios", "accrual", "title"))]


def test_a_default_that_is_written_out_is_no_difference(one_arm):
    spec = seqstan.Spec.load(one_arm.spec, {"analyses.count": "patients", "failure.binding": True})
    other = seqstan.Result(one_arm.to_dict(), spec, one_arm.stan_code, None, one_arm.manifest)
    found = seqstan.compare({"a": one_arm, "b": other}).differences
    assert found == {"failure.binding": {"a": False, "b": True}}


def test_a_model_is_compared_by_its_files_and_not_by_their_place(tmp_path):
    same, edited = (shutil.copytree(FIRST / "own_model", tmp_path / k) for k in ("same", "edited"))
    assert seqstan.compare([FIRST / "own_model", same]).differences == {}
    manifest = json.loads((edited / "run.json").read_bytes())
    manifest["checksums"]["model/pooling.py"] = "0" * 64
    (edited / "run.json").write_text(json.dumps(manifest), encoding="utf-8")
    (edited / "program.stan").write_text("model {}", encoding="utf-8")
    versions = {"same": "version 1", "edited": "version 2"}
    found = seqstan.compare([same, edited]).differences
    assert found == {"the Stan program": versions, "the model's code": versions}


def test_drafts_unconfirmed_runs_and_warnings_are_marked(one_arm):
    sound = changed(one_arm, warnings=[])
    compared = seqstan.compare(
        {
            "sound": sound,
            "rough": changed(sound, draft=True),
            "quick": changed(sound, confirmed=False),
            "odd": changed(sound, warnings=["Beware."]),
        }
    )
    for name, caution in (("rough", "draft"), ("quick", "unconfirmed"), ("odd", "1 warning")):
        assert re.search(rf"^{name} \* .* {caution}$", str(compared), re.MULTILINE)
    assert "sound *" not in str(compared) and compared.warnings == ["odd: Beware."]
    table = compared.table.drop_duplicates("run")
    assert table.draft.tolist() == [False, True, False, False]
    assert table.confirmed.tolist() == [True, True, False, True]
    marks = compared.plot_scenarios("null").axes[0].lines
    assert [mark.get_markerfacecolor() == "white" for mark in marks] == [False, True, True, True]


def test_the_figure_has_the_error_that_alpha_limits(mixed):
    error, size, duration = seqstan.compare(mixed).plot_scenarios("null").axes
    nulls = [stored(folder)["scenarios"]["null"] for folder in mixed]
    expected = [null["success_without_failure_rule"][-1] for null in nulls]
    expected[1] = nulls[1]["familywise_error_without_failure_rule"]
    assert [line.get_xdata()[0] for line in error.lines] == expected
    assert [line.get_xdata()[0] for line in size.lines] == [null["expected_n"] for null in nulls]
    assert duration.lines[-1].get_xdata()[0] == nulls[-1]["expected_duration"]


def test_a_durations_standard_error_is_that_of_its_trials(survival):
    scenario = survival["scenarios"]["alternative"]
    rows = Page(seqstan.compare({"new": survival, "old": FIRST / "survival"})._repr_html_()).rows
    cell = [row for row in rows if row and row[0] == "alternative"][-2][-1]
    figures = scenario["expected_duration"], scenario["expected_duration_se"]
    assert list(map(is_rounded, re.findall(r"[\d.]+", cell), figures)) == [True, True]
    trials = survival.trials.query("confirming")
    times, chances = (
        trials.pivot(index="trial", columns="analysis", values=column)
        for column in ("time", "posterior_probability")
    )
    durations = times[1].where(chances[1] >= survival.success["thresholds"][0], times[2])
    # The check of the surrogate adds a little.
    assert 0.99 < scenario["expected_duration_se"] / durations.sem() < 1.5


def test_every_kind_of_stored_run_shares_one_page(second, one_arm):
    folders = [file.parent for root in (second, FIRST) for file in sorted(root.glob("*/run.json"))]
    compared = seqstan.compare({runs.MARKUP: one_arm} | {f"r{i}": f for i, f in enumerate(folders)})
    page = Page(compared.to_html())
    assert set(page.figures) == {"Sizes", "Scenarios"} and runs.MARKUP in page.source_text
    assert "script" not in {tag for tag, _ in page.elements}
    assert max(map(len, str(compared).splitlines())) <= 100 and Page(compared._repr_html_()).rows


def test_the_command_prints_json_and_writes_the_page(mixed, tmp_path, monkeypatch, capsys):
    words = ["compare", *map(str, mixed[:2]), "--out", str(tmp_path / "page.html"), "--json"]
    monkeypatch.setattr(sys, "argv", ["seqstan", *words])
    with pytest.raises(SystemExit) as ended:
        main()
    out, err = capsys.readouterr()
    assert not ended.value.code and json.loads(out) == seqstan.compare(mixed[:2]).to_dict()
    assert "Warning: doses: With 300 trials" in err
    assert "2 runs side by side" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([FIRST / "survival"], "at least two"),
        (str(FIRST / "survival"), "as a list"),
        ([FIRST / "survival", 3], "neither a result nor"),
        ([FIRST / "survival", FIRST / "sweep"], "is a sweep"),
        ([FIRST / "survival", FIRST / "nowhere"], "nowhere is not a folder"),
    ],
)
def test_what_cannot_be_compared_is_named(given, message):
    with pytest.raises(seqstan.InputError, match=message):
        seqstan.compare(given)
