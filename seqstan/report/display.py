"""The ways to show a result. What each needs is imported late, so that printing stays quick."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

from seqstan.report import figures
from seqstan.report.base import Compared, Reportable, Swept

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _module(name: str) -> Any:
    return import_module(f"seqstan.report.{name}")


class Displayed:
    """A result's text, page and plots. A plot that it lacks raises InputError, which says why."""

    def to_html(self: Reportable) -> str:
        """The whole report, as one page that needs no other file."""
        return _module("html").as_page(_module("run_report").document(self))

    def to_docx(self: Reportable) -> bytes:
        """The same, as the content of a Word file."""
        return _module("word").as_word(_module("run_report").document(self))

    def _repr_html_(self: Reportable) -> str:
        return _module("html").as_fragment(_module("run_report").in_notebook(self))

    def plot_curves(self: Reportable) -> "Figure":
        """Stopping probabilities against n, with the anchors and any grid marked."""
        return figures.curves.plot_curves(self)

    def plot_thresholds(self: Reportable) -> "Figure":
        """Thresholds against n."""
        return figures.curves.plot_thresholds(self)

    def plot_boundaries(self: Reportable) -> "Figure":
        """Thresholds by analysis."""
        return figures.boundaries.plot_boundaries(self)

    def plot_example_trials(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """A few simulated trials against the boundaries, by default for up to three scenarios."""
        return figures.boundaries.plot_example_trials(self, scenarios)

    def plot_counts(self: Reportable) -> "Figure":
        """Decisions by the number of responses, for a binary outcome."""
        return figures.counts.plot_counts(self)

    def plot_sample_size(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """The distribution of the size at stopping, by default for up to six scenarios."""
        return figures.sample_size.plot_sample_size(self, scenarios)

    def plot_arms(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """Each arm's outcome and expected size, by default for up to six scenarios."""
        return figures.arms.plot_arms(self, scenarios)

    def plot_allocation(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """Each arm's share of the new patients, stage by stage."""
        return figures.arms.plot_allocation(self, scenarios)

    def plot_dose_response(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """Each dose's true and fitted effect, by default for up to six scenarios."""
        return figures.doses.plot_design(self, scenarios)

    def plot_trade_off(self: Reportable) -> "Figure":
        """After `search.minimise`: the least expected size against the largest size."""
        return figures.trade_off.plot_trade_off(self)

    def plot_drift(self: Reportable) -> "Figure":
        """The type I error and the power against the true control value, if the design borrows."""
        return figures.drift.plot_drift(self)

    def plot_trends(self: Reportable) -> "Figure":
        """The type I error against a trend over the stages, if controls are not all concurrent."""
        return figures.platform.plot_trends(self)

    def plot_timelines(self: Reportable, scenarios: Sequence[str] | None = None) -> "Figure":
        """When a platform's arms enrol in a few trials, by default for up to three scenarios."""
        return figures.platform.plot_timelines(self, scenarios)

    def plot_priors(self: Reportable) -> "Figure":
        """The analysis priors' densities."""
        return figures.priors.plot_priors(self)


class DisplayedSweep:
    def to_html(self: Swept) -> str:
        """The whole report, as one page that needs no other file."""
        return _module("html").as_page(_module("sweep_report").document(self))

    def to_docx(self: Swept) -> bytes:
        """The same, as the content of a Word file."""
        return _module("word").as_word(_module("sweep_report").document(self))

    def _repr_html_(self: Swept) -> str:
        return _module("html").as_fragment(_module("sweep_report").in_notebook(self))

    def plot_curves(
        self: Swept, scenarios: Sequence[str] | None = None, *, against: str | None = None
    ) -> "Figure":
        """Sizes and probabilities of success against a varied key, with a curve for the others.

        The defaults are up to three scenarios, and the numeric key with the most values.
        """
        return figures.sweeps.plot_sweep(self, scenarios, against)


class DisplayedRuns:
    def to_html(self: Compared) -> str:
        """The whole comparison, as one page that needs no other file."""
        return _module("html").as_page(_module("compared_report").document(self))

    def to_docx(self: Compared) -> bytes:
        """The same, as the content of a Word file."""
        return _module("word").as_word(_module("compared_report").document(self))

    def _repr_html_(self: Compared) -> str:
        return _module("html").as_fragment(_module("compared_report").in_notebook(self))

    def plot_sizes(self: Compared) -> "Figure":
        """The patients enrolled at each run's analyses."""
        return figures.sweeps.plot_sizes(self)

    def plot_scenarios(self: Compared, scenarios: Sequence[str] | None = None) -> "Figure":
        """Each run's success, expected size and duration, by default for up to six scenarios."""
        return figures.sweeps.plot_scenarios(self, scenarios)
