"""A sweep's sizes and probabilities against one of the keys that it varies."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from seqstan.errors import InputError, suggest
from seqstan.report import facts, sweeps
from seqstan.report.base import Case, NothingToDrawError, Reportable, Swept
from seqstan.report.figures import canvas
from seqstan.report.formats import Z_95, capitalised, interval, overall, shown

MOST_SCENARIOS = 3
MOST_CURVES = 8
_MOST_TICKS = 6
_MARKERS = "os^DvPX*"
_ABSENT = (np.nan,) * 3

Point = tuple[float, float, float]  # an estimate, and the ends of its 95% interval


@dataclass(frozen=True)
class _Measure:
    title: str
    unit: str
    of: Callable[[Reportable], Point]


def plot_sweep(
    sweep: Swept, scenarios: Sequence[str] | str | None = None, against: str | None = None
) -> Figure:
    if not sweeps.results(sweep):
        raise NothingToDrawError("No combination of this sweep has a result.")
    key = _horizontal_key(sweep, against)
    values = _values(sweep, key)
    numeric = _numeric(values)
    values = sorted(values) if numeric else values
    places = np.array(values if numeric else range(len(values)), dtype=float)
    curves = _curves(sweep, key)
    drawn = list(curves.items())[:MOST_CURVES]
    measures = _measures(sweep, scenarios)
    figure, axes = canvas.panels(len(measures), 2, height=2.3 if numeric else 2.6)
    entries: dict[str, Artist] = {}
    for number, (words, cases) in enumerate(drawn):
        style = canvas.series(number)
        style.update(marker=_MARKERS[number], markersize=4.5)
        x = places
        if not numeric:  # categories have no order for a line to follow
            style["linestyle"] = ""
            x = places + 0.5 * (number - (len(drawn) - 1) / 2) / len(drawn)
        by_value = {_identity(case.values[key]): case.result for case in cases}
        results = [by_value.get(_identity(value)) for value in values]
        for panel, measure in zip(axes, measures, strict=True):
            y, low, high = np.array([measure.of(r) if r else _ABSENT for r in results], float).T
            panel.plot(x, y, **style)
            panel.vlines(x, low, high, color=style["color"], linewidth=1)
        entries[canvas.distinct(canvas.literal(words, 44), entries)] = Line2D([], [], **style)
    for place, (panel, measure) in enumerate(zip(axes, measures, strict=True)):
        x_label = canvas.literal(key, 44, 2) if place >= len(axes) - 2 else ""
        canvas.label(panel, measure.title, x_label, measure.unit)
        _ticks(panel, places, values, numeric)
    if len(curves) > len(drawn):
        entries[f"{len(curves) - len(drawn):,} more are not drawn"] = Line2D([], [], linestyle="")
    if len(sweep.varied) > 1:
        canvas.legend(figure, entries, columns=2)
    return figure


def _identity(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _values(sweep: Swept, key: str) -> list[Any]:
    """A key's values that have a result. One that always failed might stretch the axis absurdly."""
    found = (case.values[key] for case in sweep.combinations if case.result)
    return list({_identity(value): value for value in found}.values())


def _numeric(values: list[Any]) -> bool:
    return all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)


def _horizontal_key(sweep: Swept, against: str | None) -> str:
    def merit(key: str) -> tuple[bool, int]:
        values = _values(sweep, key)
        return _numeric(values) and len(values) > 1, len(values)

    if against is None:
        return max(sweep.varied, key=merit)
    if against not in sweep.varied:
        raise InputError(
            f"The sweep does not vary {against}. {suggest(str(against), sweep.varied)}"
        )
    return against


def _curves(sweep: Swept, key: str) -> dict[str, list[Case]]:
    curves: dict[str, list[Case]] = {}
    for case in sweep.combinations:
        if case.result:
            others = (f"{k} = {shown(value)}" for k, value in case.values.items() if k != key)
            curves.setdefault(", ".join(others), []).append(case)
    return curves


def _measures(sweep: Swept, scenarios: Sequence[str] | str | None) -> list[_Measure]:
    results, measures = sweeps.results(sweep), []
    designs = {(result["n"], result["sizes"][-1]["total"]) for result in results}
    if len(designs) > 1 or any(result["search"] for result in results):
        unit = " or ".join(dict.fromkeys(result["count"] for result in results)).capitalize()
        measures += [_Measure("n", unit, _n), _Measure("Maximum enrolment", "Patients", _maximum)]
    # One panel shows one quantity, so a single binding rule has every rule obeyed.
    binding = {result["failure"]["binding"] for result in results if facts.can_fail_early(result)}
    error = capitalised(" or ".join(dict.fromkeys(map(facts.error_name, results))))
    for name in canvas.chosen_scenarios(sweeps.scenario_names(sweep), scenarios, MOST_SCENARIOS):
        ignored = name == "null" and binding == {False}
        words = canvas.literal(name, 34, 1)
        under = "under" + (" " if len(words) < 14 else "\n") + words
        title = {"null": error, "alternative": "Power"}.get(name, f"Success {under}")
        title += ", failure rule ignored" if ignored else ""
        measures += [
            _Measure(title, "Probability", partial(_probability, name, ignored)),
            _Measure(f"Expected enrolment {under}", "Patients", partial(_expected, name)),
        ]
    return measures


def _n(result: Reportable) -> Point:
    low, high = result["n_interval"] or (np.nan, np.nan)
    return result["n"], low, high


def _maximum(result: Reportable) -> Point:
    return result["sizes"][-1]["total"], np.nan, np.nan


def _probability(name: str, ignored: bool, result: Reportable) -> Point:
    keys = {
        "null": facts.error_key(result, ignored=ignored),
        "alternative": facts.power_key(result),
    }
    scenario, key = result["scenarios"].get(name), keys.get(name, "success")
    if scenario is None or scenario[key] is None:
        return _ABSENT
    value, error = overall(scenario, key)
    return value, *interval(value, error, result["trials"])


def _expected(name: str, result: Reportable) -> Point:
    if (scenario := result["scenarios"].get(name)) is None:
        return _ABSENT
    mean, reach = scenario["expected_n"], Z_95 * scenario["expected_n_se"]
    return mean, mean - reach, mean + reach


def _ticks(panel: Axes, places: np.ndarray, values: list[Any], numeric: bool) -> None:
    panel.ticklabel_format(useOffset=False)
    panel.grid(axis="y", color=canvas.GREY, linewidth=0.5)
    if not numeric:
        step = -(-len(values) // _MOST_TICKS)
        width = 40 // len(values[::step])
        labels = [canvas.literal(shown(value), width, 4) for value in values[::step]]
        panel.set_xticks(places[::step], labels)
        panel.set_xlim(-0.5, len(values) - 0.5)
    elif len(values) <= _MOST_TICKS and (np.diff(places) >= np.ptp(places) / 7).all():
        panel.set_xticks(places, [f"{value:g}" for value in values])
