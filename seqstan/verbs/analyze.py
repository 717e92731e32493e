"""`analyze`: a running trial's probabilities, and the decision under its stored design."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.options import RunOptions, tell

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
    model: Any = None,
    columns: Mapping[str, str] | None = None,
    arms: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> "Analysis":
    """Fit the trial's `data`, one row per patient, and apply the rules of the design `run`.

    `overrides` may change only `simulation.seed` and `simulation.engine`. `analysis` counts from
    1, and by default follows from the size of the data. `model` is a user's model as the design
    was given it: a file, a class or an instance. `columns` maps the model's column names to the
    data's headers, and `arms` maps "treatment" and "control" to the data's labels. `out` is a
    folder for the result and its draws; without it nothing is written.
    """
    options = RunOptions(jobs, progress, out)
    for name, mapping in (("overrides", overrides), ("columns", columns), ("arms", arms)):
        if not isinstance(mapping, Mapping | None):
            raise InputError(f"{name} = {mapping!r}: give a dict.")
    from seqstan.store.recognition import revive

    design, study = revive(run, model, overrides or {})

    from threadpoolctl import threadpool_limits

    from seqstan.inputs.trial_data import read_trial_data
    from seqstan.interim.analysis import analyse
    from seqstan.interim.effort import effort_for
    from seqstan.interim.trial_state import find_state
    from seqstan.parallel.runner import Runner
    from seqstan.results.analysis import Analysis
    from seqstan.results.draws import grouped
    from seqstan.simulation.job import Job
    from seqstan.simulation.simulator import Simulator
    from seqstan.store.analyses import check_unused, write_analysis

    patients = read_trial_data(
        data,
        arms=study.model.arms,
        outcomes=study.model.outcomes,
        covariates=study.model.covariates.names,
        optional=getattr(study.model, "optional_columns", ()),
        columns=columns,
        arm_labels=arms,
        encoding=encoding,
        sheet=sheet,
        decimal=decimal,
    )
    folder = None if out is None else Path(out).expanduser()
    with Runner(options.jobs) as runner, threadpool_limits(1):
        job = Job(study.spec, study.model, study.program, study.engine, design["n"])
        job = Simulator(job, runner).job
        state = find_state(job, patients.columns, patients.pending, analysis)
        if folder:
            check_unused(folder, state.analysis)
        tell(options, f"Fitting analysis {state.analysis} of {len(state.planned)}")
        summary, variables = analyse(job, runner, design, state, effort_for(job), study.warnings)
    draws = grouped(variables)
    if folder:
        write_analysis(folder, summary, draws)
        tell(options, f"Saved to {folder}")
    return Analysis(summary, draws)
