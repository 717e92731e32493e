"""`design`: the smallest sample size, and its thresholds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from seqstan.spec import Spec, SpecSource
from seqstan.spec.messages import BadKeyError
from seqstan.verbs.options import Out, RunOptions
from seqstan.verbs.running import run
from seqstan.verbs.study import prepare_study

if TYPE_CHECKING:
    from seqstan.verbs.result import Result


def design(
    spec: SpecSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Out = None,
    jobs: int | None = None,
    scheduler: Any = None,
    keep_all_draws: bool = False,
    progress: bool = True,
) -> "Result":
    """Find the smallest n and its thresholds, then confirm them on fresh trials.

    `spec` is a path, a dict or a Spec, and `overrides` maps its dotted keys to new values.
    `out` is a folder to keep the run in, or to resume it from; without it nothing is written.
    `jobs` is the number of worker processes, one per core by default. `scheduler` sends the work
    to a Dask cluster instead, and is its address, or a client or cluster object.
    """
    options = RunOptions(jobs, progress, out, scheduler, keep_all_draws)
    study = prepare_study(spec, overrides)
    check_searchable(study.spec)
    from seqstan.verbs.procedures import find_design

    return run(study, find_design, options)


def check_searchable(spec: Spec) -> None:
    if spec.analyses.sizes is not None:
        remedy = "these fix n. Use `evaluate`, or give spacing instead for `design` to find n."
        raise BadKeyError("analyses.sizes", spec.analyses.sizes, remedy)
    if spec.search.power is None:
        raise BadKeyError(
            "search.power", None, "`design` needs it. Add power = 0.8 under [search]."
        )
    spec.require_scenario("alternative", "the search for power")
