"""Figures, times and lists in words. The templates have them as filters."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime

from ..replay.comparison import duration

_MOST_NAMED = 12


def number(value: float, digits: int = 0) -> str:
    return f"{value:,.{digits}f}"


def kw(power: float) -> str:
    return f"{number(power)} kW"


def kwh(energy: float) -> str:
    return f"{number(energy, 1)} kWh"


def when(at: float) -> str:
    return f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M:%S} UTC"


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


FILTERS: dict[str, Callable[..., str]] = {"number": number, "kw": kw, "kwh": kwh, "when": when, "duration": duration}
