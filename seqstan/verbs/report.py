"""`report`: the HTML report, again, from a stored run or sweep."""

import os
from pathlib import Path

from seqstan.errors import InputError
from seqstan.results.result import Result
from seqstan.results.sweep import ComparedRuns, Sweep
from seqstan.store.files import write_file
from seqstan.store.folder import REPORT, write_report
from seqstan.store.locks import claimed
from seqstan.store.manifest import MANIFEST
from seqstan.store.sweeps import SWEEP
from seqstan.verbs.load import load, load_sweep


def report(
    run: Result | Sweep | ComparedRuns | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
) -> Path:
    """Write the report of a result, a sweep or the folder of either, and return its path.

    `out` is an .html file, or a folder for report.html. The default is the run's own folder.
    A .parquet file gets the run's table of trials instead.
    """
    if out is not None:
        path = Path(out).expanduser()
        path = path if path.suffix.lower() in (".html", ".htm", ".parquet") else path / REPORT
        result = _stored(Path(run).expanduser()) if isinstance(run, str | os.PathLike) else run
        try:
            _write(result, path)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error}.") from None
        return path
    folder = (
        Path(run).expanduser()
        if isinstance(run, str | os.PathLike)
        else getattr(run, "folder", None)
    )
    if folder is None:
        raise InputError('This result has no folder. Say where to write, as in out="report.html".')
    is_sweep = isinstance(_stored(folder), Sweep)  # refuses what is neither, before any writing
    with claimed(folder, *((SWEEP, "sweep") if is_sweep else (MANIFEST, "run"))):
        return write_report(_stored(folder), folder)


def _write(result: Result | Sweep | ComparedRuns, path: Path) -> None:
    if path.suffix.lower() != ".parquet":
        write_file(path, result.to_html())
    elif isinstance(result, Result):
        write_file(path, result.trials.to_parquet(compression="zstd"))
    else:
        raise InputError(f"Only one run has a table of trials. For a page, end {path} in .html.")


def _stored(folder: Path) -> Result | Sweep:
    return load_sweep(folder) if (folder / SWEEP).is_file() else load(folder)
