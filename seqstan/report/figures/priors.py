"""The analysis priors' densities."""

import numpy as np
from matplotlib.figure import Figure

from seqstan.arrays import Array
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas
from seqstan.spec import Distribution, parse_distribution

MOST_PRIORS = 12
_LEVELS = np.linspace(0.002, 0.998, 150)
_LOG_AXIS_RATIO = 15  # of the top of the range to the median


def plot_priors(result: Reportable) -> Figure:
    priors = list(result["prior"]["distributions"].items())[:MOST_PRIORS]
    if not priors:
        raise NothingToDrawError("This model's priors are written in its Stan program.")
    columns = 2 if len(priors) in (2, 4) else 3
    figure, axes = canvas.panels(len(priors), columns, height=1.8)
    for panel, (name, text) in zip(axes, priors, strict=True):
        prior, y = parse_distribution(text), "Density"
        edges, logarithmic = _edges(prior)
        if all(part.family == "bernoulli" for part in prior.components):
            panel.bar([0, 1], np.diff(prior.cdf(np.array([-1, 0, 1]))), 0.4, color=canvas.BLUE)
            panel.set_xticks([0, 1])
            y = "Probability"
        else:
            steps = np.diff(np.log(edges) if logarithmic else edges)
            middles, density = (edges[1:] + edges[:-1]) / 2, np.diff(prior.cdf(edges)) / steps
            panel.plot(middles, density, color=canvas.BLUE)
            panel.fill_between(middles, density, color=canvas.BLUE, alpha=0.15, linewidth=0)
            panel.set_ylim(0, 1.15 * density.max())
            panel.locator_params(nbins=4)
        if logarithmic:
            panel.set_xscale("log")
            panel.minorticks_off()
            y = "Density of the log"
        canvas.label(panel, canvas.literal(name, 72 // columns, 2), "", y)
    return figure


def _edges(prior: Distribution) -> tuple[Array, bool]:
    """Points that resolve even a narrow component, and whether to space them by their logarithm."""
    quantiles = np.unique([part.quantile(_LEVELS) for part in prior.components])
    low, high = quantiles[0], quantiles[-1]
    if all(part.family == "beta" for part in prior.components):
        return _distinct(np.append(quantiles, np.linspace(0, 1, 150))), False
    if low >= 0 and high > _LOG_AXIS_RATIO * np.median(quantiles) and high > 1e-30:
        return np.geomspace(max(low, high * 1e-40), high, 300), True
    return _distinct(np.append(quantiles, np.linspace(low, high, 150))), False


def _distinct(points: Array) -> Array:
    """Differences over a tiny step would be rounding error, or a pole's endless height."""
    points = np.sort(points)
    return points[
        np.unique(((points - points[0]) / np.ptp(points) * 2000).round(), return_index=True)[1]
    ]
