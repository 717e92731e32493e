from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared
from seqstan.errors import InputError


def analyze(
    run: shared.RunPath,
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="One row per patient: CSV, xlsx or SAS xpt.")
    ],
    analysis: Annotated[
        int | None,
        typer.Option(
            "--analysis", metavar="K", help="Counted from 1. Default: by the data's size."
        ),
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option("--model", metavar="FILE", help="Your own model, as the design used it."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="NAME=HEADER", help="A column's header. Repeatable."),
    ] = None,
    arms: Annotated[
        list[str] | None,
        typer.Option("--arm", metavar="ARM=LABEL", help="An arm's label. Repeatable."),
    ] = None,
    decimal: Annotated[
        str | None, typer.Option("--decimal", metavar="MARK", help="point or comma.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option("--encoding", metavar="NAME", help="Such as cp1250.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FOLDER", help="Where to keep the result and its draws."),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="simulation.seed or simulation.engine."),
    ] = None,
    jobs: shared.Jobs = None,
    as_json: shared.AsJson = False,
) -> None:
    """Give a running trial's probabilities, and the decision under its design."""
    result = seqstan.analyze(
        run,
        data,
        shared.overrides_of(assignments),
        analysis=analysis,
        model=model,
        columns=_pairs("--column", columns, "outcome=RESP"),
        arms=_pairs("--arm", arms, "treatment=Drug"),
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
        out=out,
        jobs=jobs,
    )
    shared.show(result, as_json)


def _pairs(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or []:
        name, equals, value = map(str.strip, text.partition("="))
        if not equals:
            raise InputError(f"{flag} {text}: write it like {flag} {example}.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag}: {name} is given as '{pairs[name]}' and '{value}'. Keep one.")
    return pairs
