"""`load`: a stored run, as the result that it gave."""

import os
from pathlib import Path
from typing import Any

from seqstan.store.inputs import spec_in
from seqstan.store.stored import StoredRun
from seqstan.verbs.result import Result


def load(run: str | os.PathLike[str], *, model: Any = None) -> Result:
    """Read the result in a run's folder. No code from the folder is run.

    `model` gives back a model that was a Python object, which is needed only to fit again.
    """
    folder = Path(run).expanduser()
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
    return run if isinstance(run, Result) else load(run)
