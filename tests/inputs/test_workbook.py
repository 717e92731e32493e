import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.styles import PatternFill

from seqstan.errors import InputError
from seqstan.inputs.trial_data import read_trial_data

HEADER = ["Arm", "Outcome"]


def save(tmp_path, merge=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        if merge:
            page.merge_cells(merge)
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


def read(path, kind="number", **options):
    data = read_trial_data(
        path, arms=("treatment", "control"), outcomes={"outcome": kind}, **options
    )
    return data.columns


def test_the_data_is_found_under_a_title_on_a_later_sheet(tmp_path):
    rows = [["Interim 1"], [], HEADER, ["treatment", 1.234], [], ["control", "2,5"], ["control"]]
    path = save(tmp_path, merge="A1:B1", Notes=[["Read me"]], Data=rows)
    np.testing.assert_equal(read(path), {"arm": [0, 1, 1], "outcome": [1.234, 2.5, np.nan]})


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = save(tmp_path, May=[HEADER, ["control", True]], June=[HEADER, ["control", False]])
    with pytest.raises(InputError, match="--sheet: 'May', 'June'"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'July'"):
        read(path, sheet="July")
    assert read(path, "binary", sheet="june")["outcome"].tolist() == [0]
    assert read(path, "binary", sheet=2)["outcome"].tolist() == [1]  # after the empty first sheet


def test_an_optional_column_does_not_choose_the_sheet(tmp_path):
    path = save(tmp_path, May=[[*HEADER, "x"], ["control", 1, 1]], June=[HEADER, ["control", 0]])
    with pytest.raises(InputError, match="more than one sheet"):
        read(path, optional=["x"])


@pytest.mark.parametrize(
    ("cell", "merge", "found"),
    [
        ("=1+1", None, "a formula with no saved result"),
        (None, "B2:B3", "a merged cell"),
        (datetime.date(2025, 5, 1), None, "2025-05-01"),
        ("#DIV/0!", None, "#DIV/0!"),
    ],
)
def test_cells_without_a_value_are_not_taken_for_pending(tmp_path, cell, merge, found):
    path = save(tmp_path, merge, Data=[HEADER, ["control", 1], ["control", cell]])
    with pytest.raises(InputError, match=f"sheet 'Data', row 3, column 'Outcome': .*{found}"):
        read(path)


def test_a_damaged_workbook(tmp_path):
    path = save(tmp_path, Data=[HEADER])
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="is damaged"):
        read(path)


def rewrite(path, *changes):
    """Replace patterns in the workbook's XML, to make what openpyxl cannot."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for pattern, replacement in changes:
        assert any(re.search(pattern, text) for text in parts.values()), pattern
        parts = {name: re.sub(pattern, replacement, text) for name, text in parts.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def test_far_cells_do_not_make_a_sheet_large(tmp_path):
    book = openpyxl.Workbook()
    for row in (HEADER, ["control", 1], ["treatment", 2]):
        book.active.append(row)
    book.active["B1048576"].fill = PatternFill("solid", fgColor="FFFF00")
    book.active["XFD1000000"] = "a slip"
    book.save(path := tmp_path / "data.xlsx")
    assert read(path)["outcome"].tolist() == [1, 2]


def test_a_sheet_over_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("seqstan.inputs.cells.MAX_TABLE_CELLS", 9)
    with pytest.raises(InputError, match="'Data', has more than the limit of 9 cells"):
        read(save(tmp_path, Data=[HEADER, *[["control", 1]] * 4]))


@pytest.mark.parametrize(
    "changes",
    [
        [
            (
                r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
                r"purl.oclc.org/ooxml/\1",
            )
        ],
        [(r'(<row|<c) r="\w+"', r"\1")],
        [(r"<t>control</t>", "<r><t>con</t></r><r><t>trol</t></r><rPh><t>x</t></rPh>")],
    ],
    ids=["strict", "no references", "formatted text"],
)
def test_other_programs_ways_of_saving(tmp_path, changes):
    path = rewrite(save(tmp_path, Data=[HEADER, ["control", 1], ["treatment", 0]]), *changes)
    np.testing.assert_equal(read(path), {"arm": [1, 0], "outcome": [1, 0]})


def test_a_formulas_saved_result_counts_only_if_it_was_calculated(tmp_path):
    path = save(tmp_path, Data=[HEADER, ["control", "=1+1"]])
    rewrite(path, (r"<v ?/>|<v></v>", "<v>0</v>"))
    with pytest.raises(InputError, match=r"no saved result.*recalculate"):
        read(path)
    rewrite(path, ("<v>0</v>", "<v>2</v>"), (' fullCalcOnLoad="1"', ""))
    assert read(path)["outcome"].tolist() == [2]


@pytest.mark.parametrize("options", [{"where": {"set": "ITT"}}, {"yes": {"outcome": "ITT"}}])
@pytest.mark.parametrize("cell", ["=A1", "#REF!"])
def test_a_cell_without_a_value_is_neither_left_out_nor_a_no(tmp_path, cell, options):
    rows = [[*HEADER, "set"], ["control", 1, "ITT"], ["control", 0, cell]]
    columns = {"outcome": "set"} if "yes" in options else {}
    with pytest.raises(InputError, match="row 3, column 'set': found"):
        read(save(tmp_path, Data=rows), "binary", columns=columns, **options)
