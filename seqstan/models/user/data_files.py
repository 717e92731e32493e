"""Which files a user's model reads, seen through Python's audit events."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

from seqstan.models.calls.user_code import is_local

# The machine's own files, such as time zones, say nothing of a model.
_SYSTEM = ("/dev/", "/etc/", "/proc/", "/sys/", "/usr/lib/", "/usr/share/")
_opened: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """After the block, the list holds the files that the user's code read and did not write.

    A library that opens files in compiled code, as h5py does, raises no event.
    """
    _listen()
    written: dict[str, bool] = {}
    found: list[Path] = []
    token = _opened.set(written)
    try:
        yield found
    finally:
        _opened.reset(token)
    read = (file for file in sorted(written) if not (written[file] or file.startswith(_SYSTEM)))
    found += [Path(file) for file in read if is_local(file) and Path(file).is_file()]


@cache
def _listen() -> None:
    sys.addaudithook(_note)  # a hook cannot be removed, so it is added once, and only if needed


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (written := _opened.get()) is None or isinstance(arguments[0], int):
        return
    if _for_the_user(sys._getframe().f_back):
        path, _, flags = arguments
        file = str(Path(os.fsdecode(path)).absolute())
        written[file] = written.get(file, False) or bool(flags & (os.O_WRONLY | os.O_RDWR))


def _for_the_user(frame: FrameType | None) -> bool:
    """Whether the user's code asked for this, and not seqstan, an import or a warning's text."""
    while frame is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in ("seqstan", "importlib", "_frozen_importlib", "linecache"):
            return False
        if is_local(frame.f_code.co_filename):
            return True
        frame = frame.f_back
    return False
