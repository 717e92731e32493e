"""The thread that stanli runs on. Its optimiser crashes on any but the one that loaded it.

The main thread loads it for itself. Other threads, such as Dask's or a web server's, come and go,
so they share one that stays.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from seqstan.engines.base import Approximation, Draws, Engine, Sampling, StanData
from seqstan.engines.program import Program

_SHARED = ThreadPoolExecutor(1, "stanli")
_sharing = threading.Event()


def embedded_engine(program: Program) -> Engine:
    if "stanli" not in sys.modules and threading.current_thread() is not threading.main_thread():
        _sharing.set()
    return _Relay(program) if _sharing.is_set() else _load(program)


def _load(program: Program) -> Engine:
    from seqstan.engines.embedded import EmbeddedEngine

    return EmbeddedEngine(program)


class _Relay:
    def __init__(self, program: Program) -> None:
        self._engine = _SHARED.submit(_load, program).result()

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        return _SHARED.submit(self._engine.sample, data, sampling, seed).result()

    def approximate(self, data: StanData) -> Approximation:
        return _SHARED.submit(self._engine.approximate, data).result()
