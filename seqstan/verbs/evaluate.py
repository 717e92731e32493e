"""`evaluate`: operating characteristics at a given sample size."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from seqstan.options import Out, RunOptions, with_settings
from seqstan.simulation.study import prepare_study
from seqstan.spec import SpecSource
from seqstan.spec.verbs import size_to_evaluate
from seqstan.store.runs import run

if TYPE_CHECKING:
    from seqstan.results.result import Result


def evaluate(
    spec: SpecSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    n: int | None = None,
    out: Out = None,
    draft: bool = False,
    engine: str | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    keep_all_draws: bool = False,
    progress: bool = True,
) -> "Result":
    """Operating characteristics at `n`, or at `analyses.sizes`.

    Any threshold that the spec leaves open is calibrated first. The rest is as for `design`.
    """
    options = RunOptions(jobs, progress, out, scheduler, keep_all_draws)
    study = prepare_study(spec, with_settings(overrides, engine, draft))
    n = size_to_evaluate(study.spec, n)
    from seqstan.planning.procedures import evaluate_design

    return run(study, partial(evaluate_design, n=n), options, verb="evaluate", n=n)
