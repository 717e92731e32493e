"""Whether a table that should hold one arm, of a trial or of earlier studies, holds several."""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.cells import Table, flag_for, header_key, is_missing, label_keys, tally
from seqstan.inputs.groups import Groups
from seqstan.inputs.identifiers import named_sites
from seqstan.inputs.notes import Notes
from seqstan.inputs.numerals import is_number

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


def check_control_rows(
    table: Table, read: Collection[int], study: int | None, chosen: Collection[int], notes: Notes
) -> None:
    """Refuse a table of studies with a column that may tell a control arm from the others.

    `study` is the column that names the studies, and `chosen` are those that `--where` names.
    """
    studies = None if study is None else Groups.of(table.column(study), blanks_differ=True)
    others = [i for i in range(len(table.header)) if i not in (*read, study, *chosen)]
    if not (doubtful := [i for i in others if _may_label_arms(table, i, studies)]):
        return
    named = [i for i in doubtful if _is_named_like_arms(table, i)]
    listed = "; ".join(f"{table.title(i)} has {tally(table.column(i))}" for i in doubtful)
    where = flag_for("--where", table.header[(named or doubtful)[0]] or "HEADER", "VALUE")
    problem = (
        f"{table.name} may hold several arms, and only control arms belong in the prior: column "
        f"{listed}. Choose the control rows with {where}. If every row is a control arm, give "
        "--rows-are-controls."
    )
    if named or not any(_is_named_like_arms(table, i) for i in chosen):
        raise InputError(problem)
    notes.warnings.append(problem)  # the arm seems to have been chosen already


def _may_label_arms(table: Table, column: int, studies: Groups | None) -> bool:
    """Its labels repeat, it tells one study's rows apart, or it is named like arms."""
    groups = Groups.of(table.column(column))
    cells = [cell for cell in table.column(column) if not is_missing(cell)]
    if groups.count < 2:
        return False
    if _is_named_like_arms(table, column) or (studies and studies.by(groups).count > studies.count):
        return True
    # Years and the like repeat by chance, so numbers must be as few as codes are.
    are_labels = groups.count <= max(2, groups.rows / 2) or not all(map(is_number, cells))
    return are_labels and Groups.of(cells).repeats > 0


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
