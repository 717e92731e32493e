"""Folders, workers, sweeps and recalibration with several arms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import seqstan
from seqstan.errors import InputError
from seqstan.planning.sweeps import null_left_behind
from seqstan.store.cache import TaskCache
from tests.arms.designs import ADAPTIVE, MAMS, QUICK, QUIET, evaluate

SMALL = QUICK | {"analyses.sizes": [60, 120], "scenarios.null": None}
SEARCHED = MAMS | {
    "analyses": {"spacing": [1, 2]},
    "success": {"alpha": 0.05, "spending": "obrien-fleming"},
    "search": {"power": 0.9},
}


@pytest.fixture(scope="module")
def unbroken():
    return evaluate(ADAPTIVE, SMALL)


@pytest.mark.slow
def test_a_run_resumes_on_other_workers_to_the_same_result(unbroken, tmp_path, monkeypatch):
    put, saved = TaskCache.put, []

    def interrupted(cache, *task):
        put(cache, *task)
        saved.append(task[0])
        if len(saved) == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr(TaskCache, "put", interrupted)
    with pytest.raises(KeyboardInterrupt):
        evaluate(ADAPTIVE, SMALL, out=tmp_path)
    resumed = evaluate(ADAPTIVE, SMALL, out=tmp_path, jobs=2)
    assert len(set(saved)) == len(saved)
    loaded = seqstan.load(tmp_path)
    assert resumed.to_dict() == loaded.to_dict() == unbroken.to_dict()
    pd.testing.assert_frame_equal(loaded.trials, unbroken.trials, check_categorical=False)
    assert set(loaded.draws.table["arm"]) <= set("abc")
    assert loaded.draws[0].posterior["delta"].shape[-1] == 3


@pytest.mark.slow
def test_dask_gives_the_local_result(unbroken):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        found = evaluate(ADAPTIVE, SMALL, scheduler=cluster, jobs=None)
    assert found.to_dict() == unbroken.to_dict()


def test_the_table_of_trials_gives_the_summary(unbroken):
    trials, scenario = unbroken.trials, unbroken["scenarios"]["alternative"]
    # The table is the surrogate's, and the summary has Stan's correction too.
    success = trials["succeeded"].sum() / 2000 + scenario["check"]["correction"]
    assert success == pytest.approx(scenario["success"][-1])
    for arm, rows in trials.groupby("arm", observed=True):
        own, size = scenario["arms"][arm], rows.groupby("trial")["patients"].max().mean()
        for column, key in (("succeeded", "success"), ("dropped", "failure")):
            by_analysis = rows.groupby("analysis")[column].sum().cumsum() / 2000
            assert (np.abs(by_analysis - own[key]) < 2 * np.array(own[f"{key}_se"])).all()
        assert abs(size - scenario["expected_sizes"][arm]) < 2 * scenario["expected_sizes_se"][arm]
    # The surrogate goes on learning after a decision, which can move a probit a little.
    z, edge = ndtri(trials["best_probability"]), ndtri(0.99)
    assert z[trials["dropped"]].max() < -edge + 0.05
    assert (trials["succeeded"] == (z >= edge))[np.abs(z - edge) > 0.05].all()
    assert unbroken.arm_table["success"].iloc[-1] == scenario["arms"]["c"]["success"][-1]


def test_a_sweep_that_moves_only_the_nulls_control_is_warned_of():
    (warning,) = null_left_behind(seqstan.Spec.load(MAMS), {"scenarios.null.control": [0, 1]})
    assert "its low stays" in warning and "simulation.drift" in warning


@pytest.mark.slow
def test_recalibrating_needs_new_trials_only_if_they_advance_and_a_sweep_holds_the_design():
    result = seqstan.design(SEARCHED, QUICK, **QUIET)
    again = seqstan.recalibrate(result, {"search.power": 0.8}, **QUIET)
    assert again["stan_fits"] == 0 and again["n"] < 0.85 * result["n"]
    with pytest.raises(InputError, match=r"go to the others.*--confirm"):
        seqstan.recalibrate(result, {"analyses.dropped_places": "shared"}, **QUIET)

    vary = {"scenarios.alternative.low": [0.3, 0.7]}
    sweep = seqstan.sweep(SEARCHED, vary, QUICK, hold=result, **QUIET)
    powers = sweep.table.query("scenario == 'alternative'")["power"]
    assert np.diff([powers.iloc[0], 0.9, powers.iloc[1]]).min() > 0.05
    assert not sweep.table.map(lambda cell: isinstance(cell, dict)).any(axis=None)
    assert "Familywise" in str(sweep)
    assert "An arm is dropped if" in sweep.to_html()
