"""The command line in a process of its own, which a real signal or a real write error ends."""

import multiprocessing
import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
# Children are forked from a server that has imported these, which saves seconds on each.
_PRELOADED = [
    "h5py",
    "pytest",
    "seqstan.cli.app",
    "seqstan.engines.embedded",
    "seqstan.surrogate.regression",
    "seqstan.store.trials",
    "seqstan.planning.procedures",
    "seqstan.verbs.sweep",
]


def skip_reports(assign=setattr):
    """A report takes longer to draw than these runs take."""
    from seqstan.store import runs, sweep_runs

    for module in (runs, sweep_runs):
        assign(module, "write_report", lambda result, folder: None)


def run_child(*words, stop=None, at="", after=0, file_limit=None):
    """The exit status and standard error of `seqstan WORDS`.

    It gets the signal `stop` just before a rename or the removal of a folder: of those with `at`
    in their path, the one that follows `after` others.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "stderr")
        arguments = (list(map(str, words)), log, stop, at, after, file_limit)
        child = context.Process(target=_command, args=arguments)
        child.start()
        child.join(600)
        child.kill()
        return child.exitcode, log.read_text(encoding="utf-8")


def _command(words, log, stop, at, after, file_limit):
    import resource

    from seqstan.cli import main

    def watch(event, arguments):
        nonlocal after
        if event in ("os.rename", "os.rmdir") and at in str(arguments[0]):
            after -= 1
            if after == -1:
                os.kill(os.getpid(), stop)

    skip_reports()
    sys.dont_write_bytecode = True  # Python renames those files too
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = ["seqstan", *words, "--jobs", "1"]
    sys.stdout, sys.stderr = (Path(path).open("w", 1, "utf-8") for path in (os.devnull, log))  # noqa: SIM115
    if stop:
        sys.addaudithook(watch)
    if file_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    main()
