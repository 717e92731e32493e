"""`load`: a stored run, as the result that it gave."""

import os
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.results.result import Result
from seqstan.results.sweep import Combination, Sweep
from seqstan.store.stored import read_run
from seqstan.store.sweeps import SWEEP, read_sweep, run_name


def load(run: str | os.PathLike[str], *, model: Any = None) -> Result:
    """Read the result in a run's folder. No code from the folder is run.

    `model` gives back a model that was a Python object, which is needed only to fit again.
    """
    return read_run(Path(run).expanduser(), model)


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
