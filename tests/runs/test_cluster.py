"""A real Dask cluster on loopback, with two worker processes and a user's own model."""

import socket
import sys

import pytest

import seqstan
from tests.runs.specs import FIXED, SMOOTH, differing, written

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(autouse=True)
def _no_long_wait(monkeypatch):
    monkeypatch.setenv("SEQSTAN_CLUSTER_TIMEOUT", "120")


@pytest.fixture(autouse=True)
def _no_timed_fits(monkeypatch):
    """They are made in this process, where `sampled` would take them for the run's."""
    monkeypatch.setattr("seqstan.planning.planner.estimate_nested", lambda *work: (0, 0))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"local_directory": str(tmp_path_factory.mktemp("dask")), **LOOPBACK}
    with (
        # On a busy machine, Dask would drop a killed worker before it has started again.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "600s"}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_local_result_without_the_users_files(client, own, tmp_path, sampled):
    def hide(folders):
        def refuse(event, arguments):
            if event == "open" and str(arguments[0]).startswith(folders):
                raise FileNotFoundError(arguments[0])

        sys.addaudithook(refuse)

    client.run(hide, (str(own.folder), str(tmp_path)))
    with pytest.raises(FileNotFoundError):
        client.run((own.folder / "mine.stan").read_text)
    seqstan.evaluate(own.spec, out=tmp_path, scheduler=client.scheduler.address, progress=False)
    assert len(own.workers) == 2 and len(sampled) <= 1  # the prior alone is sampled here
    assert differing(tmp_path, own.local.folder) == []


@pytest.mark.slow
def test_a_search_by_the_surrogate_gives_the_local_result(client, smooth, tmp_path):
    seqstan.design(SMOOTH, out=tmp_path, scheduler=client, progress=False)
    assert differing(tmp_path, smooth.folder) == []
    assert client.status == "running"


def test_a_sweep_from_the_command_line(client, cli, fixed, tmp_path, sampled):
    written(FIXED, tmp_path)
    words = f"--vary simulation.seed=1,2 --out sweep --scheduler {client.scheduler.address}"
    assert cli(f"seqstan sweep trial.toml {words}").status == 0 and not sampled
    assert seqstan.load_sweep("sweep").results[0].to_dict() == fixed.to_dict()


def test_a_worker_with_another_release_is_refused(client, monkeypatch):
    monkeypatch.setattr("seqstan.parallel.runner.release", lambda: "0.0.1")
    with pytest.raises(seqstan.SeqstanError, match=r"this process has 0\.0\.1"):
        seqstan.evaluate(FIXED, scheduler=client, progress=False)


def test_a_worker_killed_midway(client, own, tmp_path):
    own.order("die once")
    seqstan.evaluate(own.spec, out=tmp_path / "run", scheduler=client, progress=False)
    assert own.happened("died")
    assert differing(tmp_path / "run", own.local.folder) == []


def test_a_task_that_the_scheduler_gives_up_on_ends_the_run(client, own, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    monkeypatch.setattr("seqstan.parallel.runner.TRIES", 1)
    own.order("die once")
    with pytest.raises(seqstan.SeqstanError, match="the scheduler gave up"):
        seqstan.evaluate(own.spec, scheduler=client, progress=False)


def test_a_cluster_of_threads_gives_the_local_result(fixed):
    with distributed.LocalCluster(1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        found = seqstan.evaluate(FIXED, scheduler=cluster, progress=False)
    assert found.to_dict() == fixed.to_dict()


def test_a_cluster_without_workers_times_out(monkeypatch, sampled):
    monkeypatch.setenv("SEQSTAN_CLUSTER_TIMEOUT", "0.5")
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        pytest.raises(seqstan.SeqstanError, match=r"finished no task for 0\.5 s"),
    ):
        seqstan.evaluate(FIXED, scheduler=cluster, progress=False)
    assert not sampled


def test_an_address_without_a_scheduler_leaves_no_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("seqstan.parallel.cluster._SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(seqstan.InputError, match="no Dask scheduler answers"):
            seqstan.evaluate(FIXED, out=tmp_path / "run", scheduler=address)
    assert not (tmp_path / "run").exists()


def test_what_is_not_a_scheduler_and_a_missing_dask_are_explained(monkeypatch):
    for scheduler in ("", 8786):
        with pytest.raises(seqstan.InputError, match="give an address"):
            seqstan.evaluate(FIXED, scheduler=scheduler)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(seqstan.InputError, match=r"seqstan\[dask\]"):
        seqstan.evaluate(FIXED, scheduler="tcp://127.0.0.1:0")
