"""The trade between a design's largest size and its expected one."""

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from seqstan.report import optimum
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas


def plot_trade_off(result: Reportable) -> Figure:
    if not (found := result["optimum"]):
        raise NothingToDrawError("Only a design with search.minimise has this figure.")
    figure, (panel,) = canvas.panels(1, 1, height=3)
    entries: dict[str, Artist] = {}
    curve = [(each["last_size"], each["mean_expected"]) for each in found["trade_off"]]
    if curve:
        (entries["The best at each last size"],) = panel.plot(
            *zip(*curve, strict=True), ".-", color=canvas.BLUE
        )
    for (name, point), marker in zip(optimum.designs(result).items(), "o^s", strict=False):
        (entries[name],) = panel.plot(*point, marker, color=canvas.INK, markerfacecolor="white")
    if found["inflation"]:
        limit = found["inflation"] * found["one_analysis_size"]
        entries["Limit"] = panel.axvline(limit, color=canvas.INK, linestyle=":", linewidth=0.8)
    canvas.label(
        panel, "", f"{result['count'].capitalize()} at the last analysis", optimum.measure(found)
    )
    canvas.legend(figure, entries)
    return figure
