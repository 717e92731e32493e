import gzip
import io
import json
import zipfile
import zlib
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from seqstan.errors import InputError

ROWS = [["treatment", "1.234"], ["control", "-2"], ["control", None]]
COLUMNS = [{"name": "ARM", "dataType": "string"}, {"name": "OUTCOME", "dataType": "decimal"}]
ABOUT = {"datasetJSONVersion": "1.1.0", "records": 3, "columns": COLUMNS}
LINES = "\n".join(map(json.dumps, [ABOUT, *ROWS]))
OLDER = {
    "records": 3,
    "items": [{"name": "ITEMGROUPDATASEQ"}, {"name": "ARM"}, {"name": "OUTCOME"}],
    "itemData": [[1, "treatment", 1.234], [2, "control", -2], [3, "control", None]],
}
FRAME = pd.DataFrame(
    {"arm": pd.Categorical(row[0] for row in ROWS), "outcome": [1.234, -2, np.nan]}
)


def zipped(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "application/vnd.oasis.opendocument.spreadsheet")
    return content.getvalue()


def stata(version):
    FRAME.to_stata(content := io.BytesIO(), version=version)
    return content.getvalue()


READ = {
    "Dataset-JSON": json.dumps(ABOUT | {"rows": ROWS}, indent=2),
    "a line for each row": LINES,
    **{f"zlib level {level}": zlib.compress(LINES.encode(), level) for level in (0, 1, 5, 6, 9)},
    "a small window": zlib.compress(LINES.encode(), wbits=10),
    "lined up with tabs": "arm\t\toutcome\ntreatment\t1.2340\ncontrol\t\t-2\ncontrol\t\tNA\n",
    "an empty cell": "arm\toutcome\tn\ntreatment\t1.2340\t\ncontrol\t-2\t\ncontrol\t\t7",
    "version 1.0": json.dumps({"clinicalData": {"itemGroupData": {"IG.ADSL": OLDER}}}),
    "gzipped text": gzip.compress(FRAME.to_csv().encode()),
    "Parquet": FRAME.set_index("arm").to_parquet(),
    "decimals": FRAME.assign(outcome=[Decimal("1.234"), Decimal(-2), None]).to_parquet(),
    "Stata 10": stata(114),
    "Stata 14": stata(118),
}


@pytest.mark.parametrize("kind", READ)
def test_each_format_gives_the_same_patients(read, kind):
    np.testing.assert_equal(
        read(READ[kind]).columns, {"arm": [0, 1, 1], "outcome": [1.234, -2, np.nan]}
    )


def test_commas_group_the_thousands_of_a_decimal(read):
    text = LINES.replace("1.234", "1,234.5").replace("-2", "-2,000")
    np.testing.assert_equal(read(text).columns["outcome"], [1234.5, -2000, np.nan])


REFUSED = {
    "'OUTCOME': '1,5' is not a decimal": LINES.replace("1.234", "1,5"),
    "only one tab": "arm\toutcome\ncontrol\t1\ncontrol\t\t5\n",
    "should have 3 rows": LINES.rpartition("\n")[0],
    "JSON that is cut short": LINES[:-3],
    "not one data set in CDISC's Dataset-JSON": FRAME.to_json(orient="records"),
    "damaged Parquet": FRAME.to_parquet()[:-20],
    "has a date format": FRAME.assign(outcome=date(2025, 1, 31)).to_parquet(),
    "compressed, and is damaged": gzip.compress(LINES.encode())[:-12],
    "old .xls": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "OpenDocument": zipped("mimetype"),
    ".xlsb": zipped("_rels/.rels", "xl/workbook.bin"),
    "zip archive": zipped("data.csv"),
    "CPORT": b"**COMPRESSED** " * 5,
    "R data file": gzip.compress(b"X\n\0\0\0\3\0\4\4\1"),
    "Feather": b"ARROW1\0\0",
    "XML or HTML": "<html><table></table></html>".encode("utf-16"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_read_is_named(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize("first", ["PAR1", "x", "x^2", "HKé", "SQLite", "[id]", "{id}"])
def test_a_header_is_not_a_signature(read, first):
    assert read(f"{first},arm,outcome\n1,control,2\n").columns["outcome"].tolist() == [2]
