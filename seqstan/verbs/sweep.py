"""`sweep`: one design, or one evaluation, for each combination of some spec values."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.options import Out, RunOptions, tell, with_settings
from seqstan.planning.sweeps import (
    combinations_of,
    held_tables,
    null_left_behind,
    unasked_differences,
)
from seqstan.results.sweep import Combination, Sweep
from seqstan.simulation.study import prepare_study
from seqstan.spec import SpecSource
from seqstan.spec.verbs import check_searchable, size_to_evaluate
from seqstan.store.recognition import held_model_warnings
from seqstan.store.stored import as_result
from seqstan.store.sweep_runs import PlannedRun, run_sweep

if TYPE_CHECKING:
    from seqstan.results.result import Result


def sweep(
    spec: SpecSource,
    vary: Mapping[str, Iterable[Any]],
    overrides: Mapping[str, Any] | None = None,
    *,
    hold: "Result | str | os.PathLike[str] | None" = None,
    n: int | None = None,
    out: Out = None,
    draft: bool = False,
    engine: str | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Sweep:
    """`vary` maps dotted spec keys to lists of values, in which None removes the key.

    With `hold`, a result or its folder, that design's sizes and thresholds are evaluated under
    each combination. With `n` or `analyses.sizes`, each is evaluated at that size. A combination
    that fails has its `error` in the table, and the others still run. The rest is as for `design`.
    """
    options = RunOptions(jobs, progress, out, scheduler)
    combinations = [Combination(values) for values in combinations_of(vary)]
    fixed = with_settings(overrides, engine, draft)
    for key in fixed:
        if whole := next((other for other in vary if f"{key}.".startswith(f"{other}.")), None):
            raise InputError(f"{key} is set, and varying {whole} would undo that. Do only one.")
    asked, held = [*fixed, *vary], None
    if hold is not None:
        if n is not None:
            raise InputError(f"n = {n}: the held run fixes n. Give only one of them.")
        held = as_result(hold)
        fixed, n = fixed | held_tables(held, asked), held["n"]
    plans = []
    for combination in combinations:
        try:
            plan = _plan(combination, spec, fixed, n)
        except InputError as error:
            combination.error = str(error)
            continue
        notes = null_left_behind(plan.study.spec, vary)
        if held:
            notes += unasked_differences(held, plan.manifest.identity, asked)
            if "model.file" not in asked:
                notes += held_model_warnings(held, plan.study)
        study = replace(plan.study, warnings=(*plan.study.warnings, *notes), curves=not held)
        plans.append(replace(plan, study=study))
    if not plans:
        raise InputError(f"{combinations[0].error}\nNo combination of the sweep is valid.")
    for combination in combinations:
        if all(plan.combination is not combination for plan in plans):
            tell(options, f"Skipping {combination.label}: {combination.error}")
    return run_sweep(
        Sweep(plans[0].study.spec.title, combinations, hold is not None), plans, options
    )


def _plan(
    combination: Combination, spec: SpecSource, fixed: dict[str, Any], n: int | None
) -> PlannedRun:
    study = prepare_study(spec, fixed | combination.values)
    if n is None and study.spec.analyses.sizes is None:
        check_searchable(study.spec)
        return PlannedRun(combination, study, None)
    return PlannedRun(combination, study, size_to_evaluate(study.spec, n))
