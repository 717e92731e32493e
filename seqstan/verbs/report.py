"""`report`: the report of a stored run, sweep or running trial, as HTML or for Word."""

import os
import re
from pathlib import Path

from seqstan.errors import InputError
from seqstan.results.analysis import Analysis
from seqstan.results.result import Result
from seqstan.results.sweep import ComparedRuns, Sweep
from seqstan.store.files import write_file
from seqstan.store.folder import REPORT, write_report
from seqstan.store.locks import claimed
from seqstan.store.manifest import MANIFEST
from seqstan.store.sweeps import SWEEP
from seqstan.store.trial_records import INDEX, OPEN, is_reserved, latest_analysis
from seqstan.verbs.load import load, load_sweep

Subject = Result | Sweep | ComparedRuns | Analysis
_SUFFIXES = (".html", ".htm", ".docx", ".parquet")
_OTHER_DOCUMENTS = (".doc", ".odt", ".pdf", ".rtf")
_NAMED_AS_OPEN = re.compile("^(?!.*closed).*(open|(?<!un)blind)", re.IGNORECASE)


def report(
    run: Subject | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    open_session: bool = False,
) -> Path:
    """Write the report of a result, a sweep or the folder of either, and return its path.

    `out` is an .html file, a .docx file for Word, or a folder for report.html. The default is the
    run's own folder. A .parquet file gets the run's table of trials instead.

    For a trial's record or one of its analyses, this is the monitoring committee's closed report,
    or with `open_session` the one that shows nothing by arm.
    """
    subject = _stored(Path(run).expanduser()) if isinstance(run, str | os.PathLike) else run
    if open_session and not isinstance(subject, Analysis):
        raise InputError("--open-session is for a trial's record, which `analyze --trial` keeps.")
    if out is None:
        return _rewrite(subject)
    path = Path(out).expanduser()
    if path.suffix.lower() in _OTHER_DOCUMENTS:
        raise InputError(f"{path}: a report ends in .html or .docx. Convert one of those.")
    if path.suffix.lower() not in _SUFFIXES:
        path /= OPEN if open_session else REPORT
    if is_reserved(path):
        raise InputError(f"{path} is a name that the trial's record keeps. Use another.")
    try:
        write_file(path, _content(subject, path, open_session))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error}.") from None
    return path


def _rewrite(subject: Subject) -> Path:
    if isinstance(subject, Analysis):
        raise InputError("A trial's record keeps its own pages. For a copy, add --out NAME.docx.")
    if isinstance(subject, ComparedRuns) or (folder := subject.folder) is None:
        raise InputError('This result has no folder. Say where to write, as in out="report.html".')
    _stored_run(folder)  # refuses a folder that has lost its run, before any writing
    with claimed(folder, *((SWEEP, "sweep") if isinstance(subject, Sweep) else (MANIFEST, "run"))):
        return write_report(_stored_run(folder), folder)


def _content(subject: Subject, path: Path, open_session: bool) -> str | bytes:
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        if isinstance(subject, Result):
            return subject.trials.to_parquet(compression="zstd")
        raise InputError(f"Only one run has a table of trials. For a page, end {path} in .html.")
    if not isinstance(subject, Analysis):
        return subject.to_docx() if suffix == ".docx" else subject.to_html()
    if not open_session and _NAMED_AS_OPEN.search(path.stem):
        raise InputError(
            f"{path.name} would hold the closed report, which is unblinded. For the open one add "
            "--open-session, or else use a name that nobody could take for it."
        )
    write = subject.to_docx if suffix == ".docx" else subject.to_html
    return write(open_session=open_session)


def _stored(folder: Path) -> Result | Sweep | Analysis:
    return latest_analysis(folder) if (folder / INDEX).is_file() else _stored_run(folder)


def _stored_run(folder: Path) -> Result | Sweep:
    return load_sweep(folder) if (folder / SWEEP).is_file() else load(folder)
