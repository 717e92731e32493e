"""What every table of a spec shares: it is frozen, and knows no key that it does not use."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, model_validator

from seqstan.errors import suggest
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
