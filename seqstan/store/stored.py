"""Reading a finished run. Nothing here runs code from its folder."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.results.draws import Groups, KeptFits
from seqstan.results.provenance import Manifest
from seqstan.results.result import Result
from seqstan.store.draws import read_draws
from seqstan.store.files import damaged
from seqstan.store.folder import COMMITTED, DRAWS, RESULT, SIMULATIONS, TRIALS, file_checksum
from seqstan.store.inputs import PROGRAM, spec_in
from seqstan.store.manifest import MANIFEST, read_manifest, read_versioned
from seqstan.store.upgrades import upgraded

if TYPE_CHECKING:
    import pandas as pd

    from seqstan.simulation.base import Simulation


class StoredRun:
    """The large parts are read when they are asked for."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self.manifest = _finished_manifest(folder)
        record = read_versioned(folder / RESULT)
        if missing := {"n", "sizes", "success", "scenarios", "warnings"} - record.keys():
            raise damaged(folder / RESULT, f"it has no '{min(missing)}'")
        try:
            self.summary = upgraded(record)
        except KeyError as key:
            raise damaged(folder / RESULT, f"it has no {key}") from None
        except (AttributeError, TypeError, ValueError) as error:
            raise damaged(folder / RESULT, error) from None
        try:
            self.stan_code = (folder / PROGRAM).read_text(encoding="utf-8")
        except (OSError, ValueError) as error:
            raise damaged(folder / PROGRAM, error) from None

    def altered_files(self) -> list[str]:
        """The inputs and results whose files are not as the run left them."""
        return [
            name
            for name, expected in self.manifest.checksums.items()
            if not (file := self._folder / name).is_file()
            or file_checksum(name, file.read_bytes()) != expected
        ]

    def simulations(self) -> list["Simulation"]:
        from seqstan.store.simulations import read_simulation

        folder = self._unchanged() / SIMULATIONS
        return [read_simulation(folder / name) for name in self.manifest.simulations]

    def trials(self) -> "pd.DataFrame":
        from seqstan.results.trial_frames import as_frame
        from seqstan.results.trials import trial_pieces
        from seqstan.simulation.base import SimulatedTrials
        from seqstan.store.trials import read_trials

        if not self.manifest.derives_trials:
            return read_trials(self._unchanged() / TRIALS)
        simulated = SimulatedTrials.gathered(self.simulations())
        spec = spec_in(self._folder, self.manifest.step.spec)
        if spec.search.minimise and (optimum := self.summary["optimum"]):
            spec = spec.settled(optimum["keys"])
        return as_frame(trial_pieces(simulated, self.summary, spec))

    def draws(self) -> KeptFits:
        def groups(position: int) -> Groups:
            return read_draws(self._unchanged() / DRAWS / f"{position}.nc")

        return KeptFits(self.manifest.draws, groups)

    def _unchanged(self) -> Path:
        if _finished_manifest(self._folder) != self.manifest:
            raise InputError(f"The run in {self._folder} has changed since. Load it again.")
        return self._folder


def read_run(folder: Path, model: Any = None) -> Result:
    """Open a finished run. `model` gives back a model that was a Python object."""
    stored = StoredRun(folder)
    summary, manifest = stored.summary, stored.manifest
    if altered := stored.altered_files():
        summary["warnings"].append(
            f"Changed or removed since the run was made: {', '.join(altered)}. The result may no "
            "longer describe what is in its folder."
        )
    spec = spec_in(folder, manifest.step.spec, model)
    return Result(summary, spec, stored.stan_code, stored, manifest, folder)


def as_result(run: Result | str | os.PathLike[str]) -> Result:
    return run if isinstance(run, Result) else read_run(Path(run).expanduser())


def _finished_manifest(folder: Path) -> Manifest:
    if not (folder / MANIFEST).is_file():
        state = f"has no {MANIFEST}, so it is not a run" if folder.is_dir() else "is not a folder"
        remedy = "Give the folder that `design` or `evaluate` wrote."
        if (folder / "sweep.json").is_file():
            state, remedy = "is a sweep", "Give one of the runs within it, or use load_sweep."
        raise InputError(f"{folder} {state}. {remedy}")
    manifest = read_manifest(folder)
    if not manifest.finished or (folder / COMMITTED).exists():
        raise InputError(
            f"The run in {folder} has not finished. If it was interrupted, run the same command "
            "again to resume it."
        )
    return manifest
