"""Flags that several commands take, and how results are printed."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from seqstan.errors import InputError
from seqstan.options import NamedAfter

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The trial's spec, a TOML file.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted spec key. Repeatable."),
]
Draft = Annotated[bool, typer.Option("--draft", help="Give a rough answer in seconds.")]
Engine = Annotated[
    str | None,
    typer.Option("--engine", metavar="NAME", help="What runs Stan: auto, embedded or cmdstan."),
]
Jobs = Annotated[
    int | None, typer.Option("--jobs", metavar="N", help="Worker processes. Default: one per core.")
]
Removals = Annotated[
    list[str] | None,
    typer.Option("--unset", metavar="KEY", help="Remove a spec key or table. Repeatable."),
]
SampleSize = Annotated[
    int | None, typer.Option("--n", metavar="N", help="The size that spacing multiplies.")
]
RunPath = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")]
OutPath = Annotated[
    Path | None,
    typer.Option("--out", metavar="RUN", help="The folder to keep it in. Default: one in runs/."),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster there."),
]
KeepAllDraws = Annotated[
    bool, typer.Option("--keep-all-draws", help="Keep the Stan draws of every fitted trial.")
]
ColumnHeaders = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=HEADER", help="A column's header. Repeatable."),
]
Where = Annotated[
    list[str] | None,
    typer.Option("--where", metavar="HEADER=VALUE", help="Read only such rows. Repeatable."),
]
DecimalMark = Annotated[
    str | None, typer.Option("--decimal", metavar="MARK", help="point or comma.")
]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet.")]
Encoding = Annotated[str | None, typer.Option("--encoding", metavar="NAME", help="Such as cp1250.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]


def overrides_of(
    assignments: list[str] | None, removals: list[str] | None = None
) -> dict[str, Any]:
    from seqstan.spec import parse_assignment

    return dict.fromkeys(removals or []) | dict(map(parse_assignment, assignments or []))


def folder_for(out: Path | None, name: str) -> Path | NamedAfter:
    """Without --out, the same inputs find the same folder, and other inputs another."""
    return out or NamedAfter(Path("runs", name[:60]))


def show(result: Any, as_json: bool) -> None:
    """The result on standard output, and its warnings on standard error."""
    values = result.to_dict()
    print(json.dumps(values, indent=2, allow_nan=False) if as_json else result, flush=True)
    for warning in values.get("warnings", []):
        print(f"Warning: {warning}", file=sys.stderr)


def lists_of(flag: str, texts: list[str] | None, example: str) -> dict[str, list[str]]:
    lists: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, value = map(str.strip, text.partition("="))
        if not equals or name.endswith(("!", "<", ">")) or value.startswith("="):
            raise InputError(f"{flag} {text}: write it like {flag} {example}.")
        if value not in lists.setdefault(name, []):
            lists[name].append(value)
    return lists


def pairs_of(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    lists = lists_of(flag, texts, example)
    for name, (value, *others) in lists.items():
        if others:
            raise InputError(f"{flag}: {name} is given as '{value}' and '{others[0]}'. Keep one.")
    return {name: values[0] for name, values in lists.items()}
