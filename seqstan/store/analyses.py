"""The record of a running trial's analyses, which is never overwritten."""

from pathlib import Path

from seqstan.errors import InputError
from seqstan.results.draws import Groups
from seqstan.results.records import AnalysisRecord
from seqstan.store.draws import write_draws
from seqstan.store.files import as_json, replacing, write_file


def check_unused(folder: Path, analysis: int) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out: {folder} is a file. Give a folder.")
    if (record := _record(folder, analysis)).exists():
        raise InputError(f"--out: {record} already records this analysis. Give another folder.")


def write_analysis(folder: Path, summary: AnalysisRecord, draws: Groups) -> None:
    """The draws go first, so that a record is never without them."""
    check_unused(folder, summary["analysis"])
    record = _record(folder, summary["analysis"])
    with replacing(record.with_suffix(".nc")) as partial:
        write_draws(partial, draws)
    write_file(record, as_json(summary))


def _record(folder: Path, analysis: int) -> Path:
    return folder / f"analysis-{analysis}.json"
