import json
from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli.shared import AsJson


def init(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A built-in model, such as binomial, or custom.")
    ],
    folder: Annotated[
        Path, typer.Option("--out", metavar="FOLDER", help="Where to write.")
    ] = Path(),
    as_json: AsJson = False,
) -> None:
    """Write a commented spec to start from, and for custom a model to edit."""
    files = list(map(str, seqstan.init(model, folder)))
    print(json.dumps({"files": files}, indent=2) if as_json else f"Wrote {', '.join(files)}")
