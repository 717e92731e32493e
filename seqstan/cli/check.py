from typing import Annotated

import typer

import seqstan
from seqstan.cli.shared import AsJson, Assignments, Engine, Jobs, SpecPath, overrides_of, show


def check(
    spec: SpecPath,
    n: Annotated[
        int | None, typer.Option("--n", metavar="N", help="The size to check and time at.")
    ] = None,
    replicates: Annotated[
        int, typer.Option("--replicates", metavar="R", help="Trials in each calibration.")
    ] = 200,
    assignments: Assignments = None,
    engine: Engine = None,
    jobs: Jobs = None,
    as_json: AsJson = False,
) -> None:
    """Validate the spec, and check that the simulator and the Stan program agree."""
    result = seqstan.check(
        spec, overrides_of(assignments), n=n, replicates=replicates, engine=engine, jobs=jobs
    )
    show(result, as_json)
    if not result.passed:
        raise typer.Exit(1)
