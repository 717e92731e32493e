"""Taking a folder for writing: one process at a time, and never somebody else's folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from seqstan.errors import InputError, SeqstanError
from seqstan.store.files import PARTIAL
from seqstan.store.manifest import read_versioned

_LOCK = ".lock"


class FolderInUseError(InputError):
    """Another process is writing there."""


@contextmanager
def claimed(folder: Path, marker: str, kind: str) -> Iterator[None]:
    """Lock a folder that is new, empty, or has the file `marker`, which makes it a `kind`.

    The lock is the operating system's, so that it ends with the process however that ends.
    """
    _check_ours(folder, marker, kind)
    new = not folder.exists()
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FolderInUseError(
            f"Another process is writing to {folder}. Wait for it, or use another folder."
        ) from None
    except (OSError, NotImplementedError) as error:  # the second, on a disk without locks
        raise InputError(f"{folder} cannot be written: {error}. Use another folder.") from None
    try:
        yield
    finally:
        lock.release()
        if new and not (folder / marker).exists():
            with suppress(OSError):
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()


def _check_ours(folder: Path, marker: str, kind: str) -> None:
    if (folder / marker).is_file():
        read_versioned(folder / marker)
    elif folder.exists():
        ignored = {_LOCK, marker + PARTIAL, ".DS_Store", "desktop.ini", "Thumbs.db"}
        if not folder.is_dir() or any(file.name not in ignored for file in folder.iterdir()):
            raise InputError(
                f"{folder} exists and is not a seqstan {kind}, so nothing was written. Use a new "
                "or empty folder."
            )


@contextmanager
def saving(folder: Path) -> Iterator[None]:
    """Around writes, to say what a failed one means."""
    try:
        yield
    except OSError as error:
        held = isinstance(error, PermissionError)
        remedy = "Close any program that has the file open" if held else "Mend that"
        raise SaveError(
            f"Saving to {folder} failed: {error}. The work saved so far is safe. {remedy}, and "
            "run the same command to resume."
        ) from error


class SaveError(SeqstanError):
    """A full disk, or the like."""
