"""A result as text."""

import io
from collections.abc import Iterable

from rich import box
from rich import table as rich_table
from rich.console import Console
from rich.text import Text

from seqstan.report import (
    allocation,
    baskets,
    compared,
    computation,
    doses,
    drift,
    facts,
    further,
    optimum,
    pending,
    rule_tables,
    sentences,
    subgroups,
    sweeps,
    tables,
    trends,
)
from seqstan.report.base import Compared, Reportable, Swept, TextTable
from seqstan.report.formats import counted, printable

WIDTH = 100
_RULED_HEADING = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)

Block = TextTable | list[str] | None


def as_text(result: Reportable) -> str:
    obeyed = (
        f", with the {facts.futility_rule(result)} obeyed" if facts.can_fail_early(result) else ""
    )
    return lay_out(
        [
            [sentences.title(result), sentences.model(result)],
            [sentences.sample_size(result), sentences.confirmation(result)],
            rule_tables.decisions(result, at_least=">="),
            rule_tables.counts(result),
            rule_tables.estimates(result),
            [sentences.two_arm_counts(result)],
            optimum.choice(result),
            optimum.comparison(result),
            sentences.error_rates(result),
            [f"Cumulative {tables.stopping_words(result)} (standard error){obeyed}"],
            *(tables.stopping(result, name, intervals=False) for name in result["scenarios"]),
            tables.arms(result),
            subgroups.claims(result),
            doses.selections(result),
            baskets.table(result),
            allocation.table(result),
            pending.reversals(result),
            drift.table(result),
            trends.table(result),
            tables.sizes(result),
            [sentences.one_analysis(result)],
            tables.calendar(result),
            tables.timing(result),
            tables.estimates(result),
            further.true_successes(result),
            [sentences.prior(result), computation.fits(result), computation.audit(result)],
            [warnings_notice(result["warnings"])],
        ]
    )


def sweep_as_text(sweep: Swept) -> str:
    return lay_out(
        [
            [sweeps.title(sweep), sweeps.purpose(sweep)],
            sweeps.designs(sweep),
            *sweeps.characteristics(sweep),
            [warnings_notice(sweep.warnings)],
        ]
    )


def compared_as_text(runs: Compared) -> str:
    return lay_out(
        [[compared.title(runs)], *compared.every_table(runs), [warnings_notice(runs.warnings)]]
    )


def warnings_notice(warnings: list[str]) -> str:
    """The command line prints the warnings themselves, so they are not repeated here."""
    if not warnings:
        return ""
    return (
        f"{counted(len(warnings), 'WARNING').upper()} to read before use: on standard error, or in "
        "Python in result.warnings."
    )


def lay_out(blocks: Iterable[Block]) -> str:
    """Tables and groups of sentences, with a blank line between them. Empty ones are left out."""
    return "\n\n".join(filter(None, (_render(block) for block in blocks if block)))


def _render(block: TextTable | list[str]) -> str:
    parts: list[Text | rich_table.Table]
    if isinstance(block, TextTable):
        parts = [_text(block.title), _grid(block), _text(" ".join(block.notes))]
    else:
        parts = list(map(_text, block))
    stream = io.StringIO()
    console = Console(
        file=stream,
        width=WIDTH,
        height=25,
        color_system=None,
        force_terminal=False,
        force_jupyter=False,
        legacy_windows=False,
    )
    for part in filter(None, parts):
        console.print(part)
    return "\n".join(line.rstrip() for line in stream.getvalue().splitlines())


def _text(words: str) -> Text:
    return Text(printable(words), overflow="fold")


def _grid(table: TextTable) -> rich_table.Table:
    grid = rich_table.Table(
        box=_RULED_HEADING, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for heading in table.columns:
        grid.add_column(
            _text(heading), justify="left" if heading in table.words else "right", overflow="fold"
        )
    for row in table.rows:
        grid.add_row(*map(_text, row))
    return grid
