import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from seqstan.errors import InputError
from seqstan.inputs.trial_data import read_covariates, read_trial_data
from tests.inputs.conftest import ARMS, BINARY, ONE_ARM, SURVIVAL

CLEAN = "arm,outcome\ntreatment,1.5\ncontrol,-2\ncontrol,\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,\n"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        'Outcome\n"ABC" trial; interim, by arm\n\n' + CLEAN,
        " ARM , Outcome\xa0\nTreatment , 1.5\n CONTROL,−2\ncontrol,NA",
        '"","arm","outcome"\n"1","treatment" ,"1,5"\n"2","control",-2\n"3","control",.\n',
        'arm,outcome,note\ntreatment,15e-1,"one,\ntwo"\ncontrol,-2,\ncontrol,,\n',
        "arm        outcome\ntreatment  1.5\ncontrol    -2\ncontrol    NA\n",
    ],
)
def test_resavings_give_the_clean_result(read, text):
    data = read(text)
    assert data.columns["arm"].tolist() == [0, 1, 1]
    assert_array_equal(data.columns["outcome"], [1.5, -2, np.nan])
    assert data.pending.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        ("1,234", ",", [1.234]),
        ("1,234", "point", [1234]),
        ("1.234", "comma", [1234]),
        ("1,234\n2,5", None, [1.234, 2.5]),
        ("1.234\n0.125", None, [1.234, 0.125]),
        ("1.234\n1.000,5", None, [1234, 1000.5]),
        ("1 234,5", None, [1234.5]),
    ],
)
def test_decimal_marks(read, cells, decimal, expected):
    data = read("outcome\n" + cells, decimal=decimal, **ONE_ARM)
    assert data.columns["outcome"].tolist() == expected


def test_binary_spellings(read):
    data = read("outcome\nYes\nno\nTRUE\nFalse\n1\n0.0\n", **BINARY, **ONE_ARM)
    assert data.columns["outcome"].tolist() == [1, 0] * 3
    assert data.columns["arm"].tolist() == [0] * 6


def test_a_pending_patient_may_have_what_goes_with_an_outcome(read):
    outcomes = {"outcome": "binary", "centre": "count"}
    data = read("arm,outcome,centre\ncontrol,0,2\ncontrol,,3\n", outcomes=outcomes)
    assert data.pending.tolist() == [False, True]
    with pytest.raises(InputError, match="row 2, column 'centre': the value is missing"):
        read("arm,outcome,centre\ncontrol,1,\n", outcomes=outcomes)


