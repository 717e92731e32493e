"""The commands, in order of use."""

from typing import Annotated

import typer

import seqstan
from seqstan.cli.analyze import analyze
from seqstan.cli.check import check
from seqstan.cli.compare import compare
from seqstan.cli.design import design
from seqstan.cli.evaluate import evaluate
from seqstan.cli.init import init
from seqstan.cli.prior import prior
from seqstan.cli.recalibrate import recalibrate
from seqstan.cli.report import report
from seqstan.cli.sweep import sweep

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"seqstan {seqstan.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Design Bayesian group sequential trials with any Stan model."""


app.command()(init)
app.command()(prior)
app.command()(check)
app.command()(design)
app.command()(evaluate)
app.command()(recalibrate)
app.command()(sweep)
app.command()(compare)
app.command()(report)
app.command()(analyze)
