from pathlib import Path
from typing import Annotated

import typer

import seqstan
from seqstan.cli import shared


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
    trial: Annotated[
        Path | None,
        typer.Option(
            "--trial", metavar="FOLDER", help="Keep the trial's record and reports there."
        ),
    ] = None,
    planned_thresholds: Annotated[
        bool,
        typer.Option("--planned-thresholds", help="Never recalculate this trial's thresholds."),
    ] = False,
    extra: Annotated[
        bool, typer.Option("--extra", help="This is an interim analysis that the design lacks.")
    ] = False,
    overrun: Annotated[
        bool, typer.Option("--overrun", help="These data came in after the trial had stopped.")
    ] = False,
    kept: Annotated[
        list[str] | None,
        typer.Option("--kept", metavar="ARM", help="An arm kept despite futility. Repeatable."),
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option("--model", metavar="FILE", help="Your own model, as the design used it."),
    ] = None,
    dropped: Annotated[
        list[str] | None,
        typer.Option("--dropped", metavar="ARM", help="An arm dropped earlier. Repeatable."),
    ] = None,
    succeeded: Annotated[
        list[str] | None,
        typer.Option("--succeeded", metavar="ARM", help="One that succeeded earlier. Repeatable."),
    ] = None,
    columns: shared.ColumnHeaders = None,
    arms: Annotated[
        list[str] | None,
        typer.Option("--arm", metavar="ARM=LABEL", help="An arm's label. Repeatable."),
    ] = None,
    visits: Annotated[
        list[str] | None,
        typer.Option("--visit", metavar="TIME=LABEL", help="A visit's label. Repeatable."),
    ] = None,
    drop_other_arms: Annotated[
        bool, typer.Option("--drop-other-arms", help="Leave out the rows of any other arm.")
    ] = False,
    where: shared.Where = None,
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
    decimal: shared.DecimalMark = None,
    sheet: shared.Sheet = None,
    encoding: shared.Encoding = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FOLDER", help="Where to keep the result and its draws."),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="simulation.seed or simulation.engine."),
    ] = None,
    engine: shared.Engine = None,
    jobs: shared.Jobs = None,
    as_json: shared.AsJson = False,
) -> None:
    """Give a running trial's probabilities, and the decision under its design."""
    result = seqstan.analyze(
        run,
        data,
        shared.overrides_of(assignments),
        analysis=analysis,
        trial=trial,
        planned_thresholds=planned_thresholds,
        extra=extra,
        overrun=overrun,
        kept=kept,
        model=model,
        dropped=dropped,
        succeeded=succeeded,
        columns=shared.pairs_of("--column", columns, "outcome=RESP"),
        arms=shared.pairs_of("--arm", arms, "treatment=Drug"),
        visits=shared.pairs_of("--visit", visits, "4=V2"),
        drop_other_arms=drop_other_arms,
        where=shared.lists_of("--where", where, "PARAMCD=OS"),
        patient=patient,
        rows_are_patients=rows_are_patients,
        censored=censored,
        yes=shared.lists_of("--yes", yes, "outcome=CR"),
        blank=shared.pairs_of("--blank", blank, "outcome=no"),
        start_date=start_date,
        end_date=end_date,
        count_first_day=count_first_day,
        date_order=date_order,
        days_to=days_to,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
        out=out,
        engine=engine,
        jobs=jobs,
    )
    shared.show(result, as_json)
