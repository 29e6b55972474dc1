"""The kinds of value that a network file's keys take, and what all its elements share."""

from functools import lru_cache
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _whole_number_as_text(value: object) -> object:
    return str(value) if type(value) is int else value


Id = Annotated[
    str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$"), BeforeValidator(_whole_number_as_text)
]
Number = Annotated[float, Field(strict=True, ge=-1e12, le=1e12)]
Positive = Annotated[float, Field(strict=True, gt=0, le=1e12)]
NonNegative = Annotated[float, Field(strict=True, ge=0, le=1e12)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
PerUnit = Annotated[float, Field(strict=True, ge=0, le=2)]
Kilovolts = Annotated[float, Field(strict=True, ge=0.01, le=2000)]
Seconds = Annotated[float, Field(strict=True, ge=0, le=86_400)]
PositiveSeconds = Annotated[float, Field(strict=True, gt=0, le=1e7)]
Position = Annotated[int, Field(ge=-200, le=200)]


class Element(BaseModel):
    # A misspelt optional key, such as a rating, must not pass as "no limit".
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )

    def model_post_init(self, _context: object, /) -> None:
        """Elements that state the same keys share one set of them, which is a third of a large network's memory."""
        object.__setattr__(self, "__pydantic_fields_set__", _shared(frozenset(self.model_fields_set)))


@lru_cache(maxsize=256)
def _shared(keys: frozenset[str]) -> set[str]:
    return set(keys)
