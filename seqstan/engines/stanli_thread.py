"""The thread that stanli runs on. Its optimiser crashes on any but the one that loaded it.

The main thread loads it for itself. Other threads, such as Dask's or a web server's, come and go,
so they share one that stays.
"""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TYPE_CHECKING, TypeVar

from seqstan.engines.base import Approximation, Draws, Sampling, StanData
from seqstan.engines.program import Program

if TYPE_CHECKING:
    from seqstan.engines.bound_model import BoundModel
    from seqstan.engines.embedded import EmbeddedEngine

T = TypeVar("T")
_SHARED = ThreadPoolExecutor(1, "stanli")
_sharing = threading.Event()


def with_density(program: Program, data: StanData, work: Callable[["BoundModel"], T]) -> T:
    """The result of `work` on the program bound to its data, on stanli's thread."""
    engine = embedded_engine(program)
    if isinstance(engine, _Relay):
        return _SHARED.submit(lambda: work(engine.engine.bind(data))).result()
    return work(engine.bind(data))


@lru_cache(maxsize=16)
def embedded_engine(program: Program) -> "EmbeddedEngine | _Relay":
    if "stanli" not in sys.modules and threading.current_thread() is not threading.main_thread():
        _sharing.set()
    return _Relay(program) if _sharing.is_set() else _load(program)


def _load(program: Program) -> "EmbeddedEngine":
    from seqstan.engines.embedded import EmbeddedEngine

    return EmbeddedEngine(program)


class _Relay:
    def __init__(self, program: Program) -> None:
        self.engine = _SHARED.submit(_load, program).result()

    def sample(self, data: StanData, sampling: Sampling, seed: int) -> Draws:
        return _SHARED.submit(self.engine.sample, data, sampling, seed).result()

    def approximate(self, data: StanData) -> Approximation:
        return _SHARED.submit(self.engine.approximate, data).result()
