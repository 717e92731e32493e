"""What could mean two things is refused, and the flag that the refusal names settles it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy import nan

from seqstan.errors import InputError
from seqstan.inputs.trial_data import read_trial_data
from tests.binomial_designs import EXAMPLES
from tests.inputs.conftest import ARMS, BINARY, ONE_ARM, SURVIVAL

DATES = {"start_date": "a", "end_date": "b"}


@pytest.mark.parametrize(
    "header", ["CNSR", "OS_CNSR", "oscens", "Censored?", "zensiert", "pfs_cen", "alive"]
)
def test_a_name_that_hints_at_censoring(read, header):
    text = f"time,{header}\n5,1\n6,0\n7,0\n"
    with pytest.raises(InputError, match=r"suggests a censoring flag.*--censored"):
        read(text, **ONE_ARM, **SURVIVAL, columns={"event": header})
    with pytest.raises(InputError, match=r"no column 'event'.*--censored"):
        read(text, **ONE_ARM, **SURVIVAL)
    data = read(text, **ONE_ARM, **SURVIVAL, censored=header)
    assert data.columns["event"].tolist() == [0, 1, 1]
    assert f"Counted as an event: {header} is '0' in 2 rows." in data.record["reading"][0]
    data = read(text, **ONE_ARM, **SURVIVAL, columns={"event": header}, yes={"event": 1})
    assert data.columns["event"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("header", ["status", "centre_death", "recent", "dead (0=censored)"])
def test_a_name_that_does_not(read, header):
    data = read(f"time,{header}\n5,1\n6,0\n", **ONE_ARM, **SURVIVAL, columns={"event": header})
    assert data.columns["event"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("cells", "named", "flags", "expected"),
    [
        ("Y,,Y", "--blank outcome=no", {"blank": {"outcome": "no"}}, [1, 0, 1]),
        ("1,NA,1", "--blank outcome=pending", {"blank": {"outcome": "Pending"}}, [1, nan, 1]),
        ("Y,NA,pending", "--blank", {"blank": {"outcome": "no"}}, [1, 0, nan]),
        ("Y,,NA", "--blank", {"blank": {"outcome": "no"}}, [1, 0, nan]),
        ("CR,PD,PR,", "--yes outcome=VALUE", {"yes": {"outcome": ["cr", "PR"]}}, [1, 0, 1, nan]),
        ("1,2,TRUE", "--yes", {"yes": {"outcome": "Y"}}, [1, 0, 1]),
        ("x,", "--yes", {"yes": {"outcome": "x"}, "blank": {"outcome": "no"}}, [1, 0]),
    ],
)
def test_yes_and_blank(read, cells, named, flags, expected):
    frame = pd.DataFrame({"arm": "control", "outcome": cells.split(",")})
    with pytest.raises(InputError, match=named):
        read(frame, **BINARY)
    np.testing.assert_equal(read(frame, **BINARY, **flags).columns["outcome"], expected)


@pytest.mark.parametrize("cells", ["Y,N,", "N,", "Y,pending", "Y,Y"])
def test_blanks_that_raise_no_question(read, cells):
    frame = pd.DataFrame({"arm": "control", "outcome": cells.split(",")})
    assert read(frame, **BINARY).pending.tolist() == [
        c in ("", "pending") for c in cells.split(",")
    ]


@pytest.mark.parametrize(
    ("common", "rare", "warned"),
    [
        ("Placebo", "Placbo", True),
        ("OS", "OS.", True),
        ("Week 12", "Week 2", False),
        ("CR", "PR", False),
    ],
)
def test_a_slip_is_not_passed_over_in_silence(read, common, rare, warned):
    frame = pd.DataFrame({"x": [common] * 5 + [rare], "outcome": 1})
    for flags in (
        {"where": {"x": common}},
        {"columns": {"arm": "x"}, "arm_labels": {"treatment": common}, "drop_other_arms": True},
        {"columns": {"outcome": "x"}, "yes": {"outcome": common}},
    ):
        warnings = read(frame, **ONE_ARM, **BINARY, **flags).warnings
        assert [f"a slip for '{common}'" in text for text in warnings] == [True] * warned


def test_a_yes_that_nobody_has_draws_a_warning(read):
    data = read("outcome\nCR\nPD\n", **ONE_ARM, **BINARY, yes={"outcome": ["CR", "RP"]})
    assert ["--yes outcome=RP matches no patient" in text for text in data.warnings] == [True]


@pytest.mark.parametrize(
    ("text", "named", "flags", "expected"),
    [
        (
            "time,event\n5,1\n6,2",
            "R's survival.*--yes event=2",
            {"yes": {"event": 2}},
            {"event": [0, 1]},
        ),
        ("time,CNSR\n5,0\n6,2", "--censored CNSR", {"censored": "cnsr"}, {"event": [1, 0]}),
        (
            "id,time,event\n1,5,Y\n2,6,\n3,,",
            "--blank event=no",
            {"blank": {"event": "no"}},
            {"event": [1, 0, nan]},
        ),
        (
            "time,event,dropped_out\n5,0,Y\n6,1,",
            "--blank dropped_out=no",
            {"blank": {"dropped_out": "no"}},
            {"dropped_out": [1, 0]},
        ),
        (
            "a,time,event\n2024-01-01,2024-01-15,1",
            "--start-date HEADER --end-date time",
            {"start_date": "a", "end_date": "time", "days_to": "weeks"},
            {"time": [2]},
        ),
    ],
)
def test_times_and_events(read, text, named, flags, expected):
    with pytest.raises(InputError, match=named):
        read(text, **ONE_ARM, **SURVIVAL)
    columns = read(text, **ONE_ARM, **SURVIVAL, **flags).columns
    np.testing.assert_equal({name: columns[name] for name in expected}, expected)


def test_dropouts_as_letters_and_entry_as_a_date(read):
    text = "time,event,dropped_out,entry\n14,0,Y,2024-01-01\n7,1,N,22JAN2024"
    np.testing.assert_equal(
        read(text, **ONE_ARM, **SURVIVAL, days_to="weeks").columns,
        {"arm": [0, 0], "time": [2, 1], "entry": [0, 3], "event": [0, 1], "dropped_out": [1, 0]},
    )


@pytest.mark.parametrize(
    ("start", "end", "flags", "days"),
    [
        ("2024-02-01", "2024-03-01T09:30", {}, 29),
        ("01FEB2024:10:00:00", "1-Mar-24", {"count_first_day": True}, 30),
        ("20240201", '"March 1, 2024"', {}, 29),
        ("01.02.2024", "13.02.2024", {}, 12),
        ("2/1/2024", "2/13/2024", {}, 12),
        ("01/02/2024", "01/03/2024", {"date_order": "dmy"}, 29),
        ("01/02/2024", "01/03/2024", {"date_order": "MDY"}, 1),
        ("23400", "23429", {}, 29),
    ],
)
def test_dates_as_they_are_written(read, start, end, flags, days):
    data = read(f"a,b,event\n{start},{end},1", **ONE_ARM, **SURVIVAL, **DATES, **flags)
    assert data.columns["time"].tolist() == [days]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("01/02/2024,01/03/2024", "--date-order dmy or"),
        ("13/01/2024,01/14/2024", "in the order of the other dates"),
        ("2024-03-01,2024-02-01", "exchange --start-date and --end-date"),
        ("2024-01-01,2024-03", "'2024-03' is not a whole date"),
        ("2024-01-01,45000", "'45000' is not a whole date"),
        ("202412,202501", "'202412' is not a whole date"),
        ("1735689600,1735776000", "'1735689600' is not a whole date"),
        (",2024-01-01", "column 'a': the date is missing"),
        ("2024-01-01,", "column 'b': the value is missing"),
    ],
)
def test_doubtful_dates(read, dates, message):
    with pytest.raises(InputError, match=message):
        read(f"a,b,event\n{dates},1", **ONE_ARM, **SURVIVAL, **DATES)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({}, "'Low' is not the label of an arm.*--drop-other-arms"),
        ({"arm_labels": {"treatment": "Hihg"}, "drop_other_arms": True}, "--arm treatment=LABEL,"),
        ({"where": {"set": "PP"}}, "--where set=PP: no row has that value.*'ITT' in 2 rows"),
        ({"where": {"sett": "ITT"}}, "--where: .* no column 'sett'"),
        ({"where": {"set": "", "arm": "High"}}, "no row that meets every --where"),
        ({"where": "set=ITT"}, "give a dict"),
        ({"yes": {"outcom": 1}}, "Did you mean 'outcome'"),
        ({"blank": {"outcome": 0}}, "give one of no, pending"),
        ({"censored": "set"}, "not a time to an event"),
        ({"start_date": "set"}, "together"),
        ({"days_to": "months"}, "need a design with a time"),
        ({"drop_other_arms": "no"}, "True or False"),
    ],
)
def test_flags_that_do_not_fit(read, flags, message):
    text = "arm,outcome,set\nHigh,1,ITT\nLow,1,ITT\ncontrol,0,\n"
    with pytest.raises(InputError, match=message):
        read(text, **BINARY, **{"arm_labels": {"treatment": "High"}} | flags)


@pytest.mark.parametrize("kind", ["LOCF", "AVERAGE", "NRI"])
def test_derived_rows_count_only_when_they_are_chosen(read, kind):
    text = f"arm,outcome,Dtype\ntreatment,1,\ncontrol,0,NA\ncontrol,1,{kind}\n"
    with pytest.raises(InputError, match=rf"row 4.*--where Dtype= .*--where Dtype={kind} too"):
        read(text, **BINARY)
    assert read(text, **BINARY, where={"DTYPE": ""}).columns["outcome"].tolist() == [1, 0]
    both = read(text, **BINARY, where={"DTYPE": ["", kind]})
    assert both.columns["outcome"].tolist() == [1, 0, 1]
    assert f"counted as measured: Dtype is '{kind}' in 1 row" in both.record["reading"][0]


@pytest.mark.parametrize(
    ("flag", "warns"),
    [("ANL01FL", True), ("ONTRTFL", True), ("MITTFL", False), ("PPROTFL", False)],
)
def test_only_a_population_flag_chooses_the_population(read, flag, warns):
    text = f"arm,outcome,ITTFL,{flag}\ntreatment,1,Y,Y\ncontrol,0,N,Y\n"
    warnings = read(text, **BINARY, where={flag: "Y"}).warnings
    assert ["--where ITTFL=Y" in each for each in warnings] == ([True] if warns else [])


def test_an_adam_file_gives_what_pandas_does():
    path = EXAMPLES / "synthetic_adtte.csv"
    flags = {
        "columns": {"arm": "TRTP", "time": "AVAL"},
        "arm_labels": {"treatment": "High dose", "control": "Placebo"},
        "drop_other_arms": True,
        "censored": "CNSR",
    }

    def read(**more):
        return read_trial_data(path, arms=ARMS, **SURVIVAL, **flags | more)

    with pytest.raises(InputError, match=re.escape("--where PARAMCD=VALUE")):
        read()
    assert "--where ITTFL=Y" in read(where={"PARAMCD": "OS"}).warnings[0]
    where = {"PARAMCD": "OS", "ITTFL": "Y"}
    rows = pd.read_csv(path).query("PARAMCD == 'OS' and ITTFL == 'Y' and TRTP != 'Low dose'")
    dates = {"start_date": "STARTDT", "end_date": "ADT", "count_first_day": True}
    for data in (read(where=where), read(where=where, columns={"arm": "TRTP"}, **dates)):
        assert data.columns["arm"].tolist() == (rows["TRTP"] == "Placebo").tolist()
        assert data.columns["time"].tolist() == rows["AVAL"].tolist()
        assert data.columns["event"].tolist() == (1 - rows["CNSR"]).tolist()
        assert (data.warnings, data.record["rows_used"]) == ((), len(rows))
