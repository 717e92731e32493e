"""Messages about a spec: each names the key, the value and the remedy."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from seqstan.errors import InputError

Validated = TypeVar("Validated", bound=BaseModel)


class BadKeyError(InputError):
    """`key` is dotted, and relative to the table being validated. `value` None means absent."""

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
        for fault in error.errors():
            key, value, problem = _explain(fault, values)
            key = ".".join(part for part in (table, key) if part)
            lines.setdefault(key, _line(key, value, problem))  # a union faults once per member
        raise InputError("\n".join(lines.values())) from None


def _explain(fault: Mapping[str, Any], values: Any) -> tuple[str, Any, str]:
    path = []
    for part in fault["loc"]:  # stop where the location goes on into list items or union members
        if not isinstance(values, Mapping):
            break
        path.append(str(part))
        values = values.get(part)
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, BadKeyError):
        return ".".join([*path, cause.key]), cause.value, cause.problem
    if cause is not None:
        problem = str(cause)
    elif fault["type"] == "missing":
        problem = "this is required. Add it to the spec."
    elif fault["type"] in ("model_type", "dict_type"):
        problem = f"this must be a table. Write it as [{'.'.join(path)}] with keys below it."
    else:
        wording = fault["msg"].replace("Input should", "this must").replace("tuple", "list")
        problem = wording.replace("Tuple should", "this list must") + "."
    return ".".join(path), values, problem
