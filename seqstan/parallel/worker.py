"""What runs in a worker: unpacking the job, and performing one task."""

import os
import pickle
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from seqstan.errors import SeqstanError
from seqstan.garbage import collect_seldom
from seqstan.parallel.base import Output, Task
from seqstan.software import release

# Dask runs tasks as threads of one process, and a user's model need not be safe to share.
_unpacked = threading.local()


class Parcel(NamedTuple):
    """A pickled job, and the release of seqstan that it is for."""

    job: bytes
    release: str


def perform(number: int, task: Task[Output], parcel: Parcel, argument: Any) -> tuple[int, Output]:
    if not hasattr(_unpacked, "parcel"):
        threadpool_limits(1)  # sums must come out the same on any machine
        # Once glibc has freed a block this large, it keeps memory that it would fetch anew for
        # every block of trials.
        np.empty(30 * 2**20, np.uint8)
    if getattr(_unpacked, "parcel", None) != parcel:
        if parcel.release != release():
            raise SeqstanError(
                f"A worker has seqstan {release()}, and this process has {parcel.release}. "
                "Install the same one on every machine."
            )
        _unpacked.job, _unpacked.parcel = pickle.loads(parcel.job), parcel
    return number, task(_unpacked.job, argument)


def start(parent: int) -> None:
    """Prepare a worker on this machine."""
    collect_seldom()
    _end_with(parent)


def _end_with(parent: int) -> None:
    """After a kill -9 of their parent, local workers would otherwise linger for minutes."""

    import psutil

    def watch() -> None:
        # Not by os.getppid(), which on Windows stays the same when the parent dies.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
