"""The result of one analysis of a running trial."""

import copy
import html
from functools import cached_property
from typing import TYPE_CHECKING, Any

from seqstan.store.draws import Groups, KeptFits

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Analysis:
    """Each key that `analyze --json` prints is also an attribute."""

    def __init__(self, summary: dict[str, Any], draws: Groups) -> None:
        self._summary, self._draws = summary, draws

    def to_dict(self) -> dict[str, Any]:
        """A copy of what `--json` prints."""
        return copy.deepcopy(self._summary)

    def __getitem__(self, key: str) -> Any:
        return self._summary[key]

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._summary:
            raise AttributeError(f"an analysis has no '{key}'")
        return self._summary[key]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._summary]

    @cached_property
    def draws(self) -> Any:
        """The posterior of the trial's data, as an ArviZ object."""
        return KeptFits([{}], lambda position: self._draws)[0]

    @property
    def decision_table(self) -> "pd.DataFrame":
        """A row for each rule that is on at this analysis."""
        import pandas as pd

        rules = [{"rule": name, **self[name]} for name in ("success", "failure") if self[name]]
        columns = ["rule", "on", "threshold", "probability", "probability_se", "met"]
        return pd.DataFrame(rules, columns=columns)

    def plot_posterior(self) -> "Figure":
        """delta's posterior, with the part in H1 marked."""
        from seqstan.report.figures.posterior import plot_posterior

        return plot_posterior(self._summary, self._draws["posterior"]["delta"].ravel())

    def __repr__(self) -> str:
        return f"<Analysis {self['analysis']} of {self['title']!r}: {self['decision']}>"

    def __str__(self) -> str:
        from seqstan.report.interim import as_text

        return as_text(self._summary)

    def _repr_html_(self) -> str:
        parts = [str(self), *(f"Warning: {warning}" for warning in self["warnings"])]
        text = html.escape("\n\n".join(parts))
        return f'<pre style="white-space: pre-wrap">{text}</pre>'
