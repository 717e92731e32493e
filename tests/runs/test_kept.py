"""What a folder keeps of large simulations, against the same run kept whole."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import seqstan
from seqstan.store.packing import packed, unpacked
from tests.runs.specs import FIXED, QUIET, SMOOTH

PREDICTED = SMOOTH | {
    "model": {"name": "normal", "arms": 1},
    "scenarios": {k: v | {"sd": 1.0} for k, v in SMOOTH["scenarios"].items()},
    "failure": {"on": "predictive", "beta": [0.05]},
    "simulation": SMOOTH["simulation"] | {"trials": 20_000, "futures": 100},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One design as a large run, and then with every simulation whole."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("seqstan.results.kept._LARGE", 10_000)
        made = seqstan.design(PREDICTED, out=tmp_path_factory.mktemp("large"), **QUIET)
    source = made._source
    whole = type(source)(source._simulated, made.to_dict(), made.spec, False)
    return made, seqstan.Result(made.to_dict(), made.spec, made.stan_code, whole, made.manifest)


def test_rounding_moves_probabilities_a_little_and_no_decision(runs):
    made, whole = runs
    loaded = seqstan.load(made.folder)
    pd.testing.assert_frame_equal(loaded.trials, made.trials)
    for kind, rule in (("posterior", "success"), ("predictive", "failure")):
        for t, threshold in enumerate(made[rule]["thresholds"], start=1):
            kept, exact = (
                run.trials.query(f"confirming and analysis == {t}")[f"{kind}_probability"].values
                for run in (loaded, whole)
            )
            np.testing.assert_array_equal(kept >= threshold, exact >= threshold)
            inside = (exact > 1e-4) & (exact < 1 - 1e-4)
            moved = np.abs(ndtri(kept[inside]) - ndtri(exact[inside]))
            assert np.mean(moved > 0) > 0.5 and moved.max() < 0.02


def test_recalibrating_needs_nothing_that_was_left_out(runs):
    made, whole = runs
    assert len(made.simulations) < len(whole.simulations)
    new = {"search.power": 0.85, "success.alpha": [0.01, 0.05]}
    stored, returned, exact = (seqstan.recalibrate(r, new, **QUIET) for r in (made.folder, *runs))
    assert stored.to_dict() == returned.to_dict()
    assert exact.n_interval[0] <= stored.n <= exact.n_interval[1]


def test_a_revised_run_keeps_what_it_inherited_as_it_was(runs, tmp_path, monkeypatch):
    made, _ = runs
    monkeypatch.setattr("seqstan.results.kept._LARGE", 10_000)
    seqstan.recalibrate(made.folder, {"search.power": 0.85}, out=tmp_path, **QUIET)
    again = {(s.n, s.stream): s for s in seqstan.load(tmp_path).simulations}
    for before in (s for s in made.simulations if s.precision != "pilot"):
        after = again[before.n, before.stream].analyses[-1].table.features
        np.testing.assert_array_equal(after, before.analyses[-1].table.features)


@pytest.mark.parametrize("advancing", [False, True])
def test_only_trials_that_advance_are_stored_as_a_table(advancing, tmp_path):
    rates = {"a": 0.6, "b": 0.3, "control": 0.3}
    spec = FIXED | {
        "model": {"name": "binomial", "arms": list(rates)},
        "hypothesis": {"lower": 0.0},
        "analyses": {"sizes": [3, 6], "dropped_places": "shared" if advancing else "lost"},
        "scenarios": {"alternative": rates},
        "failure": {"thresholds": 0.3},
        "simulation": FIXED["simulation"] | {"trials": 50},
    }
    made, file = seqstan.evaluate(spec, out=tmp_path / "run", **QUIET), "trials.parquet"
    assert (made.folder / file).exists() == advancing
    pd.testing.assert_frame_equal(seqstan.load(made.folder).trials, made.trials)
    if advancing:
        copy = shutil.copytree(made.folder, tmp_path / "copy", ignore=lambda *_: [file])
        with pytest.raises(seqstan.InputError, match=f"{file} is missing"):
            _ = seqstan.load(copy).trials


def arrays():
    rng, size = np.random.default_rng(1), 5000
    noise = rng.normal(size=size).astype(np.float32)
    rounded = np.where(rng.random(size) < 0.1, noise, np.rint(noise * 64) / 64)
    odd = rounded.copy()
    odd[:6] = np.nan, np.inf, -np.inf, 3e38, 1e-44, -1e12
    columns = [noise, rounded, odd, noise * 0, noise * np.nan, noise * 0 + 0.1, rounded * 1e-40]
    yield np.column_stack(columns).astype(np.float32)
    yield np.arange(3 * size, dtype=np.int32).reshape(3, -1)
    yield rng.integers(-1, 70_000, (2, size)).astype(np.int32)
    yield rng.integers(-128, 128, size).astype(np.int8)
    yield np.array([2**31 - 1, -(2**31)] * size, np.int32)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", list(arrays()))
def test_packing_loses_nothing(values):
    planes = {}

    def keep(plane):
        planes[name := str(len(planes))] = plane
        return name

    np.testing.assert_array_equal(unpacked(packed(values, keep), planes), values)
