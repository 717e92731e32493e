"""The folder that keeps a running trial's record. No analysis in it is ever overwritten.

An analysis exists once its JSON file does, which is written after all that goes with it. So a kill
leaves either the whole of it, or files that the next attempt replaces.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from seqstan.errors import InputError
from seqstan.inputs.trial_data import TrialData
from seqstan.monitoring.history import History, trial_of
from seqstan.results.analysis import Analysis
from seqstan.results.draws import Groups
from seqstan.results.keys import plain, record_of
from seqstan.results.result import Result
from seqstan.software import checksum
from seqstan.store.draws import read_draws, write_draws
from seqstan.store.files import (
    DAMAGE,
    as_json,
    flush,
    read_arrays,
    read_json,
    replacing,
    write_arrays,
    write_file,
)
from seqstan.store.locks import claimed, saving
from seqstan.store.manifest import read_versioned

INDEX, CLOSED, OPEN = "trial.json", "report.html", "open.html"
_FORMAT = 1
_NAMES, _POOLED = "patient names", "open report"  # no column has a space in its name


class TrialFolder:
    """A trial's folder, while this process holds its lock. The index has each record's checksum."""

    def __init__(self, folder: Path, design: Result) -> None:
        self._folder, self._design = folder, _identity(design)
        index = _checked_index(folder)
        self.history, _ = _read(folder)
        if self.history.records and index.get("design") != self._design:
            raise InputError(
                f"{folder} is the record of a trial with another design. Give the run that its "
                "earlier analyses used, or a new folder for a new trial."
            )

    def add(self, analysis: Analysis, draws: Groups, data: TrialData) -> None:
        """Keep an analysis with its draws, data and reports, and make those reports the latest."""
        record, pages = (
            record_of(analysis),
            (analysis.to_html(), analysis.to_html(open_session=True)),
        )
        stem, records = self._folder / trial_of(record)["name"], [*self.history.records, record]
        beside: dict[str, Any] = {_POOLED: np.array(json.dumps(plain(analysis._pooled)))}
        beside |= {_NAMES: np.array(data.names)} if data.names else {}
        with saving(self._folder):
            self._write_index(self.history.records)  # which marks the folder as a trial's
            write_arrays(stem.with_suffix(".npz"), data.columns | beside)
            with replacing(stem.with_suffix(".nc")) as partial:
                write_draws(partial, draws)
            for suffix in (".npz", ".nc"):
                flush(stem.with_suffix(suffix))
            for suffix, page in zip((".html", ".open.html"), pages, strict=True):
                write_file(stem.with_suffix(suffix), page)
            write_file(stem.with_suffix(".json"), as_json(record))
            self._write_index(records)
            for name, page in zip((CLOSED, OPEN), pages, strict=True):
                write_file(self._folder / name, page)

    def _write_index(self, records: Any) -> None:
        files = (self._folder / f"{trial_of(record)['name']}.json" for record in records)
        checksums = {file.name: checksum(file.read_bytes()) for file in files}
        index = {"format": _FORMAT, "design": self._design, "records": checksums}
        write_file(self._folder / INDEX, as_json(index))


@contextmanager
def opened(folder: Path, design: Result) -> Iterator[TrialFolder]:
    """Take a folder that is new, empty or the record of a trial with that design."""
    with claimed(folder, INDEX, "trial's record"):
        yield TrialFolder(folder, design)


def latest_analysis(folder: Path) -> Analysis:
    """The last analysis that a trial's folder has recorded. Nothing is written."""
    _checked_index(folder)
    history, pooled = _read(folder)
    if not (record := history.latest):
        raise InputError(f"{folder} has no analysis yet. Run `analyze --trial` again.")
    draws = read_draws(folder / f"{trial_of(record)['name']}.nc")
    return Analysis(record, draws, history.patients, pooled)


def is_reserved(path: Path) -> bool:
    """Whether a trial's record has a page there, or may come to have one."""
    is_page = re.fullmatch(r"(report|open|analysis-.*|overrun.*)\.html", path.name, re.IGNORECASE)
    return bool(is_page) and (path.parent / INDEX).is_file()


def _checked_index(folder: Path) -> dict[str, Any]:
    index = read_versioned(folder / INDEX) if (folder / INDEX).is_file() else {}
    for name, expected in index.get("records", {}).items():
        file = folder / Path(name).name
        if not file.is_file() or checksum(file.read_bytes()) != expected:
            raise _damaged(file)
    return index


def _read(folder: Path) -> tuple[History, dict[str, Any] | None]:
    """The trial's history, and the figures of its latest open report."""
    files = (f for stem in ("analysis-*", "overrun*") for f in folder.glob(f"{stem}.json"))
    found: list[Any] = []
    for file in files:
        record = read_json(file)
        if not (isinstance(trial := record.get("trial"), dict) and trial.get("name") == file.stem):
            raise InputError(f"{file} is not part of this trial's record. Move it elsewhere.")
        found.append(record)
    if not found:
        return History(), None
    found.sort(key=lambda record: len(record["history"]))
    names = [trial_of(record)["name"] for record in found]
    for entry in found[-1]["history"]:
        if entry["name"] not in names:
            raise _damaged(folder / f"{entry['name']}.json")
    try:
        columns = read_arrays(file := folder / f"{names[-1]}.npz")
        pooled = json.loads(columns.pop(_POOLED).item()) if _POOLED in columns else None
    except DAMAGE:
        raise _damaged(file) from None
    patients = columns.pop(_NAMES).tolist() if _NAMES in columns else None
    return History(found, columns, patients), pooled


def _identity(design: Result) -> str:
    """A digest of the design that is the same wherever its run is kept, and in any release."""
    rules = (design[name] and design[name]["thresholds"] for name in ("success", "failure"))
    parts = [design.manifest.identity, design["n"], *rules]
    return checksum(json.dumps(parts, sort_keys=True).encode())


def _damaged(file: Path) -> InputError:
    return InputError(
        f"{file} {'has changed since it was written' if file.exists() else 'is missing'}, and "
        "later analyses build on it. Restore it from a copy."
    )
