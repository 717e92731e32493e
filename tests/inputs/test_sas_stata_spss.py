import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from seqstan.errors import InputError
from seqstan.inputs.trial_data import read_trial_data
from tests.inputs.conftest import ARMS, BINARY, SURVIVAL

# IBM floats: an exponent of 16, offset by 64, then the fraction. None is SAS's missing value.
IBM = {0: b"\0", 1: b"\x41\x10", 2.5: b"\x41\x28", None: b"."}
DATE = b"01JAN25:00:00:00"


def cards(content):
    return content + b" " * (-len(content) % 80)


def header(kind, digits="0" * 30):
    return cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}".encode())


def transport(patients):
    """A version 5 file with ARM, OUTCOME, a blank NOTE, and an accent in its label."""
    fields = [(2, 16, b"ARM", 0), (1, 8, b"OUTCOME", 16), (2, 8, b"NOTE", 24)]
    descriptions = b"".join(
        struct.pack(">hhhh8s68xl52x", kind, 0, length, i + 1, name.ljust(8), start)
        for i, (kind, length, name, start) in enumerate(fields)
    )
    records = b"".join(
        arm.encode("cp1252").ljust(16) + IBM[outcome].ljust(8, b"\0") + b" " * 8
        for arm, outcome in patients
    )
    return b"".join(
        [
            header("LIBRARY"),
            b"SAS     SAS     SASLIB  9.4".ljust(64) + DATE + cards(DATE),
            header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR"),
            b"SAS     TRIAL   SASDATA 9.4".ljust(64) + DATE,
            cards(DATE + b" " * 16 + "Données".encode("cp1252")),
            header("NAMESTR", "0000000003" + "0" * 20) + cards(descriptions),
            header("OBS") + cards(records),
        ]
    )


def read_xpt(tmp_path, content):
    (tmp_path / "data.xpt").write_bytes(content)
    return read_trial_data(
        tmp_path / "data.xpt",
        arms=("treatment", "control"),
        outcomes={"outcome": "number"},
        arm_labels={"treatment": "Médicament"},
    )


PATIENTS = [("Médicament", 0), ("control", 2.5), ("control", None), ("control", 1), ("control", 0)]


@pytest.mark.parametrize("count", range(1, 6))
def test_zeros_are_exact_and_no_patient_is_lost_to_padding(tmp_path, count):
    data = read_xpt(tmp_path, transport(PATIENTS[:count]))
    assert data.columns["arm"].tolist() == [0, 1, 1, 1, 1][:count]
    np.testing.assert_array_equal(data.columns["outcome"], [0, 2.5, np.nan, 1, 0][:count])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (transport([]), "no patients"),
        (transport(PATIENTS)[:-32], "cut short"),
        (transport(PATIENTS)[:-80], "cut short"),
        (transport(PATIENTS) + transport(PATIENTS)[240:], "several SAS data sets"),
        (bytes(12) + bytes.fromhex("c2ea8160b31411cf") + bytes(99), "a SAS file that is cut short"),
    ],
    ids=["empty", "cut within a card", "cut within a record", "two data sets", "sas7bdat"],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_xpt(tmp_path, content)


WRITERS = {
    "xpt 5": lambda frame, path, **k: pyreadstat.write_xport(
        frame, path, file_format_version=5, **k
    ),
    "xpt 8": pyreadstat.write_xport,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path, **k: pyreadstat.write_sav(frame, path, compress=True, **k),
}
TRIAL = pd.DataFrame(
    {
        "ARM": ["treatment", "control", "control"],
        "BEGAN": pd.to_datetime(["2024-02-27", "2024-03-01", "2024-12-31"]).date,
        "ENDED": pd.to_datetime(["2024-03-01 10:00", "2024-03-11 00:00", "2025-01-01 23:59"]),
        "DAYS": [3.0, 10.0, 1.0],
        "STATUS": [0.0, 1.0, 1.0],
    }
)


@pytest.fixture(params=WRITERS)
def written(request, tmp_path):
    def write(frame, **options):
        WRITERS[request.param](frame, str(tmp_path / "data"), **options)
        return tmp_path / "data"

    return write


def test_dates_are_not_durations_but_two_of_them_give_one(written):
    path, design = written(TRIAL), {"arms": ARMS, **SURVIVAL}
    with pytest.raises(InputError, match=r"has a date format.*--end-date BEGAN"):
        read_trial_data(path, **design, columns={"time": "BEGAN", "event": "STATUS"})
    dates = {"start_date": "BEGAN", "end_date": "ENDED"}
    np.testing.assert_equal(
        read_trial_data(path, **design, columns={"event": "STATUS"}, **dates).columns,
        {"arm": [0, 1, 1], "time": [3, 10, 1], "event": [0, 1, 1], "entry": [0, 3, 308]},
    )


def test_a_columns_label_can_hint_at_censoring(written):
    design = {"arms": ARMS, **SURVIVAL, "columns": {"time": "DAYS", "event": "STATUS"}}
    with pytest.raises(InputError, match=r"its label, 'Censor',.*--censored STATUS"):
        read_trial_data(written(TRIAL, column_labels={"STATUS": "Censor"}), **design)
    plain = written(TRIAL, column_labels={"STATUS": "1 = died, 0 = censored"})
    assert read_trial_data(plain, **design).columns["event"].tolist() == [0, 1, 1]


