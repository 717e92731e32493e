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
            "--out", metavar="FILE", help="Default: RUN/report.html. FILE.parquet gets the trials."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write the HTML report of a stored run or sweep again."""
    from seqstan.verbs.report import report as write

    path = str(write(run, out=out))
    print(json.dumps({"report": path}, indent=2) if as_json else f"Wrote {path}")
