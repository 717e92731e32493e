from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared


def recalibrate(
    run: shared.RunPath,
    confirm: Annotated[
        bool, typer.Option("--confirm", help="Refine the answer, and confirm it on fresh trials.")
    ] = False,
    out: shared.OutPath = None,
    assignments: shared.Assignments = None,
    removals: shared.Removals = None,
    engine: shared.Engine = None,
    jobs: shared.Jobs = None,
    scheduler: shared.Scheduler = None,
    keep_all_draws: shared.KeepAllDraws = False,
    as_json: shared.AsJson = False,
) -> None:
    """Design again for a new alpha, beta or power, from a run's simulations and with no fits."""
    result = seqstan.recalibrate(
        run,
        shared.overrides_of(assignments, removals),
        confirm=confirm,
        out=shared.folder_for(out, f"{run.resolve().name}-recalibrated"),
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
        keep_all_draws=keep_all_draws,
    )
    shared.show(result, as_json)
