"""What a sweep runs: its combinations of values, and any design that it holds fixed."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from typing import Any

from seqstan.errors import InputError
from seqstan.limits import MAX_COMBINATIONS
from seqstan.results.provenance import difference
from seqstan.results.result import Result
from seqstan.spec import Spec, parse_assignment
from seqstan.spec.loading import plain_values


def combinations_of(vary: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Every one, with the last key changing fastest."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("A sweep needs something to vary, such as search.power=0.8,0.9.")
    lists = {key: _values(key, values) for key, values in vary.items()}
    for key in lists:
        if inner := next((other for other in lists if other.startswith(f"{key}.")), None):
            raise InputError(f"{inner} is a part of {key}. Vary only one of them.")
    if math.prod(map(len, lists.values())) > MAX_COMBINATIONS:
        raise InputError(
            f"The sweep has more than {MAX_COMBINATIONS:,} combinations, which is the limit. Vary "
            "fewer values, or split it."
        )
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def _values(key: Any, given: Any) -> list[Any]:
    if not isinstance(key, str):
        raise InputError(f"{key!r} is not a key. Write it like search.power.")
    if isinstance(given, str | bytes | Mapping | set) or not isinstance(given, Iterable):
        raise InputError(f"{key} = {given!r}: give a list of the values to try.")
    values = [plain_values(value) for value in islice(given, MAX_COMBINATIONS + 1)]
    try:
        texts = [json.dumps(value, allow_nan=False, sort_keys=True) for value in values]
    except (TypeError, ValueError):
        raise InputError(f"{key}: give finite numbers, text, or lists or tables of them.") from None
    if not values or len(set(texts)) < len(texts):
        raise InputError(f"{key} = {values}: give one value or more, and each only once.")
    return values


def parse_variations(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Each KEY=V1,V2 from the command line. The bare word none removes the key."""
    vary: dict[str, list[Any]] = {}
    for text in texts:
        key, equals, listed = (part.strip() for part in text.partition("="))
        values = [value.strip() for value in _split(listed)]
        if not (key and equals and all(values)):
            raise InputError(f"'{text}' is not KEY=V1,V2. Write it like search.power=0.8,0.9.")
        if key in vary:
            raise InputError(f"{key} is varied twice. List all of its values in one --vary.")
        vary[key] = [None if v == "none" else parse_assignment(f"{key}={v}")[1] for v in values]
    return vary


def _split(text: str) -> Iterator[str]:
    """At the commas outside brackets and quotes."""
    start, depth, quote, escaped = 0, 0, "", False
    for position, letter in enumerate(text):
        if quote:
            quote = "" if letter == quote and not escaped else quote
            escaped = letter == "\\" and quote == '"' and not escaped
        elif letter in "\"'" and not text[start:position][-1:].isalnum():  # not o'brien's
            quote = letter
        elif letter == "," and depth == 0:
            yield text[start:position]
            start = position + 1
        else:
            depth += (letter in "([{") - (letter in ")]}")
    if depth or quote:
        raise InputError(f"A bracket or a quote is left open in '{text}'. Close it.")
    yield text[start:]


_DESIGN = ("hypothesis", "analyses", "success", "failure", "comparisons", "search")
_SETTING = ("model", "priors", "covariates", "accrual", "the Stan program")


def held_tables(run: Result, changed_keys: Iterable[str]) -> dict[str, Any]:
    """Overrides that replace whatever design another spec has."""
    for key in changed_keys:
        if key.split(".")[0].strip() in _DESIGN:
            raise InputError(
                f"{key} is part of the design, which is held fixed. Vary the scenarios or the "
                "priors, or do not hold a run."
            )
    if run["success"]["thresholds"][-1] is None and run.spec.success.is_given:
        raise InputError("The run to hold has no threshold at its last analysis. Use more trials.")
    given, is_each = run.spec.to_dict(), run.spec.success.alpha_of == "each"
    return {
        "hypothesis": given["hypothesis"],
        "analyses": given["analyses"],
        "platform": given.get("platform"),
        "comparisons": _own_tables(run),
        "success": _fixed(run["success"], ("on", "stops", *(["alpha_of"] if is_each else []))),
        "failure": _fixed(
            run["failure"], ("on", "binding", "estimand", "lower", "upper", "at_last")
        ),
        "search": {"power_of": wanted} if (wanted := run.spec.search.power_of) else None,
    }


