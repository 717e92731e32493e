import json
from pathlib import Path
from typing import Annotated

import typer

from seqstan.cli.shared import AsJson, RunPath


def report(
    run: RunPath,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="FILE.html, or FILE.docx for Word. Default: RUN/report.html. FILE.parquet gets "
            "the trials.",
        ),
    ] = None,
    open_session: Annotated[
        bool,
        typer.Option(
            "--open-session", help="For a trial's record: the open report, not the closed."
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Write the report of a stored run, sweep or trial's record, as HTML or for Word."""
    from seqstan.verbs.report import report as write

    path = str(write(run, out=out, open_session=open_session))
    print(json.dumps({"report": path}, indent=2) if as_json else f"Wrote {path}")
