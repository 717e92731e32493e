"""The threads that stanli runs on. Its derivatives crash on any but the one that loaded it.

The main thread loads it for itself. Other threads, such as Dask's or a web server's, come and go,
so they share one that stays. Whichever finds stanli already imported loads a copy of its own.
"""

import atexit
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
_OWN = threading.local()
_IMPORTING = threading.Lock()
_SHARED: dict[int, ThreadPoolExecutor] = {}  # by process, since a thread does not survive a fork


def on_stanli_thread(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def relayed(*arguments: P.args, **keywords: P.kwargs) -> T:
        if hasattr(_OWN, "is_shared") or threading.current_thread() is threading.main_thread():
            return function(*arguments, **keywords)
        if (process := os.getpid()) not in _SHARED:
            mark = (_OWN, "is_shared", True)
            _SHARED.setdefault(process, ThreadPoolExecutor(1, "stanli", setattr, mark))
        return _SHARED[process].submit(function, *arguments, **keywords).result()

    return relayed


def own_stanli() -> Any:
    """The module, as loaded by this thread. Call it only within `on_stanli_thread`."""
    if not hasattr(_OWN, "stanli"):
        with _IMPORTING:
            is_taken = "stanli" in sys.modules
            import stanli

            _OWN.stanli = _copy_of(stanli) if is_taken else stanli
    return _OWN.stanli


def _copy_of(stanli: Any) -> Any:
    """A system loads one file only once, so the copy needs files of its own."""
    folder = Path(tempfile.mkdtemp(prefix="seqstan_stanli_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    shutil.copytree(Path(stanli.__file__).parent, folder, dirs_exist_ok=True)
    spec = spec_from_file_location(folder.name, folder / "__init__.py")
    assert spec is not None and spec.loader is not None
    sys.modules[folder.name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    if os.name != "nt":  # where a loaded file can go at once, a killed process leaves none
        shutil.rmtree(folder)
    return module
