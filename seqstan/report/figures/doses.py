"""The response against the dose: as a design's trials fit it, and as a real trial does."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.doses import no_effect
from seqstan.report.figures import canvas
from seqstan.report.formats import capitalised, exact

_MOST_SCENARIOS = 6
_NO_DOSES = "Only the dose_response model has a curve over doses."


def plot_design(result: Reportable, scenarios: Sequence[str] | str | None = None) -> Figure:
    about = result["model"]
    if not about["doses"]:
        raise NothingToDrawError(_NO_DOSES)
    doses = dict(sorted(zip(about["arms"], about["doses"], strict=True), key=lambda pair: pair[1]))
    control, *treated = doses
    none = no_effect(result)
    names = canvas.chosen_scenarios(result["scenarios"], scenarios, _MOST_SCENARIOS)
    figure, axes = canvas.panels(len(names), 3, height=2.6, sharey=True)
    entries: dict[str, Artist] = {}
    for place, (panel, name) in enumerate(zip(axes, names, strict=True)):
        arms = [result["scenarios"][name]["arms"][arm] for arm in treated]
        truth = [arm["delta"] for arm in arms]
        biases = [(arm["estimate"] or {}).get("bias") for arm in arms]
        (entries["True"],) = panel.plot(
            list(doses.values()),
            [none, *truth],
            "o",
            color=canvas.INK,
            markerfacecolor="white",
            zorder=3,
        )
        if None not in biases:
            fitted = [none, *(true + bias for true, bias in zip(truth, biases, strict=True))]
            (entries["Fitted, on average"],) = panel.plot(
                list(doses.values()), fitted, color=canvas.BLUE
            )
        if about["relevant"] is not None:
            entries["Relevant"] = panel.axhline(
                about["relevant"], color=canvas.ORANGE, linestyle="--"
            )
        _dose_axis(panel, list(doses.values()))
        canvas.label(
            panel,
            canvas.literal(name, 24),
            "Dose",
            "" if place % 3 else f"Effect against {control}",
        )
    canvas.legend(figure, entries)
    return figure


def plot_fitted(analysis: Mapping[str, Any]) -> Figure:
    if not (curve := analysis.get("curve")):
        raise NothingToDrawError(_NO_DOSES)
    figure, (panel,) = canvas.panels(1, 1, height=3.0)
    seen = [(curve["arm_doses"][k], v) for k, v in curve["observed"].items() if v is not None]
    entries: dict[str, Artist] = {
        "Posterior median": panel.plot(curve["doses"], curve["median"], color=canvas.BLUE)[0],
        "95% credible interval": panel.fill_between(
            curve["doses"], curve["lower"], curve["upper"], color=canvas.SKY, alpha=0.3, linewidth=0
        ),
        "Observed": panel.plot(*zip(*seen, strict=True), "o", color=canvas.INK)[0],
    }
    _dose_axis(panel, sorted(curve["arm_doses"].values()))
    canvas.label(panel, "", "Dose", capitalised(curve["of"]))
    canvas.legend(figure, entries)
    return figure


def _dose_axis(panel: Axes, doses: list[float]) -> None:
    """Doses that grow by factors would crowd near 0, so the axis is a log one above the lowest."""
    if doses[-1] > 2 * len(doses) * doses[1]:
        panel.set_xscale("symlog", linthresh=doses[1], linscale=0.45)
        panel.set_xlim(-0.15 * doses[1], 1.2 * doses[-1])
        panel.minorticks_off()
    panel.set_xticks(doses, list(map(exact, doses)))
