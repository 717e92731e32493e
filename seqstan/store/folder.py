"""A run's folder, for the one process that may write to it."""

import re
import shutil
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from seqstan.results.draws import KeptFits
from seqstan.results.provenance import SPEC, Manifest
from seqstan.results.records import DesignRecord
from seqstan.results.result import Result
from seqstan.results.sweep import Sweep
from seqstan.results.tables import boundary_rows
from seqstan.software import checksum
from seqstan.store.cache import TaskCache
from seqstan.store.draws import write_draws
from seqstan.store.files import as_csv, as_json, flush, move, read_json, write_file
from seqstan.store.inputs import MODEL, PROGRAM, Inputs
from seqstan.store.locks import saving
from seqstan.store.manifest import MANIFEST, manifest_json, read_manifest

if TYPE_CHECKING:
    from seqstan.results.trial_frames import Piece
    from seqstan.simulation.base import Simulation

RESULT, REPORT, TRIALS = "result.json", "report.html", "trials.parquet"
BOUNDARIES = "boundaries.csv"
SIMULATIONS, DRAWS, HISTORY, CACHE = "simulations", "draws", "history", "cache"
# A result is written whole into the first. Renaming that to the second commits it, and its files
# are then moved into place, by the next process if this one dies.
_STAGED, COMMITTED = ".staged", ".committed"
_INPUTS = (SPEC, PROGRAM, MODEL, "covariates")


class RunFolder:
    """A run's folder, to be used only while it is `claimed`."""

    def __init__(self, path: Path) -> None:
        self.path, self.cache = path, TaskCache(path / CACHE)
        with saving(path):
            _remove(path / _STAGED)
            self._move_into_place()
        self.manifest = read_manifest(path) if (path / MANIFEST).exists() else None

    @property
    def holds_work(self) -> bool:
        return bool(self.manifest and (self.manifest.finished or not self.cache.is_empty()))

    @property
    def trials_made(self) -> int | None:
        """Per scenario, in the finished result."""
        finished = self.manifest and self.manifest.finished
        return read_json(self.path / RESULT).get("trials") if finished else None

    def begin(self, manifest: Manifest, inputs: Inputs) -> None:
        """An earlier result stays whole until the new one is committed."""
        if not (self.manifest and self.manifest.finished):
            with saving(self.path):
                write_file(self.path / MANIFEST, manifest_json(manifest))
                for name, content in inputs.files.items():
                    write_file(self.path / name, content)
            self.manifest = manifest

    def clear(self) -> None:
        """Remove the files of a run that failed before it had done anything."""
        for name in (*_INPUTS, CACHE, MANIFEST):
            _remove(self.path / name)

    def commit(
        self,
        manifest: Manifest,
        inputs: Inputs,
        summary: DesignRecord,
        simulations: Sequence["Simulation"],
        trials: Iterable["Piece"] | None,
        draws: KeptFits,
    ) -> Manifest:
        """The table of `trials` is given only where the simulations cannot give it."""
        from seqstan.store.simulations import write_simulation

        files = inputs.files | {RESULT: as_json(summary).encode()}
        table = {BOUNDARIES: as_csv(rows).encode()} if (rows := boundary_rows(summary)) else {}
        manifest = replace(
            manifest,
            finished=True,
            simulations=[f"{i}-n{s.n}-{s.precision}.npz" for i, s in enumerate(simulations, 1)],
            derives_trials=trials is None,
            draws=draws.labels,
            checksums={name: file_checksum(name, data) for name, data in (files | table).items()},
        )

        def write(staged: Path) -> None:
            for name, content in (
                files | table | {MANIFEST: manifest_json(manifest).encode()}
            ).items():
                write_file(staged / name, content)
            paths = [staged / SIMULATIONS / name for name in manifest.simulations]
            with ThreadPoolExecutor(1) as beside:  # compressing them leaves Python free
                written = beside.map(write_simulation, paths, simulations)
                (staged / DRAWS).mkdir()
                for position in range(len(draws)):
                    write_draws(staged / DRAWS / f"{position}.nc", draws.groups(position))
                if trials is not None:
                    from seqstan.store.trials import write_trials

                    write_trials(staged / TRIALS, trials)
                list(written)  # raises what any of them met
            self._keep_earlier_result(staged)

        with saving(self.path):
            self._commit(write)
        self.manifest = manifest
        return manifest

    def _keep_earlier_result(self, staged: Path) -> None:
        if self.manifest and self.manifest.finished:
            if (self.path / HISTORY).is_dir():
                shutil.copytree(self.path / HISTORY, staged / HISTORY)
            place = staged / HISTORY / str(len(list(staged.glob(f"{HISTORY}/*"))) + 1)
            for name in (MANIFEST, SPEC, RESULT, REPORT):
                if (self.path / name).is_file():
                    write_file(place / name, (self.path / name).read_bytes())

    def _commit(self, write: Callable[[Path], None]) -> None:
        staged = self.path / _STAGED
        try:
            write(staged)
            for file in filter(Path.is_file, staged.rglob("*")):
                flush(file)
            move(staged, self.path / COMMITTED)
        finally:
            _remove(staged)
        self._move_into_place()

    def _move_into_place(self) -> None:
        committed = self.path / COMMITTED
        if committed.is_dir():
            _remove(self.path / REPORT)
            for entry in list(committed.iterdir()):
                if entry.is_dir():
                    _remove(self.path / entry.name)
                move(entry, self.path / entry.name)
            if read_manifest(self.path).derives_trials:
                _remove(self.path / TRIALS)
            if not read_json(self.path / RESULT)["boundaries"]:
                _remove(self.path / BOUNDARIES)
            # Its tasks served only to resume it, and are most of the folder.
            shutil.rmtree(self.path / CACHE, ignore_errors=True)
            committed.rmdir()


def file_checksum(name: str, content: bytes) -> str:
    """A file's checksum. The table's is of its cells alone, as a spreadsheet may save it again."""
    return checksum(b" ".join(re.findall(rb"\w+", content)) if name == BOUNDARIES else content)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_report(result: Result | Sweep, folder: Path) -> Path:
    """Into a folder that the caller has claimed."""
    page = result.to_html()
    with saving(folder):
        write_file(folder / REPORT, page)
    return folder / REPORT
