"""The finished tasks of an unfinished run, each under the digest of what it computes."""

from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_type_hints

from seqstan.parallel.base import Output, Task
from seqstan.store.files import DAMAGE
from seqstan.store.locks import saving
from seqstan.store.records import Layout, Layouts, read_record, write_record


class TaskCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: str, task: Task[Output]) -> Output | None:
        """A saved task's result. None if it is not there, or its file is torn."""
        try:
            return read_record(self._folder / f"{key}.npz", _layouts(task))
        except DAMAGE:
            return None

    def put(self, key: str, task: Task[Output], output: Output) -> None:
        with saving(self._folder.parent):
            write_record(self._folder / f"{key}.npz", output, _layouts(task))

    def is_empty(self) -> bool:
        return not any(self._folder.glob("*.npz"))


@cache
def _layouts(task: Task[Any]) -> Layouts:
    """The stored layout of each record that a task is declared to return.

    Python's own names will do here, since a key holds the digest of the source that wrote it.
    """
    found, hints = {}, [get_type_hints(task)["return"]]
    while hints:
        hints += get_args(hint := hints.pop())
        if isinstance(hint, type) and is_dataclass(hint):
            found[hint.__name__] = Layout(hint, {f.name: f.name for f in fields(hint)})
            hints += get_type_hints(hint).values()
    return found
