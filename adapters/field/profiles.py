"""A profile says where one make of device keeps each point. This is what the profiles of all protocols share."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from ...agent.errors import InputError, Problem
from ..files.tables import Columns, Row
from ..points import ACTIONS, FLAG_POINTS, NUMBER_POINTS, POLE_POINTS, phase_named
from .sheets import read_sheet, tell_of_columns

MOST_POINTS = 500

SET_POINTS = ("set_position", "set_p_kw", "set_q_kvar", "set_shed")
# A tag that is not valid must not read as no tag, so those points have no such bit: use `healthy`.
VALIDITY_POINTS = tuple(f"{name}_valid" for name in ("closed", "fault", "lockout", *NUMBER_POINTS))


class NamedPoint(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def value(self) -> object:
        """What a command writes, or the raw value at which a flag is true."""


Point = TypeVar("Point", bound=NamedPoint)


@dataclass(frozen=True)
class DeviceProfile(Generic[Point]):
    name: str
    points: tuple[Point, ...]

    def named(self, *names: str) -> list[Point]:
        return [point for point in self.points if point.name in names]

    @cached_property
    def polled(self) -> list[Point]:
        return self.named(*FLAG_POINTS, *NUMBER_POINTS, *VALIDITY_POINTS)

    def writes(self, action: str) -> list[Point]:
        """In order. Set points come before the `set` that applies them."""
        return [*self.named(*SET_POINTS), *self.named("set")] if action == "set" else self.named(action)

    @property
    def actions(self) -> frozenset[str]:
        return frozenset(action for action in ACTIONS if self.writes(action))


@dataclass(frozen=True)
class ProfileFormat(Generic[Point]):
    """How one protocol's profiles are read."""

    package: str
    """Its folder `shipped` holds the profiles that need no file."""
    columns: Columns
    read_point: Callable[[Row], Point]
    contradictions: Callable[[DeviceProfile[Point]], Iterable[str]]

    @property
    def shipped(self) -> dict[str, Path]:
        return _shipped(self.package)

    def read(self, path: Path) -> DeviceProfile[Point]:
        table = read_sheet(path, self.columns, MOST_POINTS)
        if path not in self.shipped.values():
            tell_of_columns(table)
        profile = DeviceProfile(path.stem, tuple(table.parse(self.read_point)))
        if causes := [*_contradictions(profile), *self.contradictions(profile)]:
            raise InputError(table.origin, [Problem("", cause) for cause in causes])
        return profile

    def simulators(self, kind: str, by_phase: bool = False) -> DeviceProfile[Point]:
        """That by which the simulator serves a device of this kind."""
        return self.read(self.shipped[f"feedermend-{kind}{'-phases' * (by_phase and kind == 'switch')}"])


@cache
def _shipped(package: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(str(files(package))) / "shipped").glob("*.csv"))}


def phase_in(row: Row, name: str) -> str:
    """Only what can differ from phase to phase has one."""
    return phase_named(row.text("phase")) if name in POLE_POINTS else ""


def _contradictions(profile: DeviceProfile[Point]) -> Iterator[str]:
    names = {point.name for point in profile.points}
    by_value = any(point.value is not None for point in profile.named("closed", "opened"))
    if by_value and not {"closed", "opened"} <= names:
        yield "a position given by value needs both closed and opened, or a switch in transit would read as one of them"
    if "set" in names and names.isdisjoint(SET_POINTS):
        yield f"set has nothing to apply: add one of {', '.join(SET_POINTS)}"
