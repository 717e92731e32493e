"""The result of one analysis of a running trial."""

import html
from functools import cached_property
from typing import TYPE_CHECKING, Any

from seqstan.report import figures
from seqstan.results.draws import Groups, KeptFits
from seqstan.results.keys import Keyed
from seqstan.results.records import AnalysisRecord

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Analysis(Keyed[AnalysisRecord]):
    """Each key that `analyze --json` prints is also an attribute."""

    def __init__(self, summary: AnalysisRecord, draws: Groups) -> None:
        super().__init__(summary)
        self._draws = draws

    @cached_property
    def draws(self) -> Any:
        """The posterior of the trial's data, as an ArviZ object."""
        return KeptFits([{}], lambda position: self._draws)[0]

    @property
    def decision_table(self) -> "pd.DataFrame":
        """A row for each rule that is on here. Its `criteria` are among the result's keys."""
        import pandas as pd

        from seqstan.report import interim

        rules = [
            {"arm": arm, "rule": name, **found[name]}
            for arm, found in interim.comparisons(self._summary).items()
            for name in ("success", "failure")
            if found[name]
        ]
        columns = ["rule", "on", "threshold", "probability", "probability_se", "met"]
        columns.insert(0 if interim.has_several(self._summary) else len(columns), "arm")
        return pd.DataFrame(rules, columns=columns)

    def plot_posterior(self) -> "Figure":
        """delta's posterior, with the part in H1 marked. With several arms, each one's interval."""
        from seqstan.report.interim import has_several

        if has_several(self._summary):
            return figures.posterior.plot_deltas(self._summary)
        delta = self._draws["posterior"]["delta"].ravel()
        return figures.posterior.plot_posterior(self._summary, delta)

    def __repr__(self) -> str:
        return f"<Analysis {self['analysis']} of {self['title']!r}: {self['decision']}>"

    def __str__(self) -> str:
        from seqstan.report.interim import as_text

        return as_text(self._summary)

    def _repr_html_(self) -> str:
        parts = [str(self), *(f"Warning: {warning}" for warning in self["warnings"])]
        text = html.escape("\n\n".join(parts))
        return f'<pre style="white-space: pre-wrap">{text}</pre>'
