"""Types shared by all of the package's modules."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, Strict, model_validator

from vpp_models.field_docs import read_field_docs

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]

# Strict, so that `true` is not read as 1 MW. Bounded, since HiGHS treats huge numbers as infinite.
Number = Annotated[float, Strict(), Field(ge=-1e9, le=1e9)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=360)]
Integer = Annotated[int, Strict()]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]


def make_pattern_validator(*lengths: int) -> Callable[[object], object]:
    """Create a validator that requires one of `lengths`. A scalar counts as a list of one."""

    def validate_pattern(pattern: object) -> object:
        values = pattern if isinstance(pattern, list | tuple) else [pattern]
        if len(values) not in lengths:
            raise ValueError(f"there are {len(values)} values; give one of {lengths}")
        return values

    return validate_pattern


# One value, or one for each hour of the day, or of the week from Monday, in Madrid local time.
Profile = Annotated[tuple[NonNegative, ...], BeforeValidator(make_pattern_validator(1, 24, 168))]


def _list_keywords(annotation: object) -> list[str]:
    """List the strings of every `Literal` in `annotation`."""
    arguments = get_args(annotation)
    if get_origin(annotation) is Literal:
        return [keyword for keyword in arguments if isinstance(keyword, str)]
    return [keyword for argument in arguments for keyword in _list_keywords(argument)]


@cache
def _get_keyword_map(model: type[BaseModel]) -> dict[str, dict[str, str]]:
    """Map each field of `model` that takes keywords to its keywords by case-folded form."""
    return {
        key: {keyword.casefold(): keyword for keyword in keywords}
        for key, field in model.model_fields.items()
        if (keywords := _list_keywords(field.annotation))
    }


class Parameters(BaseModel):
    """A validated, immutable and hashable group of settings.

    Hashability lets compiled models be cached by value. The docstring under a field is its
    description, and a keyword (a `Literal`) is case-insensitive.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        super().__pydantic_init_subclass__(**keywords)
        for name, text in read_field_docs(cls).items():
            if name in cls.model_fields:
                cls.model_fields[name].description = text

    @model_validator(mode="before")
    @classmethod
    def _normalize_keywords(cls, values: object) -> object:
        if not isinstance(values, dict):
            return values
        normalized = dict(values)
        for key, canonical in _get_keyword_map(cls).items():
            keyword = values.get(key)
            if isinstance(keyword, str):
                normalized[key] = canonical.get(keyword.casefold(), keyword.casefold())
        return normalized

    def _require_order(self, lower_key: str, upper_key: str) -> None:
        lower = getattr(self, lower_key)
        upper = getattr(self, upper_key)
        if lower is not None and upper is not None and lower > upper:
            raise ValueError(
                f"{lower_key} ({lower:g}) is above {upper_key} ({upper:g}); correct one of them"
            )
