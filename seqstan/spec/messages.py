"""Messages about a spec: each names the key, the value and the remedy."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from seqstan.errors import InputError

Validated = TypeVar("Validated", bound=BaseModel)
_WORDING = {
    "bool_type": "Input should be true or false, without quotes.",
    "float_type": "Input should be a number, without quotes.",
    "int_type": "Input should be a whole number, without quotes.",
    "string_type": "Input should be text, in quotes.",
    "tuple_type": "Input should be a list, in square brackets.",
}


class BadKeyError(InputError):
    """A fault in one dotted key, relative to the table being validated. None is an absent value."""

    def __init__(self, key: str, value: Any, problem: str) -> None:
        self.key, self.value, self.problem = key, value, problem
        super().__init__(_line(key, value, problem))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.key, self.value, self.problem)


def _line(key: str, value: Any, problem: str) -> str:
    if value is None or isinstance(value, Mapping):
        return f"{key}: {problem}"
    shown = json.dumps(value, default=str, ensure_ascii=False)
    return f"{key} = {shown if len(shown) <= 120 else shown[:117] + '...'}: {problem}"


def validate(schema: type[Validated], values: Mapping[str, Any], table: str = "") -> Validated:
    """Validate `values`, reporting every fault at once, one per line."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        lines: dict[str, str] = {}
        # A union faults once per member. The member that has the value's type says the most.
        for fault in sorted(error.errors(), key=_is_wrong_shape):
            key, value, problem = _explain(fault, values)
            key = ".".join(part for part in (table, key) if part)
            lines.setdefault(key, _line(key, value, problem))
        raise InputError("\n".join(lines.values())) from None


def _is_wrong_shape(fault: Mapping[str, Any]) -> bool:
    listed = isinstance(fault["input"], list | tuple)
    return fault["type"] == "tuple_type" or (listed and fault["type"].endswith("_type"))


def _explain(fault: Mapping[str, Any], values: Any) -> tuple[str, Any, str]:
    path = []
    for part in fault["loc"]:  # stop where the location goes on into list items or union members
        if not isinstance(values, Mapping):
            break
        path.append(str(part))
        values = values.get(part)
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, BadKeyError):
        # Show the value as it was typed: [1, 3, 2], not [1.0, 3.0, 2.0].
        typed = values.get(cause.key, cause.value) if isinstance(values, Mapping) else cause.value
        return ".".join([*path, cause.key]), typed, cause.problem
    if cause is not None:
        problem = str(cause)
    elif fault["type"] == "missing":
        problem = "this is required. Add it to the spec."
    elif fault["type"] in ("model_type", "dict_type"):
        problem = f"this must be a table. Write it as [{'.'.join(path)}] with keys below it."
    elif fault["type"] in ("too_short", "too_long"):
        short = fault["type"] == "too_short"
        limit = fault["ctx"]["min_length" if short else "max_length"]
        problem = f"give at {'least' if short else 'most'} {limit}."
    else:
        subject = "each value" if isinstance(values, list) and values != fault["input"] else "this"
        problem = _WORDING.get(fault["type"], fault["msg"] + ".").replace(
            "Input should", f"{subject} must"
        )
        if fault["type"] == "less_than" and fault["ctx"]["lt"] == 1:
            problem += " Write a probability like 0.05, not as a percentage."
    return ".".join(path), values, problem
