import sys
from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared


def compare(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Two or more runs' folders.")
    ],
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Also write a report, as .html or .docx."),
    ] = None,
    as_json: shared.AsJson = False,
) -> None:
    """Set stored runs side by side: their specs, sizes, error rates and durations."""
    from seqstan.verbs.report import report

    compared = seqstan.compare(runs)
    page = out and report(compared, out=out)
    shared.show(compared, as_json)
    if page:
        print(f"Wrote {page}", file=sys.stderr)
