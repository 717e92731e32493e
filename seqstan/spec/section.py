"""What every table of a spec shares: it is frozen, and knows no key that it does not use."""

from collections.abc import Iterator, Mapping
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, model_validator

from seqstan.errors import suggest
from seqstan.options import whole
from seqstan.spec.messages import BadKeyError

# Strict, so that `true` and "0.5" are not taken for numbers.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Count = Annotated[int, Field(strict=True, ge=1)]
Names = Annotated[tuple[str, ...], Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        """The table's keys as a spec writes them, such as `and`, which Python reserves."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and cls.model_config["extra"] == "forbid":
            for key, value in values.items():
                if key not in cls.known_keys():
                    remedy = suggest(str(key), cls.known_keys())
                    raise BadKeyError(str(key), value, f"there is no such key. {remedy}")
        return values

    @model_validator(mode="before")
    @classmethod
    def _ignore_case_of_choices(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        fields = cls.model_fields
        return {
            key: _as_listed(value, list(_choices(fields[key].annotation)))
            if key in fields
            else value
            for key, value in values.items()
        }

    @model_validator(mode="before")
    @classmethod
    def _take_values_as_r_sends_them(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        hints = {field.alias or name: field.annotation for name, field in cls.model_fields.items()}
        if values.get("spacing") != 1:  # a lone 3 is likelier to mean three analyses than one
            hints.pop("spacing", None)
        return {k: _fitted(value, hints[k]) if k in hints else value for k, value in values.items()}


def as_list(value: Any) -> list[Any]:
    """A model's option that holds a list, as the spec has it: absent, one value or several."""
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _fitted(value: Any, hint: Any) -> Any:
    """The value in the type that a key has. R has no ints by default, and no lists of one."""
    kinds = list(_kinds(hint))
    lists = [kind for kind in kinds if get_origin(kind) in (tuple, list) and get_args(kind)]
    if isinstance(value, list | tuple):
        if not value and any(get_origin(kind) is dict or _is_table(kind) for kind in kinds):
            return {}
        return type(value)(_fitted(v, get_args(lists[0])[0]) for v in value) if lists else value
    if isinstance(value, dict) and (tables := [k for k in kinds if get_origin(k) is dict]):
        return {key: _fitted(each, get_args(tables[0])[-1]) for key, each in value.items()}
    if lists and not _takes(kinds, value) and _takes(list(_kinds(get_args(lists[0])[0])), value):
        return _fitted([value], hint)
    return whole(value) if int in kinds and float not in kinds else value


def _kinds(hint: Any) -> Iterator[Any]:
    """The types that an annotation allows."""
    if get_origin(hint) is Annotated:
        yield from _kinds(get_args(hint)[0])
    elif get_origin(hint) in (Union, UnionType):
        for member in get_args(hint):
            yield from _kinds(member)
    else:
        yield type(get_args(hint)[0]) if get_origin(hint) is Literal else hint


def _takes(kinds: list[Any], value: Any) -> bool:
    alike = (int, float) if type(value) in (int, float) else (type(value),)
    return any(kind in alike for kind in kinds)


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Section)


def _choices(hint: Any) -> Iterator[str]:
    for argument in get_args(hint):
        if get_origin(hint) is not Literal:
            yield from _choices(argument)
        elif isinstance(argument, str):
            yield argument


def _as_listed(value: Any, choices: list[str]) -> Any:
    if choices and isinstance(value, list):
        return [_as_listed(item, choices) for item in value]
    if not isinstance(value, str) or value in choices:
        return value
    return next((c for c in choices if c.casefold() == value.strip().casefold()), value)
