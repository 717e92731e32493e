import struct

import numpy as np
import pytest

from seqstan.errors import InputError
from seqstan.inputs.trial_data import read_trial_data

# IBM floats: an exponent of 16, offset by 64, then the fraction. None is SAS's missing value.
IBM = {0: b"\0", 1: b"\x41\x10", 2.5: b"\x41\x28", None: b"."}
DATE = b"01JAN25:00:00:00"


def cards(content):
    return content + b" " * (-len(content) % 80)


def header(kind, digits="0" * 30):
    return cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}".encode())


def transport(patients):
    """A version 5 file with ARM, OUTCOME and a blank NOTE."""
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
            b"SAS     TRIAL   SASDATA 9.4".ljust(64) + DATE + cards(DATE),
            header("NAMESTR", "0000000003" + "0" * 20) + cards(descriptions),
            header("OBS") + cards(records),
        ]
    )


def read(tmp_path, content):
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
    data = read(tmp_path, transport(PATIENTS[:count]))
    assert data.columns["arm"].tolist() == [0, 1, 1, 1, 1][:count]
    np.testing.assert_array_equal(data.columns["outcome"], [0, 2.5, np.nan, 1, 0][:count])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (transport([]), "no patients"),
        (transport(PATIENTS)[:-32], "cut short"),
        (transport(PATIENTS)[:-80], "cut short"),
        (transport(PATIENTS).replace(b"LIBRARY ", b"LIBV8   "), "not a version 5"),
        (transport(PATIENTS) + transport(PATIENTS)[240:], "several SAS data sets"),
    ],
    ids=["empty", "cut within a card", "cut within a record", "version 8", "two data sets"],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
