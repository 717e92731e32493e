"""The finished tasks of an unfinished run, each under the digest of what it computes."""

from pathlib import Path

from seqstan.arrays import Array
from seqstan.store.files import DAMAGE, read_arrays, write_arrays
from seqstan.store.locks import saving


class TaskCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: str) -> dict[str, Array] | None:
        """None for a task that is not there, or whose file is torn."""
        try:
            return read_arrays(self._folder / f"{key}.npz")
        except DAMAGE:
            return None

    def put(self, key: str, arrays: dict[str, Array]) -> None:
        with saving(self._folder.parent):
            write_arrays(self._folder / f"{key}.npz", arrays)

    def is_empty(self) -> bool:
        return not any(self._folder.glob("*.npz"))
