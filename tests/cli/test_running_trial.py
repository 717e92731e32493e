"""From a spec to a decision on the command line: the vaccine trial."""

import hashlib
import json
import subprocess
import sys

import pandas as pd
import pytest
from scipy import stats

from tests.binomial_designs import EXAMPLES

FEW = 'simulation={method="mcmc", trials=10, futures=10, draws=500}'
CASES = [1] * 8 + [0] * 162


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """In a process of its own, from a spec as Notepad saves it."""
    folder = tmp_path_factory.mktemp("vaccine")
    text = (EXAMPLES / "vaccine.toml").read_text(encoding="utf-8")
    (folder / "spec.toml").write_text(text, encoding="utf-16", newline="\r\n")
    (folder / "cases.csv").write_text("outcome\n" + "".join(f"{case}\n" for case in CASES))
    flags = ["--set", FEW, "--set", "title=A bare word", "--out", "run", "--jobs", "1", "--json"]
    words = [sys.executable, "-m", "seqstan", "evaluate", "spec.toml", *flags]
    done = subprocess.run(words, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder, done


@pytest.fixture
def analyze(command, evaluated):
    return lambda *words: command("analyze", evaluated[0] / "run", *words, "--jobs", 1)


def test_json_is_all_of_standard_output_and_set_takes_effect(evaluated):
    folder, done = evaluated
    result = json.loads(done.stdout)
    assert result == json.loads((folder / "run" / "result.json").read_text(encoding="utf-8"))
    assert (result["title"], result["trials"], result["method"]) == ("A bare word", 10, "mcmc")
    assert "Saving to run" in done.stderr


def test_8_of_170_cases_is_a_success(analyze, evaluated):
    done = analyze(evaluated[0] / "cases.csv", "--json")
    found = json.loads(done.out)
    assert (done.status, found["decision"], found["too_close_to_call"]) == (0, "success", False)
    assert (found["analysis"], found["n"], found["planned_n"]) == (5, 170, 164)
    exact = stats.beta.cdf(0.7 / 1.7, 8.700102, 163)
    assert abs(found["posterior_probability"] - exact) <= found["posterior_probability_se"]
    assert found["predictive_probability"] is found["predictive_probability_se"] is None


def test_the_text_states_the_departure_and_warnings_go_to_standard_error(analyze, tmp_path):
    (tmp_path / "cases.csv").write_text("outcome\n" + "".join(f"{c}\n" for c in [*CASES, "NA"]))
    done = analyze("cases.csv")
    assert "Analysis 5 of 5: 170 patients, 6 more than the 164 planned." in done.out
    assert "Decision: EFFICACY SHOWN" in done.out
    assert "Warning: This is the last analysis, and it leaves out 1 pending" in done.err


def test_resaved_data_give_the_clean_files_result(analyze, evaluated, tmp_path):
    def result(*words):
        return json.loads(analyze(*words, "--json").out) | {"data": None}

    clean = result(evaluated[0] / "cases.csv")
    frame = pd.DataFrame({"Groupe": "Vacciné", "CAS": pd.Series(CASES).map({1: "Yes", 0: "no"})})
    text = "Cases so far\n\n" + frame.to_csv(sep=";", index=False, lineterminator="\n")
    (tmp_path / "cases.txt").write_text(text, encoding="utf-16", newline="\r\n")
    frame.to_excel(tmp_path / "cases.xlsx", sheet_name="Final", startrow=2, index=False)
    flags = ["--column", "arm=groupe", "--column", "outcome=cas", "--arm", "treatment=Vacciné"]
    assert result("cases.txt", *flags) == clean
    assert result("cases.xlsx", "--sheet", "Final", *flags) == clean


def test_the_flags_reach_the_reader_and_the_record(analyze, tmp_path):
    rows = [f"{i},{day},{'Case' * case}" for i, case in enumerate(CASES) for day in ("D7", "D28")]
    (path := tmp_path / "export.csv").write_text("\n".join(["ptid,day,ill", *rows]))
    assert "--where day=VALUE" in analyze(path, "--column", "outcome=ill").err
    flags = "--column outcome=ill --where day=D28 --yes outcome=Case --blank ill=NO --patient ptid"
    done = analyze(path, *flags.split(), "--out", "kept")
    assert "Counted as a yes: ill is 'Case' in 8 rows." in done.out
    record = json.loads((tmp_path / "kept" / "analysis-5.json").read_text())
    assert (record["n"], record["decision"], record["data"]["rows"]) == (170, "success", 340)
    assert record["data"]["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    assert record["data"]["flags"] == {
        "columns": {"outcome": "ill"},
        "where": {"day": ["D28"]},
        "patient": ["ptid"],
        "yes": {"outcome": ["Case"]},
        "blank": {"ill": "no"},
    }


def test_a_bad_cell_is_named_by_row_and_column(analyze, tmp_path):
    (tmp_path / "cases.csv").write_text("id,outcome\n1,yes\n2,maybe\n")
    done = analyze("cases.csv", "--json")
    assert (done.status, done.out) == (2, "")
    assert "row 3, column 'outcome': found 'maybe'" in done.err
