"""Numbers and users' words as text."""

import json
import math
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from statistics import NormalDist
from typing import Any

ABSENT = "-"
NOT_KNOWN = "not known"
Z_95 = 1.96
_FALSE_ALARM = NormalDist().cdf(-3)


def exact(value: float) -> str:
    """Every digit that is stored. Thresholds and bounds go into protocols, so are never rounded."""
    return format(Decimal(repr(value)).normalize(), "f")


def figures(value: float | None, digits: int = 4) -> str:
    if value is None:
        return ABSENT
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def decimals_of(largest: float, digits: int) -> int:
    """The decimals that give a column's largest number so many significant figures."""
    return max(digits - 1 - math.floor(math.log10(abs(largest) or 1)), 0)


def size(value: float) -> str:
    """A whole number as it is, and an expected one to a tenth."""
    return f"{value:,.0f}" if value == round(value) else f"{value:,.1f}"


def decimals_for(errors: Iterable[float]) -> int:
    """For a probability that meets a threshold: four, or up to six to reach the least error."""
    least = min((error for error in errors if error), default=1.0)
    return min(max(4, -math.floor(math.log10(least))), 6)


def stable_decimals(error: float | None, least: int = 2, most: int = 6) -> int:
    """The decimals that reach a standard error's first figure. Later ones change with the seed."""
    if not error:
        return min(4, most)
    return min(max(-math.floor(math.log10(float(f"{error:.0e}"))), least), most)


def with_error(value: float, error: float, decimals: int | None = None, label: str = "") -> str:
    decimals = decimals or stable_decimals(error)
    return f"{value:.{decimals}f} ({label}{error:.{decimals}f})"


def stable(value: float, error: float | None, least: int = 2, most: int = 6) -> str:
    """A simulated figure to its stable digits, without its error."""
    return f"{value:,.{stable_decimals(error, least, most)}f}"


def mean(record: Mapping[str, Any], key: str, most: int = 1) -> str:
    """A record's expected size or time to its stable digits, with at `most` so many decimals."""
    error = record.get(f"{key}_se")
    return stable(record[key], error, 0, most if error else 1)


def mean_with_error(record: Mapping[str, Any], key: str) -> str:
    error = record[f"{key}_se"]
    shown = ABSENT if error is None else stable(error, error, 0, 3 if error else 1)
    return f"{mean(record, key, 3)} ({shown})"


def overall(record: Mapping[str, Any], key: str) -> tuple[float, float]:
    """A probability and its standard error. Of a cumulative one, those at the last analysis."""
    value, error = record[key], record[f"{key}_se"]
    return (value[-1], error[-1]) if isinstance(value, list) else (value, error)


def chance(record: Mapping[str, Any], key: str) -> str:
    """A record's overall probability as a table's cell, with its standard error in brackets."""
    return ABSENT if record[key] is None else with_error(*overall(record, key))


def stated(record: Mapping[str, Any], key: str) -> str:
    """The same for a sentence."""
    return with_error(*overall(record, key), label="SE ")


def interval(value: float, error: float, trials: int) -> tuple[float, float]:
    """Wilson's 95% interval, for the number of trials that would have this standard error.

    Unlike value ± 1.96 error, it has a width when none or all of the trials stop.
    """
    count = value * (1 - value) / error**2 if error and 0 < value < 1 else trials
    pull = Z_95**2 / count
    centre = (value + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * value * (1 - value) + pull**2 / 4) / (1 + pull)
    return max(centre - reach, 0.0), min(centre + reach, 1.0)


def exceeds(limit: float, value: float, error: float, among: int = 1) -> bool:
    """Whether a simulated value is above the limit by more than Monte Carlo error explains.

    The margin is three standard errors, widened by Bonferroni's rule if `among` values are tested.
    """
    return value - limit > -NormalDist().inv_cdf(_FALSE_ALARM / among) * error


def region(bounds: Mapping[str, Any], delta: str = "delta") -> str:
    """Bounds as an inequality, with that word for `delta`."""
    lower, upper, estimand = bounds["lower"], bounds["upper"], bounds.get("estimand", "delta")
    estimand = delta if estimand == "delta" else estimand
    if upper is None:
        assert lower is not None
        return f"{estimand} > {exact(lower)}"
    return ("" if lower is None else f"{exact(lower)} < ") + f"{estimand} < {exact(upper)}"


def mean_region(bounds: Mapping[str, Any], delta: str = "delta") -> str:
    """The same for bounds on the posterior mean."""
    estimand = delta if bounds["estimand"] == "delta" else bounds["estimand"]
    return region({**bounds, "estimand": f"mean({estimand})"})


def within(bounds: Mapping[str, Any]) -> str:
    """The same bounds in words, such as "above 0"."""
    lower, upper = bounds["lower"], bounds["upper"]
    if lower is None or upper is None:
        return f"below {exact(upper)}" if lower is None else f"above {exact(lower)}"
    return f"between {exact(lower)} and {exact(upper)}"


def with_article(noun: str) -> str:
    return f"{'an' if noun[:1] in 'aeiou' else 'a'} {noun}"


def setting(value: Any) -> str:
    """A value of the spec."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(setting, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def settings(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {setting(value)}" for key, value in values.items())


def listed(items: Iterable[object], joint: str = "and") -> str:
    *most, last = map(str, items)
    return f"{', '.join(most)} {joint} {last}" if most else last


def capitalised(words: str) -> str:
    """Unlike `str.capitalize`, this leaves the other letters as they are."""
    return words[:1].upper() + words[1:]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: object) -> str:
    """The text without control characters, which would steer a terminal or break an SVG file."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in str(text))


def shown(value: Any) -> Any:
    """A varied value as one cell."""
    if value is None:
        return "none"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | Mapping) else value
