"""The ways to show a result. Each imports what it needs, so that printing stays quick."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from seqstan.report.base import Reportable, Swept

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Displayed:
    """A plot that the result does not have raises InputError, which says why."""

    def to_html(self: Reportable) -> str:
        """The whole report, as one page that needs no other file."""
        from seqstan.report.html import render_report

        return render_report(self)

    def _repr_html_(self: Reportable) -> str:
        from seqstan.report.html import render_for_notebook

        return render_for_notebook(self)

    def plot_curves(self: Reportable) -> "Figure":
        """Stopping probabilities against n, with the anchors and any grid marked."""
        from seqstan.report.figures.curves import plot_curves

        return plot_curves(self)

    def plot_thresholds(self: Reportable) -> "Figure":
        """Thresholds against n."""
        from seqstan.report.figures.curves import plot_thresholds

        return plot_thresholds(self)

    def plot_boundaries(self: Reportable) -> "Figure":
        """Thresholds by analysis."""
        from seqstan.report.figures.boundaries import plot_boundaries

        return plot_boundaries(self)

    def plot_example_trials(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """A few simulated trials against the boundaries, by default for up to three scenarios."""
        from seqstan.report.figures.boundaries import plot_example_trials

        return plot_example_trials(self, scenarios)

    def plot_counts(self: Reportable) -> "Figure":
        """Decisions by the number of responses, for a binary outcome."""
        from seqstan.report.figures.counts import plot_counts

        return plot_counts(self)

    def plot_sample_size(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """The distribution of the size at stopping, by default for up to six scenarios."""
        from seqstan.report.figures.sample_size import plot_sample_size

        return plot_sample_size(self, scenarios)

    def plot_arms(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """Each arm's outcome and expected size, by default for up to six scenarios."""
        from seqstan.report.figures.arms import plot_arms

        return plot_arms(self, scenarios)

    def plot_allocation(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """Each arm's share of the new patients, stage by stage."""
        from seqstan.report.figures.arms import plot_allocation

        return plot_allocation(self, scenarios)

    def plot_trade_off(self: Reportable) -> "Figure":
        """After `search.minimise`: the least expected size against the largest size."""
        from seqstan.report.figures.trade_off import plot_trade_off

        return plot_trade_off(self)

    def plot_drift(self: Reportable) -> "Figure":
        """The type I error and the power against the true control value, if the design borrows."""
        from seqstan.report.figures.drift import plot_drift

        return plot_drift(self)

    def plot_priors(self: Reportable) -> "Figure":
        """The analysis priors' densities."""
        from seqstan.report.figures.priors import plot_priors

        return plot_priors(self)


class DisplayedSweep:
    def to_html(self: Swept) -> str:
        """The whole report, as one page that needs no other file."""
        from seqstan.report.html import render_sweep_report

        return render_sweep_report(self)

    def _repr_html_(self: Swept) -> str:
        from seqstan.report.html import render_sweep_for_notebook

        return render_sweep_for_notebook(self)

    def plot_curves(
        self: Swept, scenarios: Sequence[str] | None = None, *, against: str | None = None
    ) -> "Figure":
        """Sizes and probabilities of success against a varied key, with a curve for the others.

        The defaults are up to three scenarios, and the numeric key with the most values.
        """
        from seqstan.report.figures.sweeps import plot_sweep

        return plot_sweep(self, scenarios, against)
