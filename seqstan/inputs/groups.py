"""Rows grouped by their values, and how far the patterns among the groups are beyond chance.

Evidence is minus the log of a pattern's chance in rows that are unrelated, and 0 if it is absent.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Cell, is_missing, label_key

_EXCEPTIONS = 0.1  # the share of groups that may break a pattern, as slips of entry do


class Groups:
    """`index` gives each row's group, and `sizes` each group's rows."""

    def __init__(self, keys: Array) -> None:
        _, self.first, self.index, self.sizes = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        self.rows, self.count = len(keys), len(self.sizes)

    @classmethod
    def of(cls, cells: Sequence[Cell], *, blanks_differ: bool = False) -> "Groups":
        numbers: dict[str, int] = {}
        keys = {
            cell: -1 if is_missing(cell) else numbers.setdefault(label_key(cell), len(numbers))
            for cell in dict.fromkeys(cells)
        }
        index = np.array([keys[cell] for cell in cells], dtype=np.int64)
        if blanks_differ:
            index = np.where(index < 0, -1 - np.arange(len(cells)), index)
        return cls(index)

    def by(self, *others: "Groups") -> "Groups":
        """These groups, split by the others."""
        groups = self
        for other in others:
            groups = Groups(groups.index * other.count + other.index)
        return groups

    @property
    def repeats(self) -> int:
        return self.rows - self.count

    @property
    def are_together(self) -> bool:
        """Whether each group's rows follow one another."""
        return bool(np.count_nonzero(np.diff(self.index)) == self.count - 1)

    @property
    def are_small(self) -> bool:
        """Many groups of a few rows, unlike the doses or the clusters of a trial."""
        return bool(self.count**2 >= self.rows and self.sizes.max() ** 2 <= 2 * self.rows)

    @property
    def doubling(self) -> float:
        """The evidence that every group is there twice, or some other number of times."""
        return self.count * math.log(2) if np.gcd.reduce(self.sizes) > 1 else 0.0

    def first_repeat(self) -> tuple[int, int]:
        """The positions of the first row that repeats an earlier one, and of that one."""
        earlier = self.first[self.index]
        row = int(np.argmax(earlier != np.arange(self.rows)))
        return row, int(earlier[row])

    def values_within(self, other: "Groups") -> Array:
        """How many of the other's values each group has."""
        return np.bincount(self.index[self.by(other).first], minlength=self.count)

    def sharing(self, other: "Groups") -> float:
        """The evidence that a group's rows share the other's value, as a patient's do an arm."""
        shares = other.sizes / self.rows
        sizes, which = np.unique(self.sizes, return_inverse=True)
        chances = np.logaddexp.reduce(sizes[:, None] * np.log(shares), axis=1)
        return self._evidence(self.values_within(other) == 1, chances[which])

    def differing(self, other: "Groups") -> float:
        """The evidence that the rows of a group all differ in the other, as visits do."""
        if other.count < np.median(self._repeated_sizes):
            return 0.0
        clash = (other.sizes * (other.sizes - 1)).sum() / (self.rows * (self.rows - 1))
        free = np.maximum(1 - clash * np.arange(self.sizes.max()), 1 / other.count)
        chances = np.cumsum(np.log(free))[self.sizes - 1]
        return self._evidence(self.values_within(other) == self.sizes, chances)

    @cached_property
    def _repeated_sizes(self) -> Array:
        return self.sizes[self.sizes > 1]

    def _evidence(self, holds: Array, log_chances: Array) -> float:
        repeated = self.sizes > 1
        groups, exceptions = int(repeated.sum()), int((repeated & ~holds).sum())
        if self.sizes[~holds].sum() > _EXCEPTIONS * self._repeated_sizes.sum():
            return 0.0
        ways = math.log(math.comb(groups, exceptions))
        return max(0.0, -float(log_chances[repeated & holds].sum()) - ways)


def counting(numbers: Array) -> float:
    """The evidence that whole numbers were counted off, and not measured.

    In any smooth distribution, a third of the pairs that differ by at most 1 are equal. Among
    serial numbers far fewer are, even if each is there several times.
    """
    values, counts = np.unique(numbers, return_counts=True)
    equal = int((counts * (counts - 1)).sum()) // 2
    near = equal + int((counts[:-1] * counts[1:])[np.diff(values) == 1].sum())
    if 3 * equal >= near:
        return 0.0
    share = equal / near  # Chernoff's bound on the binomial tail
    return near * sum(p * math.log(p / q) for p, q in ((share, 1 / 3), (1 - share, 2 / 3)) if p)
