from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared
from seqstan.errors import InputError


def prior(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            help="binomial, normal, negative_binomial, piecewise_exponential or weibull.",
        ),
    ],
    studies: Annotated[
        Path, typer.Argument(metavar="STUDIES", help="A table with a row per earlier control arm.")
    ],
    mean: Annotated[
        str | None,
        typer.Option("--mean", metavar="PRIOR", help="On the common log odds, mean or log rate."),
    ] = None,
    between: Annotated[
        str | None,
        typer.Option("--between", metavar="PRIOR", help="On the sd between studies. Cut at 0."),
    ] = None,
    robust: Annotated[
        float, typer.Option("--robust", metavar="WEIGHT", help="Of the vague component.")
    ] = 0.2,
    components: Annotated[
        int | None,
        typer.Option("--components", metavar="K", help="Default: the fewest that fit."),
    ] = None,
    interval: Annotated[
        int | None,
        typer.Option("--interval", metavar="K", help="Which of a piecewise hazard's, from 1."),
    ] = None,
    spec: Annotated[
        Path | None,
        typer.Option("--spec", metavar="SPEC", help="Copy it to --out, with the prior in it."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FOLDER", help="Keep the result, draws and forest plot."),
    ] = None,
    columns: shared.ColumnHeaders = None,
    where: shared.Where = None,
    rows_are_controls: Annotated[
        bool, typer.Option("--rows-are-controls", help="No column of labels tells arms apart.")
    ] = False,
    sd: Annotated[
        float | None,
        typer.Option("--sd", metavar="NUMBER", help="One known sd, in place of the column."),
    ] = None,
    decimal: shared.DecimalMark = None,
    sheet: shared.Sheet = None,
    encoding: shared.Encoding = None,
    seed: Annotated[int, typer.Option("--seed", metavar="N", help="For Stan.")] = 1,
    engine: shared.Engine = None,
    as_json: shared.AsJson = False,
) -> None:
    """Derive a prior for the control arm from earlier studies."""
    if spec and not out:
        raise InputError("--spec needs --out, the folder that its copy goes to.")
    result = seqstan.prior(
        model,
        studies,
        mean=mean,
        between=between,
        robust=robust,
        components=components,
        interval=interval,
        spec=spec,
        columns=shared.pairs_of("--column", columns, "patients=N"),
        where=shared.lists_of("--where", where, "arm=placebo"),
        rows_are_controls=rows_are_controls,
        sd=sd,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
        seed=seed,
        engine=engine,
        out=out,
    )
    shared.show(result, as_json)
