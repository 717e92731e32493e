"""From the values to vary to a sweep's combinations."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, product
from typing import Any

from seqstan.errors import InputError
from seqstan.limits import MAX_COMBINATIONS
from seqstan.spec import parse_assignment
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
