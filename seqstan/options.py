"""How to run. None of it changes a result."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.limits import MAX_JOBS


def whole(value: Any) -> Any:
    """A float without a fraction as an int, since R sends every number as a float."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


@dataclass(frozen=True)
class NamedAfter:
    """An `out` for the command line: the folder `prefix`-DIGEST, with a digest of the inputs."""

    prefix: Path


Out = str | os.PathLike[str] | NamedAfter | None


@dataclass(frozen=True)
class RunOptions:
    """`scheduler` is a Dask scheduler's address, or a Dask client or cluster."""

    jobs: int | None = None
    progress: bool = True
    out: Out = None
    scheduler: Any = None
    keep_all_draws: bool = False
    report: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "jobs", jobs := whole(self.jobs))
        if jobs is not None and not (isinstance(jobs, int) and 1 <= jobs <= MAX_JOBS):
            raise InputError(
                f"jobs = {jobs!r}: give 1 or more, up to {MAX_JOBS}, or leave it out for all cores."
            )
        if not isinstance(self.out, str | os.PathLike | NamedAfter | None):
            raise InputError(f"out = {self.out!r}: give the path of a folder.")


def with_settings(
    overrides: Mapping[str, Any] | None, engine: str | None, draft: bool = False
) -> dict[str, Any]:
    """The overrides, with a verb's `engine` and `draft` as the spec keys that they stand for."""
    if not isinstance(overrides, Mapping | None) and overrides != []:  # which is R's list()
        raise InputError(f"overrides = {overrides!r}: give a dict.")
    given = dict(overrides or {})
    for flag, value in (("engine", engine), ("draft", draft or None)):
        if value is not None and given.setdefault(key := f"simulation.{flag}", value) != value:
            raise InputError(
                f"--{flag} is {value!r}, and {key} is set to {given[key]!r}. Keep one."
            )
    return given


def tell(options: RunOptions, note: str) -> None:
    if options.progress:
        print(note, file=sys.stderr, flush=True)
