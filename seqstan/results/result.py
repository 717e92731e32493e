"""The result that users hold: its keys and tables, with the ways to show them."""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from seqstan.errors import InputError
from seqstan.report.display import Displayed
from seqstan.results.records import DesignRecord
from seqstan.results.tables import Findings
from seqstan.spec import Spec

if TYPE_CHECKING:
    import pandas as pd

    from seqstan.results.draws import KeptFits
    from seqstan.results.provenance import Manifest
    from seqstan.results.trial_frames import Piece
    from seqstan.simulation.base import Simulation


class LargeParts(Protocol):
    """What a stored result reads only when it is asked for."""

    def simulations(self) -> "list[Simulation]": ...

    def trials(self) -> "pd.DataFrame": ...

    def draws(self) -> "KeptFits": ...


class Result(Findings, Displayed):
    """A design or an evaluation. Each key of `result.json` but `trials` is also an attribute.

    `folder` is None for a result that was not stored. After `search.minimise`, `spec` is the
    ordinary one that was chosen.
    """

    def __init__(
        self,
        summary: DesignRecord,
        spec: Spec,
        stan_code: str,
        source: "list[Simulation] | LargeParts",
        manifest: "Manifest",
        folder: Path | None = None,
    ) -> None:
        super().__init__(summary)
        if spec.search.minimise and (optimum := summary["optimum"]):
            spec = spec.settled(optimum["keys"])
        self.spec, self.stan_code, self.folder = spec, stan_code, folder
        self._source, self.manifest = source, manifest

    @property
    def versions(self) -> dict[str, str]:
        """Of the software that made the result."""
        return dict(self.manifest.versions)

    @property
    def command(self) -> str:
        """The command line that reproduces the result."""
        from seqstan.results.provenance import command_of

        return command_of(self.manifest, self.folder)

    @property
    def spec_toml(self) -> str:
        """The spec as a run's folder keeps it, which is what `command` reads."""
        import tomli_w

        # Each list goes on one line. No string is touched: its line breaks are escaped.
        text = re.sub(r",\n *(?=\])|(?<=\[)\n +", "", tomli_w.dumps(self.manifest.step.spec))
        return re.sub(r",\n +", ", ", text)

    @cached_property
    def simulations(self) -> "list[Simulation]":
        if self._source == []:
            raise InputError("A sweep keeps its trials and draws only in a folder. Give it `out`.")
        return self._source if isinstance(self._source, list) else self._source.simulations()

    @cached_property
    def trials(self) -> "pd.DataFrame":
        """A row per scenario, sample size, trial and analysis. `result["trials"]` is a count."""
        if not isinstance(self._source, list):
            return self._source.trials()
        from seqstan.results.trial_frames import as_frame
        from seqstan.results.trials import trial_pieces

        return as_frame(trial_pieces(self.simulations, self._summary))

    @cached_property
    def draws(self) -> "KeptFits":
        """Stan's draws: `draws[i]` is an ArviZ object, and `draws.table` says what each fitted."""
        if not isinstance(self._source, list):
            return self._source.draws()
        from seqstan.results.trials import kept_fits

        return kept_fits(self.simulations, self.manifest.keep_all_draws)

    def without_trials(self) -> "Result":
        """A light copy, which has the result's keys and tables only."""
        return Result(self._summary, self.spec, self.stan_code, [], self.manifest, self.folder)

    def __str__(self) -> str:
        from seqstan.report.terminal import as_text

        return as_text(self)


def large_parts(result: Result) -> "tuple[list[Simulation] | LargeParts, Iterator[Piece]]":
    """Of a result that is in memory: where they come from, and its table of trials in pieces."""
    from seqstan.results.arm_trials import ArmParts
    from seqstan.results.trials import trial_pieces

    if isinstance(source := result._source, ArmParts):
        return source, source.pieces()
    return source, trial_pieces(result.simulations, result._summary)
