"""The result that users hold: its keys and tables, with the ways to show them."""

import re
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
    from seqstan.simulation.base import Simulation


class LargeParts(Protocol):
    """The parts of a result that are made or read only when they are asked for."""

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
        source: LargeParts | None,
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
        """The versions of the software that made the result."""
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

    @property
    def _large_parts(self) -> LargeParts:
        if self._source is None:
            raise InputError("A sweep keeps its trials and draws only in a folder. Give it `out`.")
        return self._source

    @cached_property
    def simulations(self) -> "list[Simulation]":
        return self._large_parts.simulations()

    @cached_property
    def trials(self) -> "pd.DataFrame":
        """A row per scenario, sample size, trial and analysis. `result["trials"]` is a count."""
        return self._large_parts.trials()

    @cached_property
    def draws(self) -> "KeptFits":
        """Stan's draws: `draws[i]` is an ArviZ object, and `draws.table` says what each fitted."""
        return self._large_parts.draws()

    def without_trials(self) -> "Result":
        """A light copy, which has the result's keys and tables only."""
        return Result(self._summary, self.spec, self.stan_code, None, self.manifest, self.folder)

    def __str__(self) -> str:
        from seqstan.report.terminal import as_text

        return as_text(self)
