"""A table of earlier studies: which rows are control arms, and what stands in for a column."""

import pandas as pd
import pytest

from seqstan.errors import InputError
from seqstan.inputs.flags import Flags
from seqstan.inputs.studies import read_studies

COUNTS = pd.DataFrame({"patients": [107, 100, 44, 45], "responses": [23, 60, 12, 30]})


def read(table, required=("patients", "responses"), **flags):
    return read_studies(table, required, (), Flags(**flags))


@pytest.mark.parametrize(
    ("header", "labels", "more"),
    [
        ("Treatment arm", ["placebo", "drug"] * 2, {}),
        ("Bras", ["témoin", "10 mg", "témoin", "20 mg"], {}),
        ("x", [0, 1, 0, 1], {}),
        ("x", ["", "Y", "", "Y"], {}),
        ("mg", [0, 10, 0, 20], {"study": [*"AABB"]}),
    ],
)
def test_a_column_that_may_tell_arms_apart_needs_a_choice(header, labels, more):
    table = COUNTS.assign(**{header: labels}, **more)
    with pytest.raises(InputError, match=rf'--where "?{header}=VALUE.*--rows-are-controls'):
        read(table)
    chosen = read(table, where={header: labels[0]})
    assert (chosen.columns["responses"].tolist(), chosen.warnings) == ([23, 12], [])
    assert len(read(table, rows_are_controls=True).names) == 4


def test_a_control_row_lost_to_a_stray_mark_is_warned_of():
    table = COUNTS.assign(arm=["placebo.", "drug", "placebo", "drug"])
    (warning,) = read(table, where={"arm": "placebo"}).warnings
    assert "'placebo.' in 1 row(s), which were left out" in warning


def test_one_studys_two_arms_are_told_by_their_names():
    with pytest.raises(InputError, match="--where x=VALUE"):
        read(COUNTS[:2].assign(x=["Placebo", "Drug"]))


def test_years_authors_and_a_lone_note_are_not_arms():
    table = COUNTS.assign(
        author=[*"ABCD"], year=[2009, 2011, 2011, 2014], note=["", "", "", "open"], arm="placebo"
    )
    found = read(table)
    assert (found.names, found.warnings) == ([*"ABCD"], [])


def test_a_choice_of_something_else_does_not_settle_the_arm():
    table = pd.concat([COUNTS.assign(region=name) for name in ("EU", "US")])
    with pytest.raises(InputError, match="--where x=VALUE"):
        read(table.assign(x=[*"ab"] * 4), where={"region": "EU"})
    (warning,) = read(table.assign(arm=[*"ab"] * 4), where={"arm": "a"}).warnings
    assert "'region' has 'EU' in 2 rows" in warning


def test_columns_lined_up_with_tabs(tmp_path):
    text = "study\tevents\texposure\nAlpha\t\t19\t398\nBeta and others\t12\t245\nC\t\t13\t435\n"
    (tmp_path / "studies.txt").write_text(text)
    found = read(tmp_path / "studies.txt", ("events", "exposure"))
    assert found.names == ["Alpha", "Beta and others", "C"]
    assert [each.tolist() for each in found.columns.values()] == [[19, 12, 13], [398, 245, 435]]
