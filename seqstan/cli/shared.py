"""Flags that several commands take, and how results are printed."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The trial's spec, a TOML file.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted spec key. Repeatable."),
]
Jobs = Annotated[
    int | None, typer.Option("--jobs", metavar="N", help="Worker processes. Default: one per core.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]


def overrides_of(assignments: list[str] | None) -> dict[str, Any]:
    from seqstan.spec import parse_assignment

    return dict(map(parse_assignment, assignments or []))


def show(result: Any, as_json: bool) -> None:
    """The result on standard output, and its warnings on standard error."""
    values = result.to_dict()
    print(json.dumps(values, indent=2, allow_nan=False) if as_json else result, flush=True)
    for warning in values.get("warnings", []):
        print(f"Warning: {warning}", file=sys.stderr)
