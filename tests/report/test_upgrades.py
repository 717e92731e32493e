"""Runs of earlier releases, which gain today's keys when they are loaded."""

import json
import shutil
from pathlib import Path

import pytest

import seqstan
from seqstan.store.upgrades import upgraded

FIRST = Path(__file__).parents[1] / "runs" / "first_release"


def stored(name):
    return json.loads((FIRST / name / "result.json").read_bytes())


def test_an_old_run_has_every_key_of_a_new_one(survival):
    old = seqstan.load(FIRST / "survival").to_dict()
    new = survival.to_dict()
    for path in (
        (),
        ("model",),
        ("success",),
        ("comparisons", "treatment"),
        ("scenarios", "alternative"),
        ("scenarios", "alternative", "estimate"),
        ("scenarios", "alternative", "arms", "treatment"),
    ):
        then, now = old, new
        for key in path:
            then, now = then[key], now[key]
        assert now.keys() - then.keys() == set(), path


def test_a_new_result_gains_nothing(designed):
    assert upgraded(designed.to_dict()) == designed.to_dict()


def test_a_success_is_an_error_under_the_null_and_power_under_the_alternative():
    record = stored("survival")
    null, alternative = map(upgraded(stored("survival"))["scenarios"].get, ("null", "alternative"))
    then = record["scenarios"]["null"]
    assert null["familywise_error_by_analysis"] == then["success"]
    ignored = null["familywise_error_without_failure_rule"]
    assert (ignored, null["power"]) == (then["success_without_failure_rule"][-1], None)
    assert alternative["power"] == record["scenarios"]["alternative"]["success"][-1]
    assert alternative["familywise_error"] == 0


def test_under_a_design_prior_they_are_not_guessed():
    record = stored("survival")
    record["scenarios"]["alternative"]["values"]["hazard_ratio"] = "lognormal(-0.5, 0.5)"
    found = upgraded(record)["scenarios"]["alternative"]
    assert found["power"] is found["familywise_error"] is found["arms"]["treatment"]["effective"]
    assert found["power"] is None


@pytest.mark.parametrize(("key", "value"), [("model", None), ("success", {}), ("audit", 3)])
def test_a_result_that_cannot_be_upgraded_is_called_damaged(tmp_path, key, value):
    folder = shutil.copytree(FIRST / "survival", tmp_path / "run")
    (folder / "result.json").write_text(json.dumps(stored("survival") | {key: value}), "utf-8")
    with pytest.raises(seqstan.InputError, match=r"result\.json"):
        seqstan.load(folder)
