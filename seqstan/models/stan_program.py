"""Where a model's Stan program is."""

from pathlib import Path

from seqstan.models.base import Model


def stan_path(model: Model) -> Path:
    return Path(model.stan_file)
