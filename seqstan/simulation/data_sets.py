"""The distinct data sets that one analysis has seen."""

from collections.abc import Sequence

import numpy as np

from seqstan.arrays import Array


class DataSets:
    """A row per distinct data set. `source` and `number` say where it first appeared."""

    def __init__(self) -> None:
        self.key = np.empty(0, dtype=np.uint64)
        self.source = self.number = np.empty(0, dtype=np.int32)
        self.features = np.empty((0, 0), dtype=np.float32)
        self.tallies = np.empty((0, 0), dtype=np.int32)

    def __len__(self) -> int:
        return len(self.key)

    def add(self, parts: Sequence[tuple[int, int, dict[str, Array]]]) -> list[Array]:
        """Each part is a source, its first trial's number, and what `describe` gave for them.

        Returns every trial's row, part by part. Rows already here keep their place.
        """
        if not parts:
            return []
        described = [description for _, _, description in parts]
        known = len(self)
        keys = np.concatenate([self.key, *(part["key"] for part in described)])
        _, first, entry = np.unique(keys, return_index=True, return_inverse=True)
        is_first = np.zeros(len(keys), dtype=bool)
        is_first[first] = True
        rows = (np.cumsum(is_first, dtype=np.int32) - 1)[first][entry]
        new = is_first[known:]
        columns = {
            "source": [np.full(len(d["key"]), source, dtype=np.int32) for source, _, d in parts],
            "number": [d["first"] + np.int32(start) for _, start, d in parts],
            **{name: [d[name] for d in described] for name in ("key", "features", "tallies")},
        }
        for name, pieces in columns.items():
            added = np.concatenate(pieces)[new]
            setattr(self, name, np.concatenate([getattr(self, name), added]) if known else added)
        starts = known + np.cumsum([0] + [len(part["key"]) for part in described])
        return [rows[start + part["row"]] for start, part in zip(starts, described, strict=False)]
