"""A derived prior's folder."""

from pathlib import Path

import tomli_w

from seqstan.errors import InputError
from seqstan.results.draws import Groups
from seqstan.results.prior import Prior
from seqstan.store.draws import write_draws
from seqstan.store.files import as_json, replacing, write_file

_RECORD, _SPEC = "prior.json", "spec.toml"


def check_folder(folder: Path) -> None:
    """An earlier prior's files may be replaced, and nothing else."""
    if folder.exists() and not (folder / _RECORD).is_file():
        if not folder.is_dir() or any(folder.iterdir()):
            raise InputError(f"--out: {folder} holds something else. Give a new folder.")
    elif (folder / "run.json").exists():
        raise InputError(f"--out: {folder} holds a run. Give a new folder.")


def write_prior(folder: Path, prior: Prior, draws: Groups) -> None:
    check_folder(folder)
    write_file(folder / _RECORD, as_json(prior.to_dict()))
    with replacing(folder / "draws.nc") as partial:
        write_draws(partial, draws)
    with replacing(folder / "forest.png") as partial:
        prior.plot_forest().savefig(partial, format="png", dpi=150)
    if prior.spec is not None:
        write_file(folder / _SPEC, tomli_w.dumps(prior.spec.to_dict()))


def stale_spec(folder: Path) -> list[str]:
    """A warning, for a prior that is kept without a spec."""
    note = f"{folder / _SPEC} was left as it was, with an earlier prior. Give --spec to renew it."
    return [note] * (folder / _SPEC).exists()
