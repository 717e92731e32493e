"""Writing files so that a kill or a full disk leaves the old one or the new one, never a part."""

import csv
import io
import json
import os
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.limits import MAX_RUN_FILE_BYTES

PARTIAL = ".partial"
_PAUSES = (0.01, 0.05, 0.2, 0.5)  # seconds
_STARTS_A_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
# What reading a torn or altered npz file can raise.
DAMAGE = (OSError, ValueError, EOFError, KeyError, RuntimeError, zipfile.BadZipFile)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, which becomes `path` when the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + PARTIAL)
    try:
        yield partial
        move(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def move(source: Path, target: Path) -> None:
    """Windows refuses while either is open, as a new file briefly is in a virus scanner."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        flush(partial)


def flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def as_json(value: Any) -> str:
    return json.dumps(value, indent=2, allow_nan=False) + "\n"


def as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    csv.writer(text).writerows(map(_inert, line) for line in lines)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run such text as a formula, and shows it as text after an apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(_STARTS_A_FORMULA)
    return f"'{cell}" if risky else cell


def read_json(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_RUN_FILE_BYTES:
            raise ValueError(f"it is over the limit of {MAX_RUN_FILE_BYTES:,} bytes")
        value = json.loads(path.read_bytes())
        if not isinstance(value, dict):
            raise ValueError("it is not a JSON object")
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(path, error) from None
    return value


def damaged(path: Path, cause: object) -> InputError:
    state = f"is damaged ({cause})" if path.exists() else "is missing"
    return InputError(f"{path} {state}. Restore it from a copy, or run again into a new folder.")


def write_arrays(path: Path, arrays: Mapping[str, Array], compress: bool = False) -> None:
    with replacing(path) as partial, zipfile.ZipFile(partial, "w", compresslevel=1) as archive:
        for name, values in arrays.items():
            packed = compress and _is_compressible(np.asarray(values))
            archive.compression = zipfile.ZIP_DEFLATED if packed else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def _is_compressible(values: Array) -> bool:
    """Random numbers take the longest to compress, and hardly shrink."""
    some = values.ravel("K")[:: max(values.size // 4096, 1)].tobytes()
    return len(zlib.compress(some, 1)) < 0.93 * len(some)


def read_arrays(path: Path) -> dict[str, Array]:
    """Raises one of `DAMAGE` unless every array passes its checksum."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}
