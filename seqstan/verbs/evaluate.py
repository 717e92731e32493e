"""`evaluate`: operating characteristics at a given sample size."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from seqstan.spec import Spec, SpecSource
from seqstan.spec.messages import BadKeyError
from seqstan.verbs.options import Out, RunOptions
from seqstan.verbs.running import run
from seqstan.verbs.study import prepare_study

if TYPE_CHECKING:
    from seqstan.verbs.result import Result


def evaluate(
    spec: SpecSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    n: int | None = None,
    out: Out = None,
    jobs: int | None = None,
    scheduler: Any = None,
    keep_all_draws: bool = False,
    progress: bool = True,
) -> "Result":
    """Operating characteristics at `n`, or at `analyses.sizes`.

    Any threshold that the spec leaves open is calibrated first. The rest is as for `design`.
    """
    options = RunOptions(jobs, progress, out, scheduler, keep_all_draws)
    study = prepare_study(spec, overrides)
    n = size_to_evaluate(study.spec, n)
    from seqstan.verbs.procedures import evaluate_design

    return run(study, partial(evaluate_design, n=n), options, verb="evaluate", n=n)


def size_to_evaluate(spec: Spec, n: int | None) -> int:
    sizes = spec.analyses.sizes
    if sizes is not None:
        if n not in (None, sizes[0]):
            raise BadKeyError(
                "n", n, f"analyses.sizes = {list(sizes)} fixes n. Give only one of them."
            )
        return sizes[0]
    if n is None:
        raise BadKeyError("n", None, "`evaluate` needs it. Give --n, or sizes under [analyses].")
    if not isinstance(n, Integral):
        raise BadKeyError("n", n, "give a whole number.")
    spec.check_n("n", int(n))
    return int(n)
