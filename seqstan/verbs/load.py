"""`load`: a stored run, as the result that it gave."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.store.inputs import spec_in
from seqstan.store.stored import StoredRun
from seqstan.store.sweeps import SWEEP, read_sweep, run_name
from seqstan.verbs.result import Result
from seqstan.verbs.running import inputs_of
from seqstan.verbs.study import prepare_study
from seqstan.verbs.sweep_result import Combination, Sweep

if TYPE_CHECKING:
    import pandas as pd

_OF_THE_MODEL = ("the Stan program", "the model's code", "covariates.file")


class _Stored(StoredRun):
    def trials(self) -> "pd.DataFrame":
        """An unconfirmed run has no Parquet file, since writing one takes longer than the run."""
        if self.manifest.step.confirm:
            return super().trials()
        from seqstan.store.trials import as_frame
        from seqstan.verbs.trial_table import trial_pieces

        return as_frame(trial_pieces(self.simulations(), self.summary))


def load(run: str | os.PathLike[str], *, model: Any = None) -> Result:
    """Read the result in a run's folder. No code from the folder is run.

    `model` gives back a model that was a Python object, which is needed only to fit again.
    """
    folder = Path(run).expanduser()
    stored = _Stored(folder)
    summary, manifest = stored.summary, stored.manifest
    if altered := stored.altered_files():
        summary["warnings"].append(
            f"Changed or removed since the run was made: {', '.join(altered)}. The result may no "
            "longer describe what is in its folder."
        )
    spec = spec_in(folder, manifest.step.spec, model)
    return Result(summary, spec, stored.stan_code, stored, manifest, folder)


def as_result(run: Result | str | os.PathLike[str]) -> Result:
    return run if isinstance(run, Result) else load(run)


def load_sweep(sweep: str | os.PathLike[str], *, model: Any = None) -> Sweep:
    """Read a sweep's folder, as far as it has run. The rest is as for `load`."""
    folder = Path(sweep).expanduser()
    if not (folder / SWEEP).is_file():
        raise InputError(f"{folder} has no {SWEEP}. Give the folder that `sweep` wrote.")
    title, held, listed = read_sweep(folder)
    combinations = [
        Combination(values, None if error else load(folder / run_name(values), model=model), error)
        for values, error in listed
    ]
    return Sweep(title, combinations, held, folder)


def changed_part(result: Result) -> str | None:
    """The part of the result's model that is no longer what it was. This runs the model's code."""
    before, now = result.manifest.identity, inputs_of(prepare_study(result.spec)).identity
    return next((part for part in _OF_THE_MODEL if before.get(part) != now.get(part)), None)