def test_a_file_that_is_cut_short_is_refused(written):
    path = written(pd.concat([TRIAL] * 40))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10 | 1])
    with pytest.raises(InputError, match="cut short"):
        read_trial_data(path, arms=ARMS, outcomes={"days": "number"})


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_say_what_codes_mean(tmp_path, write):
    path = str(tmp_path / "data")
    frame = pd.DataFrame({"arm": [1, 2, 2], "outcome": [1, 2, 1], "time": 5, "event": [1, 0, 0]})
    labels = {
        "arm": {1: "Control", 2: "Drug"},
        "outcome": {1: "No", 2: "Yes"},
        "event": {0: "Died", 1: "Censored"},
    }
    write(frame, path, variable_value_labels=labels)
    for label in ("Drug", 2):
        data = read_trial_data(path, arms=ARMS, **BINARY, arm_labels={"treatment": label})
        np.testing.assert_equal(data.columns, {"arm": [1, 0, 0], "outcome": [0, 1, 0]})
    design = {"arms": ARMS, **SURVIVAL, "arm_labels": {"treatment": "Drug"}}
    with pytest.raises(InputError, match=r"its value '1' \(Censored\) suggests"):
        read_trial_data(path, **design)
    data = read_trial_data(path, **design, yes={"event": "died"})
    assert data.columns["event"].tolist() == [0, 1, 1]


def test_spss_codes_for_missing_are_pending(tmp_path):
    frame = pd.DataFrame({"arm": "control", "outcome": [2.5, -99]})
    pyreadstat.write_sav(frame, str(tmp_path / "data"), missing_ranges={"outcome": [-99]})
    data = read_trial_data(tmp_path / "data", arms=ARMS, outcomes={"outcome": "number"})
    assert data.pending.tolist() == [False, True]


@pytest.mark.parametrize(("died", "censored"), [("0", "1"), ("N", "Y"), ("00", "01")])
def test_value_labels_of_text_codes_count_too(tmp_path, died, censored):
    path = str(tmp_path / "data")
    frame = pd.DataFrame({"arm": [*"ABB"], "time": 5, "event": [censored, died, died]})
    frame["outcome"] = [*"121"]
    labels = {
        "arm": {"A": "Control", "B": "Treatment"},
        "event": {died: "Died", censored: "Censored"},
        "outcome": {"1": "No", "2": "Yes"},
    }
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    with pytest.raises(InputError, match=rf"its value '{censored}' \(Censored\) suggests"):
        read_trial_data(path, arms=ARMS, **SURVIVAL)
    for flags in ({"censored": "event"}, {"yes": {"event": "died"}}):
        found = read_trial_data(path, arms=ARMS, **SURVIVAL, **flags).columns
        np.testing.assert_equal(found, {"arm": [1, 0, 0], "time": [5] * 3, "event": [0, 1, 1]})
    assert read_trial_data(path, arms=ARMS, **BINARY).columns["outcome"].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("form", "unit"),
    [("%tw", "weeks"), ("%tmCCYY-NN", "months"), ("%-tq", "quarters"), ("%ty", "years")],
)
def test_statas_periods_are_not_days(tmp_path, form, unit):
    path = str(tmp_path / "data")
    frame = pd.DataFrame({"arm": "control", "a": [760.0], "time": [772.0], "event": 1})
    pyreadstat.write_dta(frame, path, variable_format={"a": form, "time": form})
    for flags in ({}, {"start_date": "a", "end_date": "time"}, {"days_to": "months"}):
        with pytest.raises(InputError, match=f"its numbers count {unit}"):
            read_trial_data(path, arms=ARMS, **SURVIVAL, **flags)


@pytest.mark.parametrize(
    ("write", "form"),
    [
        (pyreadstat.write_sav, "DTIME12"),
        (pyreadstat.write_sav, "TIME8"),
        (pyreadstat.write_xport, "TIME8."),
        (pyreadstat.write_xport, "HHMM5."),
    ],
)
def test_seconds_are_converted_once_the_specs_unit_is_named(tmp_path, write, form):
    path = str(tmp_path / "data")
    frame = pd.DataFrame({"arm": "control", "time": [14 * 86_400.0, 302_400], "event": 1})
    write(frame, path, variable_format={"time": form})
    with pytest.raises(InputError, match=r"count seconds.*--days-to"):
        read_trial_data(path, arms=ARMS, **SURVIVAL)
    with pytest.raises(InputError, match="count seconds"):
        read_trial_data(
            path, arms=ARMS, outcomes={"outcome": "number"}, columns={"outcome": "time"}
        )
    for unit, expected in (("days", [14, 3.5]), ("weeks", [2, 0.5])):
        found = read_trial_data(path, arms=ARMS, **SURVIVAL, days_to=unit)
        assert found.columns["time"].tolist() == expected
