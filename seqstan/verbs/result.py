"""The result that users hold: its keys and tables, with the ways to show them."""

from typing import TYPE_CHECKING, Any

from seqstan.result.findings import Findings
from seqstan.spec import Spec

if TYPE_CHECKING:
    from seqstan.simulation.outcome import Simulation


class Result(Findings):
    """A design or an evaluation. Each key of `result.json` is also an attribute."""

    def __init__(
        self, summary: dict[str, Any], spec: Spec, stan_code: str, simulations: "list[Simulation]"
    ) -> None:
        super().__init__(summary)
        self.spec, self.stan_code, self.simulations = spec, stan_code, simulations

    def __str__(self) -> str:
        from seqstan.report.terminal import as_text

        return as_text(self)
