"""What every table of a spec shares: it is frozen, and knows no key that it does not use."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from seqstan.errors import suggest
from seqstan.spec.messages import BadKeyError

# Strict, so that `true` and "0.5" are not taken for numbers.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Count = Annotated[int, Field(strict=True, ge=1)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and cls.model_config["extra"] == "forbid":
            for key, value in values.items():
                if key not in cls.model_fields:
                    remedy = suggest(str(key), cls.model_fields)
                    raise BadKeyError(str(key), value, f"there is no such key. {remedy}")
        return values
