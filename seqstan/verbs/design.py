"""`design`: the smallest sample size, and its thresholds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from seqstan.options import Out, RunOptions, with_settings
from seqstan.simulation.study import prepare_study
from seqstan.spec import SpecSource
from seqstan.spec.verbs import check_searchable
from seqstan.store.runs import run

if TYPE_CHECKING:
    from seqstan.results.result import Result


def design(
    spec: SpecSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Out = None,
    draft: bool = False,
    engine: str | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    keep_all_draws: bool = False,
    progress: bool = True,
) -> "Result":
    """Find the smallest n and its thresholds, then confirm them on fresh trials.

    `spec` is a path, a dict or a Spec, and `overrides` maps its dotted keys to new values.
    `out` is a folder to keep the run in, or to resume it from; without it nothing is written.
    A `draft` is a rough answer in seconds, from which a full run in the same folder starts.
    `engine` is "auto", "embedded" or "cmdstan", in place of the spec's `simulation.engine`.
    `jobs` is the number of worker processes, one per core by default. `scheduler` sends the work
    to a Dask cluster instead, and is its address, or a client or cluster object.
    """
    options = RunOptions(jobs, progress, out, scheduler, keep_all_draws)
    study = prepare_study(spec, with_settings(overrides, engine, draft))
    check_searchable(study.spec)
    from seqstan.planning.procedures import find_design

    return run(study, find_design, options)