def _own_tables(run: Result) -> dict[str, Any] | None:
    """The [comparisons] tables, with any thresholds that were calibrated for one arm fixed."""
    tables = run.spec.to_dict().get("comparisons", {})
    shared = run["success"]["thresholds"]
    for name, own in run["comparisons"].items():
        if "calibrated" in own["own"]:
            pairs = zip(own["success"], shared, strict=True)
            fixed = [value or common for value, common in pairs if common]
            tables[name] = tables.get(name, {}) | {"success": fixed}
    return tables or None


def unasked_differences(run: Result, identity: dict[str, Any], asked: Iterable[str]) -> list[str]:
    """A warning if the spec departs from the held run's, other than by the keys `asked` for."""
    held, chosen = run.manifest.identity, tuple(f"{key}." for key in asked)
    if any(key.startswith("model.") for key in chosen):
        chosen += ("the Stan program.",)
    found = [
        difference(key, held, identity)
        for key in {**held, **identity}
        if key.split(".")[0] in _SETTING
        and held.get(key) != identity.get(key)
        and not f"{key}.".startswith(chosen)
    ]
    note = (
        f"The held design was made for another spec: {'; '.join(found)}. Its thresholds are "
        "evaluated under the new one. If that was not meant, sweep the held run's own spec.toml."
    )
    return [note] * bool(found)


def _fixed(rule: dict[str, Any] | None, kept: tuple[str, ...]) -> dict[str, Any] | None:
    listed = enumerate(rule["thresholds"] if rule else [], start=1)
    in_force = {analysis: threshold for analysis, threshold in listed if threshold is not None}
    criteria = rule.get("criteria", []) if rule else []
    for each in criteria:
        if any(value and t not in in_force for t, value in enumerate(each["thresholds"], start=1)):
            raise InputError(
                f"The run to hold has no threshold of its own beside {each['name']} at some "
                "analysis, which a spec cannot state. Design it again with more trials."
            )
    if not (rule and in_force):
        return None
    table = {key: rule[key] for key in kept if key in rule}
    if criteria:
        table[rule["join"]] = list(map(_fixed_criterion, criteria))
    if table.get("at_last") and len(rule["thresholds"]) not in in_force:
        raise InputError("The run to hold has no failure threshold at its last analysis.")
    return table | {"at": [*in_force], "thresholds": [*in_force.values()]}


def _fixed_criterion(criterion: dict[str, Any]) -> dict[str, Any]:
    given = {key: criterion[key] for key in ("estimand", "lower", "upper")}
    if criterion["on"] == "mean":
        given["on"] = "mean"
    else:
        given["thresholds"] = list(filter(None, criterion["thresholds"]))
    return {key: value for key, value in given.items() if value is not None}


def null_left_behind(spec: Spec, vary: Mapping[str, Any]) -> list[str]:
    """A null that leaves the bound of H1 would pass for a low type I error."""
    control, null = "scenarios.null.control", spec.scenarios.get("null", {})
    # Beside a list for the control, an arm's single number is a ratio, which moves with it.
    staying = [
        arm
        for arm in spec.comparison_names
        if arm in null.keys() - {"control"} and f"scenarios.null.{arm}" not in vary
        if isinstance(null[arm], tuple) == isinstance(null.get("control", null[arm]), tuple)
    ]
    if control not in vary or not staying:
        return []
    remedy = (
        f"both arms together, remove scenarios.null.{staying[0]} and give scenarios.null.effect"
    )
    if len(spec.comparison_names) > 1:
        remedy = "every arm together, list the control's values under simulation.drift"
    return [
        f"{control} varies while its {staying[0]} stays, so the null's delta varies too. To move "
        f"{remedy}."
    ]