def test_mapped_names_covariates_and_optional_columns(read):
    data = read(
        "TRT,RESP,age,smoker,exposure\n0,3,54.125,yes,2\n1.0,,61,No,\n",
        covariates=["age", "smoker"],
        optional=["exposure", "weight"],
        columns={"arm": "trt", "outcome": "Resp"},
        arm_labels={"treatment": "1", "control": "0"},
    )
    np.testing.assert_equal(
        data.columns,
        {
            "arm": [1, 0],
            "outcome": [3, np.nan],
            "age": [54.125, 61],
            "smoker": [1, 0],
            "exposure": [2, np.nan],
        },
    )


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        ("binary", 0, 2),
        ("number", -1, "1e999"),
        ("number", 5, "<5"),
        ("count", 0, 1.5),
        ("category", 1, 0),
        ("positive", 0.1, 0),
        ("nonnegative", 0, -0.1),
        ("proportion", 0.5, 1),
    ],
)
def test_kinds(read, kind, good, bad):
    with pytest.raises(InputError, match=f"row 3, column 'outcome': found '{bad}'"):
        read(f"arm,outcome\ncontrol,{good}\ncontrol,{bad}\n", outcomes={"outcome": kind})


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("arm,outcome\n1,1\n0,1", {}, "--arm treatment=LABEL --arm control=LABEL"),
        ("Title\n\narm,outcome\n\ndrug,1", {}, "row 5, column 'arm': 'drug' is not"),
        (CLEAN, ONE_ARM, "row 3, column 'arm': 'control' is not"),
        (CLEAN + ",12", {}, "row 5, column 'arm': the arm is missing"),
        (CLEAN, {"arm_labels": {"treatment": "Control"}}, "would label both"),
        (CLEAN, {"arm_labels": {"treatmnt": "A"}}, "Did you mean 'treatment'"),
        (CLEAN, {"columns": {"outcom": "y"}}, "Did you mean 'outcome'"),
        (CLEAN, {"columns": {"outcome": "arm"}}, "would both be read"),
        (CLEAN, {"optional": ["x"], "columns": {"x": "y"}}, "no column 'y'"),
        (CLEAN, {"sheet": "A"}, "not a workbook"),
        (CLEAN, {"decimal": ";"}, "--decimal must be"),
        (CLEAN, {"decimal": ","}, "row 2, column 'outcome': '1.5' is not a number when"),
        ("TRT;RESP\nA;1", {}, "'TRT', 'RESP'. Name the right ones with --column arm=HEADER"),
        ("arm,outcome\n", {}, "no patients"),
        ("arm,outcome,Outcome\ncontrol,1,0", {}, "columns 2 and 3 are both headed"),
        ('arm,outcome\ncontrol,"1,234"', {}, "row 2, column 'outcome': '1,234' could mean"),
        ('arm,outcome\ncontrol,"1,234"\ncontrol,2.5', {}, "could mean 1234 or 1.234"),
        ("arm;outcome\ncontrol;1.234", {}, "--decimal point"),
        ("arm;outcome\ncontrol;1.5\ncontrol;2,5", {}, "row 3, column 'outcome': '2,5' has another"),
        (CLEAN + "control,1,5", {}, "row 5, column 'outcome': the row has values beyond"),
        ("arm,outcome,note\ncontrol,1,5,", {}, "'1,5' could be one number or two"),
        (CLEAN + "control", {}, "row 5, column 'outcome': the row ends"),
        ('arm,outcome,x\ncontrol,1,"a\ncontrol,2,b', {}, "row 2: a quotation mark"),
        ('arm,outcome,x\ncontrol,1,"\ncontrol,2,"', {}, "row 2: a quotation mark"),
        ("control,1\n" + CLEAN, {}, "row 1, column 'outcome': this row looks like a patient"),
        ("id,outcome\n1,1\nTotal:,1", ONE_ARM, "row 3, column 'id': 'Total:' looks like"),
        ("id,outcome\n1,1\n2,2\n3,4\n,7", ONE_ARM, "row 5, column 'outcome': '7' is the sum"),
        ("id,outcome\n1,1\n2,\nData cut in May,", ONE_ARM, "row 4, column 'id': 'Data cut"),
        ("outcome\n1\n\n0", ONE_ARM, "row 3, column 'outcome': an empty row"),
        ("USUBJID,arm,outcome\nA,control,1\nA,control,2", {}, "patient 'A' is also in row 2"),
        ("arm,time,event\ncontrol,5,", SURVIVAL, "row 2, column 'event': the value is missing"),
        ("arm,time,CNSR\ncontrol,5,1", SURVIVAL | {"columns": {"event": "CNSR"}}, "censoring"),
        ("arm,outcome,x\ncontrol,1,", {"optional": ["x"]}, "column 'x': the value is missing"),
        ("arm,outcome,x\ncontrol,,NA", {"covariates": ["x"]}, "column 'x': the covariate is miss"),
        ("arm,outcome,x\ncontrol,1,M", {"covariates": ["x"]}, "column 'x': found 'M'"),
        ("arm,outcome,x\ncontrol,1,5\ncontrol,1,no", {"covariates": ["x"]}, "found '5'"),
    ],
)
def test_doubtful_data_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text, **options)


@pytest.mark.parametrize("dtype", ["boolean", "Int64", "float32", "object"])
def test_data_frames(dtype):
    frame = pd.DataFrame(
        {
            "Arm": pd.Categorical(["control", "treatment", "control"]),
            "outcome": pd.Series([True, False, None], dtype="boolean").astype(dtype),
        }
    )
    data = read_trial_data(frame.set_index("Arm"), arms=ARMS, **BINARY)
    np.testing.assert_equal(data.columns, {"arm": [1, 0, 1], "outcome": [1, 0, np.nan]})


def test_a_frame_of_outcomes_alone_keeps_its_pending_patients():
    data = read_trial_data(pd.DataFrame({"outcome": [1, None, 0, None]}), **ONE_ARM, **BINARY)
    assert data.pending.tolist() == [False, True, False, True]


def test_covariate_file(tmp_path):
    path = tmp_path / "earlier.csv"
    path.write_text("Registry\nAge;Smoker;x\n54,5;yes;\n61;no;\n", encoding="utf-16")
    np.testing.assert_equal(
        read_covariates(path, ["age", "smoker"]), {"age": [54.5, 61], "smoker": [1, 0]}
    )
    with pytest.raises(InputError, match=r"covariate file .* no column 'weight'.* Rename one"):
        read_covariates(path, ["weight"])
