import datetime

import numpy as np
import openpyxl
import pytest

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
