"""Whether the file of a one-arm trial seems to hold several groups."""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np

from seqstan.arrays import Array
from seqstan.inputs.cells import Table, flag_for, header_key, label_keys, tally
from seqstan.inputs.groups import Groups
from seqstan.inputs.identifiers import named_sites

_MOST_ARMS = 6
_CHANCE = 0.01  # of a warning from the outcomes of one group, shared among the columns
_ARM = re.compile(
    r"((planned|actual|randomi[sz]ed|assigned|study)_?|act)?"
    r"(arm|trt(?!em)|treat|tx$|rx|gr(ou)?p|cohort|dose|regimen|alloc|therapy|intervention|drug)"
)
_COMPARATOR = re.compile(r"\b(placebo|pbo|control|sham|vehicle|comparator|usual care|soc)\b")


def pooled_arms(table: Table, read: Collection[int], outcome: Array) -> Iterator[str]:
    """A warning about a column of a few values that is named like arms, or splits the outcomes.

    By its layout alone, such a column cannot be told from a sex or a stratum.
    """
    groups = {i: Groups.of(table.column(i)) for i in range(len(table.header)) if i not in read}
    groups = {i: g for i, g in groups.items() if 1 < g.count <= min(_MOST_ARMS, g.rows / 2)}
    named = [i for i in groups if _is_named_like_arms(table, i)]
    unlike = (
        i
        for i in groups.keys() - named_sites(table)
        if _chance_of_split(groups[i].index, outcome) < _CHANCE / len(groups)
    )
    if (column := next(iter(named), next(unlike, None))) is not None:
        reason = "seems to hold several groups" if named else "holds groups whose outcomes differ"
        yield (
            f"The design has one arm, but column {table.title(column)} {reason}: "
            f"{tally(table.column(column))}. They were analysed as one. If they are arms, choose "
            f"one with {flag_for('--where', table.header[column], 'VALUE')}."
        )


def _is_named_like_arms(table: Table, column: int) -> bool:
    names = (table.header[column], table.label(column))
    values = (key for cell in set(table.column(column)) for key in label_keys(cell))
    return any(_ARM.match(header_key(name)) for name in names) or any(
        map(_COMPARATOR.search, values)
    )


def _chance_of_split(group: Array, outcome: Array) -> float:
    """Kruskal and Wallis's p-value, or 1 for a column that is made from the outcome."""
    known = ~np.isnan(outcome)
    samples = sorted(
        (outcome[known & (group == value)] for value in np.unique(group[known])),
        key=lambda sample: (sample.min(), sample.max()),
    )
    if all(low.max() <= high.min() for low, high in pairwise(samples)) and (
        len(np.unique(outcome[known])) > 2 or all(np.ptp(sample) == 0 for sample in samples)
    ):
        return 1.0
    from scipy.stats import kruskal

    return float(kruskal(*samples).pvalue)
