"""Whatever ends a run, the same command then gives the folder of an unbroken one."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil
import pytest

import seqstan
from tests.runs.children import needs_posix, run_child
from tests.runs.specs import COUNTS, FIXED, QUIET, SMOOTH, contents, differing, written


@pytest.mark.slow
@needs_posix
def test_a_design_that_is_killed_again_and_again_loses_no_finished_task(smooth, tmp_path, sampled):
    run, saved = tmp_path / "run", 0
    command = ("design", written(SMOOTH, tmp_path), "--out", run)
    run_child(*command[:-1], tmp_path / "whole", stop=signal.SIGKILL, at=".staged")
    step = len(contents(tmp_path / "whole" / "cache")) // 5
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        status, said = run_child(*command, stop=stop, at="cache", after=step)
        if stop == signal.SIGINT:
            assert status in (1, 130) and "same command resumes" in said, said
            assert "Traceback" not in said
        else:
            assert status == -stop, said
        saved += step
        assert len(list(run.glob("cache/*.npz"))) == saved
        with pytest.raises(seqstan.InputError, match="has not finished"):
            seqstan.load(run)
    resumed = seqstan.design(SMOOTH, out=run, **QUIET)
    assert 0 < len(sampled) < smooth.stan_fits / 2
    assert resumed.to_dict() == smooth.to_dict()
    assert differing(run, smooth.folder) == []


@needs_posix
@pytest.mark.slow
def test_a_kill_before_any_one_change_to_the_folder(fixed, tmp_path):
    spec = written(FIXED, tmp_path)
    for point in count():
        run = tmp_path / str(point)
        status, said = run_child("evaluate", spec, "--out", run, stop=signal.SIGKILL, after=point)
        if status == 0:
            break
        assert status == -signal.SIGKILL, said
        with pytest.raises(seqstan.InputError, match=r"has not finished|is not a run"):
            seqstan.load(run)
        seqstan.evaluate(spec, out=run, **QUIET)
        assert differing(run, fixed.folder) == [], point
    assert point > 15


@needs_posix
@pytest.mark.parametrize(
    ("at", "after", "old_stays"),
    [("cache", 0, True), (".staged", 2, True), (".committed", 0, False), (".committed", 4, False)],
)
def test_a_kill_while_a_result_is_replaced(fixed, copy_of, tmp_path, at, after, old_stays):
    run, more = copy_of(fixed), {"simulation.trials": 500}
    unbroken = shutil.copytree(run, tmp_path / "unbroken")
    seqstan.evaluate(FIXED, more, out=unbroken, **QUIET)
    command = ("evaluate", written(FIXED, tmp_path), "--set", "simulation.trials=500", "--out", run)
    assert run_child(*command, stop=signal.SIGKILL, at=at, after=after)[0] == -signal.SIGKILL
    if old_stays:
        assert seqstan.load(run).trials.equals(fixed.trials)
    else:
        with pytest.raises(seqstan.InputError, match="has not finished"):
            seqstan.load(run)
    seqstan.evaluate(FIXED, more, out=run, **QUIET)
    assert differing(run, unbroken) == [] and not (run / "cache").exists()


@needs_posix
def test_a_killed_sweep(tmp_path):
    vary = {"success.alpha": [[0.05, 0.1], [0.1, 0.2]]}
    unbroken = seqstan.sweep(COUNTS, vary, n=3, out=tmp_path / "unbroken", **QUIET)
    second, out = unbroken.results[1].folder.name, tmp_path / "sweep"
    words = ("--vary", "success.alpha=[0.05,0.1],[0.1,0.2]", "--n", 3, "--out", out)
    command = ("sweep", written(COUNTS, tmp_path), *words)
    assert run_child(*command, stop=signal.SIGKILL, at=second, after=5)[0] == -signal.SIGKILL
    assert [c.error for c in seqstan.load_sweep(out).combinations] == [None, "Not run yet."]
    assert run_child(*command)[0] == 0
    assert differing(out, unbroken.folder) == []


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("how", ["Ctrl-C", "kill -9"])
def test_a_command_with_busy_workers(own, tmp_path, how):
    run, log = tmp_path / "run", tmp_path / "log"
    own.order("hang")
    words = [sys.executable, "-m", "seqstan", "evaluate", own.spec, "--out", run, "--jobs", "2"]
    # A shell's background job ignores SIGINT, and its children would inherit that.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with log.open("w") as stream:
        command = subprocess.Popen(words, stderr=stream, start_new_session=True)
    signal.signal(signal.SIGINT, handler)
    try:
        wait_until(lambda: own.happened("hung") or command.poll() is not None)
        with pytest.raises(seqstan.InputError, match="Another process is writing"):
            seqstan.evaluate(own.spec, out=run, **QUIET)
        if how == "Ctrl-C":  # a terminal sends it to the whole group
            os.killpg(command.pid, signal.SIGINT)
        else:
            command.kill()
        assert command.wait(300) != 0
        wait_until(lambda: all(map(has_ended, own.workers)))
    finally:
        with suppress(OSError):
            os.killpg(command.pid, signal.SIGKILL)
    if how == "Ctrl-C":
        assert "same command resumes" in log.read_text()
    seqstan.evaluate(own.spec, out=run, **QUIET)
    assert differing(run, own.local.folder) == []


def test_a_dead_workers_task_is_tried_again(own, tmp_path):
    own.order("die once")
    seqstan.evaluate(own.spec, out=tmp_path, jobs=2, progress=False)
    assert own.happened("died")
    assert differing(tmp_path, own.local.folder) == []


def test_workers_that_keep_dying_end_the_run_and_keep_its_work(own, tmp_path, monkeypatch):
    monkeypatch.setattr("seqstan.parallel.runner.TRIES", 2)
    own.order("always die")
    with pytest.raises(seqstan.SeqstanError, match=r"Workers keep dying.*same command resumes"):
        seqstan.evaluate(own.spec, out=tmp_path, jobs=2, progress=False)
    assert contents(tmp_path / "cache")
    seqstan.evaluate(own.spec, out=tmp_path, **QUIET)
    assert differing(tmp_path, own.local.folder) == []


@needs_posix
@pytest.mark.parametrize("first_too_large", ["run.json", "cache", "draws"])
def test_writes_that_the_system_refuses(fixed, tmp_path, first_too_large):
    run, spec = tmp_path / "run", written(FIXED, tmp_path)
    run_child("evaluate", spec, "--out", tmp_path / "tasks", stop=signal.SIGKILL, at=".staged")
    files = contents(tmp_path / "tasks") | contents(fixed.folder)
    sizes = {name: len(content) for name, content in files.items()}
    limit = max(size for name, size in sizes.items() if name.startswith(first_too_large)) // 2
    if first_too_large == "draws":  # the tasks' files are larger still
        run_child("evaluate", spec, "--out", run, stop=signal.SIGKILL, at=".staged")
    status, said = run_child("evaluate", spec, "--out", run, file_limit=limit)
    assert status == 1 and f"Saving to {run} failed" in said and "Traceback" not in said, said
    assert not [name for name in contents(run) if ".partial" in name or ".staged" in name]
    seqstan.evaluate(spec, out=run, **QUIET)
    assert differing(run, fixed.folder) == []


@pytest.mark.parametrize("name", ["result.json", "0.nc", "1-n"])
def test_a_full_disk_leaves_the_earlier_result_whole(fixed, copy_of, monkeypatch, name):
    from seqstan.store import files, folder

    def flush(path: Path):
        if path.name.startswith(name):
            raise OSError(errno.ENOSPC, "No space left on device")

    run, more = copy_of(fixed), {"simulation.trials": 500}
    with monkeypatch.context() as patch:
        for module in (files, folder):
            patch.setattr(module, "flush", flush)
        with pytest.raises(seqstan.SeqstanError, match=r"No space left.*same command to resume"):
            seqstan.evaluate(FIXED, more, out=run, **QUIET)
    assert all(name.startswith("cache/") for name in differing(run, fixed.folder))
    assert seqstan.evaluate(FIXED, more, out=run, **QUIET)["trials"] == 500


def test_a_torn_task_is_made_again(fixed, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("seqstan.store.folder.RunFolder.commit", interrupt)
        seqstan.evaluate(FIXED, out=tmp_path, **QUIET)
    cut, empty, flipped, *_ = sorted(tmp_path.glob("cache/*"), key=lambda f: f.stat().st_size)[-3:]
    cut.write_bytes(cut.read_bytes()[:-100])
    empty.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[content.index(b"\x93NUMPY") + 130] ^= 1
    flipped.write_bytes(content)
    seqstan.evaluate(FIXED, out=tmp_path, **QUIET)
    assert differing(tmp_path, fixed.folder) == []
