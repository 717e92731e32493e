"""`recalibrate`: a new design from the simulations of an earlier one."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from seqstan.errors import InputError
from seqstan.options import Out, RunOptions, with_settings
from seqstan.planning.reuse import reusable, why_not_reusable
from seqstan.results.result import Result
from seqstan.simulation.study import prepare_study
from seqstan.software import versions
from seqstan.spec.verbs import check_searchable
from seqstan.store.recognition import changes_since
from seqstan.store.runs import run
from seqstan.store.stored import as_result


def recalibrate(
    result: Result | str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    confirm: bool = False,
    out: Out = None,
    engine: str | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    keep_all_draws: bool = False,
    progress: bool = True,
) -> Result:
    """Design again for new alpha, beta, power, rules or fewer analyses, without one new fit.

    `result` may be a run's folder. `overrides` maps dotted spec keys to new values, and None
    removes a key. With `confirm`, the answer is refined and confirmed on fresh trials, and
    whatever is missing is simulated. The rest is as for `design`.
    """
    options = RunOptions(jobs, progress, out, scheduler, keep_all_draws)
    result = as_result(result)
    study = prepare_study(result.spec, with_settings(overrides, engine))
    check_searchable(study.spec)
    reason = why_not_reusable(result.spec, study)
    if reason is None:
        model = changes_since(result)
        reason = next((f"{part} has changed since they were made" for part in model.changed), None)
        study = replace(study, warnings=(*study.warnings, *model.doubts))
    known = [] if reason else reusable(result.spec, study, result.simulations)
    if reason is None and len({simulation.n for simulation in known}) < 2:
        reason = "they are all at one sample size" if known else "that run kept none to replay"
    if study.spec.search.minimise and not confirm:
        raise InputError(
            "search.minimise fits the noise of its trials, so its choice must be confirmed on "
            "fresh ones. Add --confirm, or in Python confirm=True."
        )
    if reason and not confirm:
        raise InputError(
            f"The result's simulations do not serve this design: {reason}. Add --confirm, or "
            "in Python confirm=True, to simulate what is needed."
        )
    if reason and not known:
        note = f"The trials were simulated anew: {reason}."
        study = replace(study, warnings=(*study.warnings, note))
    if not confirm:  # the design rests on them alone, so their doubts are its own
        doubts = [text for s in known if s.precision == "full" for text in s.warnings]
        study = replace(study, warnings=(*study.warnings, *doubts, *_uncorrected(result)))
    if known:
        doubts = _other_software(result, study.engine_setting)
        study = replace(study, warnings=(*study.warnings, *doubts))
    from seqstan.planning.procedures import find_design, read_design

    if not known:
        return run(study, find_design, options)
    work, steps = find_design if confirm else read_design, result.manifest.steps
    return run(study, work, options, known, verb="recalibrate", confirm=confirm, after=steps)


def _uncorrected(result: Result) -> list[str]:
    """The warning for a surrogate that the stored run's check had to correct."""
    moved = [
        f"{check['correction']:+.3f} under {name}"
        for name, scenario in result["scenarios"].items()
        if (check := scenario["check"]) and abs(check["correction"]) > scenario["success_se"][-1]
    ]
    warning = (
        f"In the stored run, Stan's fits corrected the chance of success by {', '.join(moved)}. "
        "This design has no such correction, so its figures may be off by as much."
    )
    return [warning] if moved else []


def _other_software(result: Result, engine: str) -> list[str]:
    named = "seqstan {seqstan} ({seqstan_source}) with the {0} engine".format
    then = named(result.manifest.identity["simulation.engine"], **result.versions)
    now = named(engine, **versions())
    note = f"The reused simulations come from {then}. This is {now}, which may not reproduce them."
    return [] if then == now else [note]
