"""Where a model's Stan program is."""

import os
from pathlib import Path

from seqstan.errors import InputError
from seqstan.models.base import Model
from seqstan.models.calls.user_code import defining_file


def stan_path(model: Model) -> Path:
    """`stan_file` is relative to the file that names it, or in a notebook to the working folder."""
    owner = next((c for c in type(model).__mro__ if "stan_file" in vars(c)), type(model))
    file, given = defining_file(owner), model.stan_file
    place = f"{f'{file}: ' if file else ''}{owner.__name__}.stan_file"
    if not isinstance(given, str | os.PathLike) or "\n" in str(given):
        raise InputError(f'{place} must be the name of a file, such as "my_model.stan".')
    path = (file.parent if file else Path.cwd()) / Path(given).expanduser()
    if not path.is_file():
        base = "that file's folder" if file else "the working folder"
        raise InputError(f"{place}: '{path}' does not exist. A relative path starts at {base}.")
    return path
