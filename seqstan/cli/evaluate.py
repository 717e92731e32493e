from typing import Annotated

import typer

import seqstan
from seqstan.cli.shared import AsJson, Assignments, Jobs, SpecPath, overrides_of, show


def evaluate(
    spec: SpecPath,
    n: Annotated[
        int | None, typer.Option("--n", metavar="N", help="The size that spacing multiplies.")
    ] = None,
    assignments: Assignments = None,
    jobs: Jobs = None,
    as_json: AsJson = False,
) -> None:
    """Give operating characteristics at one n, calibrating any open threshold."""
    show(seqstan.evaluate(spec, overrides_of(assignments), n=n, jobs=jobs), as_json)
