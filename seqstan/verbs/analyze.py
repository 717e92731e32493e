"""`analyze`: a running trial's probabilities, and the decision under its stored design."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.options import RunOptions, tell, whole, with_settings

if TYPE_CHECKING:
    import pandas as pd

    from seqstan.results.analysis import Analysis
    from seqstan.results.result import Result


def analyze(
    run: "Result | str | os.PathLike[str]",
    data: "pd.DataFrame | str | os.PathLike[str]",
    overrides: Mapping[str, Any] | None = None,
    *,
    analysis: int | None = None,
    trial: str | os.PathLike[str] | None = None,
    planned_thresholds: bool = False,
    extra: bool = False,
    overrun: bool = False,
    kept: str | Sequence[str] | None = None,
    model: Any = None,
    dropped: str | Sequence[str] | None = None,
    succeeded: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    arms: Mapping[str, Any] | None = None,
    visits: Mapping[Any, Any] | None = None,
    drop_other_arms: bool = False,
    where: Mapping[str, Any] | None = None,
    patient: str | Sequence[str] | None = None,
    rows_are_patients: bool = False,
    censored: str | None = None,
    yes: Mapping[str, Any] | None = None,
    blank: Mapping[str, str] | None = None,
    start_date: str | None = None,
    end_date: str | None = None,
    count_first_day: bool = False,
    date_order: str | None = None,
    days_to: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    out: str | os.PathLike[str] | None = None,
    engine: str | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> "Analysis":
    """Fit the trial's `data`, one row per patient, and apply the rules of the design `run`.

    `overrides` may change only `simulation.seed` and `simulation.engine`. `analysis` counts from
    1, and by default follows from the size of the data. `model` is a user's model as the design
    was given it: a file, a class or an instance. `out` is a folder for the result and its draws;
    without it nothing is written. With several arms, `dropped` and `succeeded` name those that
    left the trial at earlier analyses. Their patients stay in the data. `engine` is as for
    `design`.

    `trial` is the folder that keeps the trial's record, and its reports. With it, thresholds follow
    the actual sizes, unless the first analysis asks for the `planned_thresholds`, and the estimates
    allow for stopping. `extra` makes this an analysis that the design lacks, and `overrun` one of
    data that came in after a stop. `kept` names arms that went on against the failure rule.

    The other arguments say how to read the data, and the result's `data` records them.

    - `columns` maps the model's column names to the data's headers, and `arms` maps "treatment"
      and "control" to the data's labels. `drop_other_arms` leaves out rows with any other label.
    - `visits` maps the design's visit times to their labels, in data with a row for each visit.
    - `where` maps headers to the value, or the list of values, that a row must have to be read.
    - `patient` is the header, or the list of headers, that identifies a patient.
      `rows_are_patients` vouches that rows which look alike are different patients.
    - `censored` is the header of a column that has 0 for an event, to read in place of `event`.
    - `yes` maps a column to the value, or the list of values, that count as 1. `blank` maps a
      column to "no" or "pending".
    - `start_date` and `end_date` are the headers of the dates between which the time runs, in
      days. `count_first_day` adds 1, and `date_order` is "dmy" or "mdy". `days_to` turns times in
      days into the spec's "weeks", "months" or "years".
    - `decimal` is "point" or "comma", `sheet` a workbook's sheet, and `encoding` that of the text.
    """
    options, analysis, sheet = RunOptions(jobs, progress, out), whole(analysis), whole(sheet)
    overrides = with_settings(overrides, engine)
    _check_record(
        trial, out, planned_thresholds=planned_thresholds, extra=extra, overrun=overrun, kept=kept
    )
    from seqstan.store.recognition import revive

    design, study = revive(run, model, overrides)

    from threadpoolctl import threadpool_limits

    from seqstan.inputs.trial_data import read_trial_data
    from seqstan.interim.analysis import analyse
    from seqstan.interim.patients import columns_beside_outcomes, take_in
    from seqstan.interim.platform_state import platform_state
    from seqstan.interim.trial_state import earlier_decisions, find_state
    from seqstan.models.visits import visits_of
    from seqstan.monitoring.analysis import monitor
    from seqstan.monitoring.description import pooled
    from seqstan.monitoring.placement import Asked
    from seqstan.parallel.runner import Runner
    from seqstan.results.analysis import Analysis
    from seqstan.results.draws import grouped
    from seqstan.results.keys import record_of
    from seqstan.simulation.job import Job
    from seqstan.simulation.progress import Progress
    from seqstan.store.analyses import check_unused, write_analysis
    from seqstan.store.trial_records import CLOSED, OPEN, opened

    left = earlier_decisions(study.spec, dropped, succeeded)
    times, baseline = visits_of(study.model)
    patients = read_trial_data(
        data,
        arms=study.model.arms if study.spec.analyses.enrols_controls else study.model.arms[:1],
        outcomes={k: v for k, v in study.model.outcomes.items() if k not in baseline},
        **columns_beside_outcomes(study.spec, study.model),
        columns=columns,
        arm_labels=arms,
        visits=times,
        visit_labels=visits,
        drop_other_arms=drop_other_arms,
        where=where,
        patient=patient,
        rows_are_patients=rows_are_patients,
        censored=censored,
        yes=yes,
        blank=blank,
        start_date=start_date,
        end_date=end_date,
        count_first_day=count_first_day,
        date_order=date_order,
        days_to=days_to,
        encoding=encoding,
        sheet=sheet,
        decimal=decimal,
    )
    job = Job(study.spec, study.model, study.program, study.engine, design["n"])
    enrolled = take_in(job, patients.columns, patients.pending, analysis)
    warnings = [*study.warnings, *patients.warnings]
    if trial is not None:
        asked = Asked(analysis, extra, overrun, planned_thresholds, dropped, succeeded, kept)
        record = Path(trial).expanduser()
        with opened(record, design) as held, Runner(options.jobs) as runner, threadpool_limits(1):
            with Progress(options.progress) as shown:
                summary, variables = monitor(
                    study,
                    runner,
                    shown,
                    record_of(design),
                    held.history,
                    patients,
                    enrolled,
                    asked,
                    warnings,
                )
            draws = grouped(variables)
            result = Analysis(
                summary, draws, patients.columns, pooled(job, patients.columns, summary)
            )
            held.add(result, draws, patients)
        tell(
            options,
            f"Saved to {record}. {CLOSED} is for the closed session, and {OPEN} for anyone.",
        )
        return result
    folder = None if out is None else Path(out).expanduser()
    with Runner(options.jobs) as runner, threadpool_limits(1):
        state = (platform_state if job.spec.platform else find_state)(job, enrolled, analysis, left)
        if folder:
            check_unused(folder, state.analysis)
        tell(options, f"Fitting analysis {state.analysis} of {len(state.planned)}")
        summary, variables = analyse(job, runner, record_of(design), state, warnings)
    summary["data"] = patients.record
    draws = grouped(variables)
    if folder:
        write_analysis(folder, summary, draws)
        tell(options, f"Saved to {folder}")
    return Analysis(summary, draws, patients.columns)


def _check_record(trial: object, out: object, **needing: object) -> None:
    """Refuse arguments that are `needing` a trial's record, where there is none."""
    if not isinstance(trial, str | os.PathLike | None):
        raise InputError(f"trial = {trial!r}: give the path of a folder.")
    if trial is not None and out is not None:
        raise InputError("--trial keeps all that --out would, and more. Leave --out out.")
    for name in (name for name, given in needing.items() if given and trial is None):
        raise InputError(
            f"--{name.replace('_', '-')} needs the trial's record. Add --trial FOLDER."
        )
