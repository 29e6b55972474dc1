"""The kinds of value that a network file's keys take, and what all its elements share."""

import sys
from collections.abc import Callable, Iterable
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
        defer_build=True,  # the workers validate nothing
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )

    def model_post_init(self, _context: object, /) -> None:
        values = (sys.intern(value) if type(value) is str else value for value in self._values())
        _store_compactly(self, values, frozenset(self.model_fields_set))

    def __reduce__(self) -> tuple[Callable[..., "Element"], tuple[object, ...]]:
        """Without the keys' names and defaults, so that a worker's copy is as small as the original."""
        pairs = zip(self._values(), self.__pydantic_fields__.values(), strict=True)
        values = (... if value is key.default else value for value, key in pairs)
        return _unpickled, (type(self), _shared(frozenset(self.model_fields_set))[0], *values)

    def _values(self) -> Iterable[object]:
        return map(vars(self).__getitem__, self.__pydantic_fields__)


def _unpickled(kind: type[Element], stated: frozenset[str], *values: object) -> Element:
    element = kind.__new__(kind)
    object.__setattr__(element, "__pydantic_extra__", None)
    object.__setattr__(element, "__pydantic_private__", None)
    pairs = zip(values, kind.__pydantic_fields__.values(), strict=True)
    _store_compactly(element, (key.default if value is ... else value for value, key in pairs), stated)
    return element


def _store_compactly(element: Element, values: Iterable[object], stated: frozenset[str]) -> None:
    """Elements of one kind share their table of keys, and their set of stated keys. This halves a network's memory."""
    shares_its_keys = vars(object.__new__(type(element)))
    for key, value in zip(element.__pydantic_fields__, values, strict=True):
        shares_its_keys[key] = value
    object.__setattr__(element, "__dict__", shares_its_keys)
    object.__setattr__(element, "__pydantic_fields_set__", _shared(stated)[1])


@lru_cache(maxsize=256)
def _shared(keys: frozenset[str]) -> tuple[frozenset[str], set[str]]:
    return keys, set(keys)
