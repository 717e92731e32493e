from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared


def sweep(
    spec: shared.SpecPath,
    variations: Annotated[
        list[str],
        typer.Option("--vary", metavar="KEY=V1,V2", help="A spec key and its values. Repeatable."),
    ],
    hold: Annotated[
        Path | None,
        typer.Option("--hold", metavar="RUN", help="Keep that run's sizes and thresholds fixed."),
    ] = None,
    n: shared.SampleSize = None,
    out: shared.OutPath = None,
    assignments: shared.Assignments = None,
    removals: shared.Removals = None,
    draft: shared.Draft = False,
    engine: shared.Engine = None,
    jobs: shared.Jobs = None,
    scheduler: shared.Scheduler = None,
    as_json: shared.AsJson = False,
) -> None:
    """Make one design per combination of values, or evaluate one fixed design under each."""
    from seqstan.planning.sweeps import parse_variations

    result = seqstan.sweep(
        spec,
        parse_variations(variations),
        shared.overrides_of(assignments, removals),
        hold=hold,
        n=n,
        out=shared.folder_for(out, f"{spec.stem}-sweep"),
        draft=draft,
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
    )
    shared.show(result, as_json)
    if result.failed:
        raise typer.Exit(1)
