"""The result of one analysis of a running trial."""

import html
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.report import figures
from seqstan.results.draws import Groups, KeptFits
from seqstan.results.keys import Keyed
from seqstan.results.records import AnalysisRecord

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from seqstan.report.document import Document


class Analysis(Keyed[AnalysisRecord]):
    """Each key that `analyze --json` prints is also an attribute.

    `patients` are the data by column, and `pooled` is all that an open report may show.
    """

    def __init__(
        self,
        summary: AnalysisRecord,
        draws: Groups,
        patients: Mapping[str, Array],
        pooled: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(summary)
        self._draws, self._patients, self._pooled = draws, patients, pooled

    @cached_property
    def draws(self) -> Any:
        """The posterior of the trial's data, as an ArviZ object."""
        return KeptFits([{}], lambda position: self._draws)[0]

    @property
    def decision_table(self) -> "pd.DataFrame":
        """A row for each rule that is on here. Its `criteria` are among the result's keys."""
        import pandas as pd

        from seqstan.report import wording

        rules = [
            {"arm": arm, "rule": name, **found[name]}
            for arm, found in wording.comparisons(self._summary).items()
            for name in ("success", "failure")
            if found[name]
        ]
        columns = ["rule", "on", "threshold", "probability", "probability_se", "met"]
        columns.insert(0 if wording.has_several(self._summary) else len(columns), "arm")
        return pd.DataFrame(rules, columns=columns)

    def plot_posterior(self) -> "Figure":
        """delta's posterior, with the part in H1 marked. With several arms, each one's interval."""
        from seqstan.report.wording import has_several

        if has_several(self._summary):
            return figures.posterior.plot_deltas(self._summary)
        delta = self._draws["posterior"]["delta"].ravel()
        return figures.posterior.plot_posterior(self._summary, delta)

    def plot_dose_response(self) -> "Figure":
        """The fitted curve with its interval, and each arm's observed response."""
        return figures.doses.plot_fitted(self._summary)

    def plot_path(self) -> "Figure":
        """For a trial with a record: its probabilities at each analysis, against the thresholds."""
        return figures.monitoring.plot_path(self._summary)

    def plot_survival(self) -> "Figure":
        """Each arm's Kaplan-Meier curve, for a time to an event."""
        return figures.monitoring.plot_survival(list(self["arms"]), self._patients)

    def to_html(self, *, open_session: bool = False) -> str:
        """The committee's closed report, or the one for its `open_session`, as one page."""
        from seqstan.report.html import as_page

        return as_page(self._report(open_session))

    def to_docx(self, *, open_session: bool = False) -> bytes:
        """The same, as the content of a Word file."""
        from seqstan.report.word import as_word

        return as_word(self._report(open_session))

    def _report(self, open_session: bool) -> "Document":
        from seqstan.report import committee

        if self._pooled is None:
            raise InputError("Only a trial's record has reports. Analyse it with trial=FOLDER.")
        if open_session:
            return committee.open_report(self._pooled)
        return committee.closed_report(self)

    def __repr__(self) -> str:
        return f"<Analysis {self['analysis']} of {self['title']!r}: {self['decision']}>"

    def __str__(self) -> str:
        from seqstan.report.interim import as_text

        return as_text(self._summary)

    def _repr_html_(self) -> str:
        parts = [str(self), *(f"Warning: {warning}" for warning in self["warnings"])]
        text = html.escape("\n\n".join(parts))
        return f'<pre style="white-space: pre-wrap">{text}</pre>'
