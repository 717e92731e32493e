from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared
from seqstan.errors import InputError


def analyze(
    run: shared.RunPath,
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA",
            help="The patients: CSV, xlsx, SAS, Stata, SPSS, Parquet or Dataset-JSON.",
        ),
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
    drop_other_arms: Annotated[
        bool, typer.Option("--drop-other-arms", help="Leave out the rows of any other arm.")
    ] = False,
    where: Annotated[
        list[str] | None,
        typer.Option("--where", metavar="HEADER=VALUE", help="Read only such rows. Repeatable."),
    ] = None,
    patient: Annotated[
        list[str] | None,
        typer.Option("--patient", metavar="HEADER", help="What identifies a patient. Repeatable."),
    ] = None,
    rows_are_patients: Annotated[
        bool,
        typer.Option("--rows-are-patients", help="Rows that look alike are different patients."),
    ] = False,
    censored: Annotated[
        str | None,
        typer.Option("--censored", metavar="HEADER", help="A column that has 0 for an event."),
    ] = None,
    yes: Annotated[
        list[str] | None,
        typer.Option("--yes", metavar="NAME=VALUE", help="A value that counts as 1. Repeatable."),
    ] = None,
    blank: Annotated[
        list[str] | None,
        typer.Option("--blank", metavar="NAME=MEANING", help="no or pending. Repeatable."),
    ] = None,
    start_date: Annotated[
        str | None,
        typer.Option("--start-date", metavar="HEADER", help="The date from which time runs."),
    ] = None,
    end_date: Annotated[
        str | None,
        typer.Option("--end-date", metavar="HEADER", help="The date of the event or of censoring."),
    ] = None,
    count_first_day: Annotated[
        bool, typer.Option("--count-first-day", help="Add 1 to the days between those dates.")
    ] = False,
    date_order: Annotated[
        str | None, typer.Option("--date-order", metavar="ORDER", help="dmy or mdy.")
    ] = None,
    days_to: Annotated[
        str | None,
        typer.Option("--days-to", metavar="UNIT", help="Turn days into weeks, months or years."),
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
        drop_other_arms=drop_other_arms,
        where=_lists("--where", where, "PARAMCD=OS"),
        patient=patient,
        rows_are_patients=rows_are_patients,
        censored=censored,
        yes=_lists("--yes", yes, "outcome=CR"),
        blank=_pairs("--blank", blank, "outcome=no"),
        start_date=start_date,
        end_date=end_date,
        count_first_day=count_first_day,
        date_order=date_order,
        days_to=days_to,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
        out=out,
        jobs=jobs,
    )
    shared.show(result, as_json)


def _lists(flag: str, texts: list[str] | None, example: str) -> dict[str, list[str]]:
    lists: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, value = map(str.strip, text.partition("="))
        if not equals or name.endswith(("!", "<", ">")) or value.startswith("="):
            raise InputError(f"{flag} {text}: write it like {flag} {example}.")
        if value not in lists.setdefault(name, []):
            lists[name].append(value)
    return lists


def _pairs(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    lists = _lists(flag, texts, example)
    for name, (value, *others) in lists.items():
        if others:
            raise InputError(f"{flag}: {name} is given as '{value}' and '{others[0]}'. Keep one.")
    return {name: values[0] for name, values in lists.items()}
