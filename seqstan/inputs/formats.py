"""File formats by their first bytes, with the names of those that are not read."""

import re

from seqstan.errors import InputError

_SIGNATURES = {
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b",
    "Parquet": rb"PAR1.*[\x00-\x08]",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
}
# Each format's signature, what to call it, and how to get one that is read.
_UNREAD = {
    "xls": (
        rb"\xd0\xcf\x11\xe0",
        "an old .xls workbook, or one with a password",
        "Save it as .xlsx or CSV, with no password",
    ),
    "ods": (
        rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
        "an OpenDocument file (.ods)",
        "Save it as .xlsx or CSV",
    ),
    "cport": (
        rb"\*\*COMPRESSED\*\*|LIB CONTROL",
        "a SAS CPORT file",
        "Import it with PROC CIMPORT, and give the .sas7bdat file",
    ),
    "catalog": (
        rb"\x00{12}\xc2\xea\x81\x63",
        "a SAS catalog of formats (.sas7bcat)",
        "Give the .sas7bdat file",
    ),
    "por": (rb".{40}ASCII SPSS PORT FILE", "an SPSS portable file (.por)", "Save it as .sav"),
    "r": (
        rb"(RD[XAB][23]\n)?[XB]\n\x00\x00\x00[\x02\x03]",
        "an R data file (.rds or .RData)",
        "Write it with write.csv()",
    ),
    "arrow": (rb"ARROW1\x00|FEA1\x00", "an Arrow or Feather file", "Save it as Parquet"),
    "hdf5": (rb"\x89HDF", "an HDF5 or netCDF file", "Export the table as CSV"),
    "pickle": (rb"\x80[\x04\x05]\x95", "a Python pickle", "Save the table as Parquet or CSV"),
    "database": (
        rb"SQLite format 3\x00|\x00\x01\x00\x00Standard (Jet|ACE) DB",
        "an SQLite or Access database",
        "Export the table as CSV",
    ),
    "document": (rb"%PDF-|\{\\rtf", "a PDF or RTF document", "Give the data that it was made from"),
    "archive": (
        rb"BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
        "a compressed archive (bzip2, xz, 7z, RAR or Zstandard)",
        "Unpack it first",
    ),
    # Told from the decoded text.
    "markup": (rb"(?!)", "an XML or HTML file", "Export the table as CSV"),
}


def format_of(content: bytes) -> str | None:
    """None for what may be text."""
    if _is_zlib(content):
        return "gzip"  # one reader unpacks both
    unread = {kind: signature for kind, (signature, _, _) in _UNREAD.items()}
    signatures = (unread | _SIGNATURES).items()
    return next((k for k, start in signatures if re.match(start, content[:200], re.DOTALL)), None)


def _is_zlib(content: bytes) -> bool:
    """By RFC 1950's header. Text that starts "HK" or "x^" has one too, but no control bytes."""
    header = int.from_bytes(content[:2])
    is_deflate = header & 0x8F20 == 0x0800 and header % 31 == 0
    return is_deflate and bool(re.search(rb"[\x00-\x08\x0e-\x19]", content[:200]))


def check_readable(kind: str | None, name: str) -> None:
    if kind in _UNREAD:
        _, called, remedy = _UNREAD[kind]
        raise InputError(f"{name} is {called}, which seqstan does not read. {remedy}.")
