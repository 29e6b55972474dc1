"""The scenario file, format 1: what happens when, and which devices are left to outside equipment."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from ..adapters.files.documents import read_json, read_toml, validated
from ..agent.errors import InputError, Problem
from ..agent.grid.model import Grid
from ..agent.grid.state import Device
from .settings import SimSettings
from .stimuli import AnyDevice, DeviceTag, Stimulus, check_names
from .stimulus_text import stimulus_from

FORMAT = 1
_Offset = Annotated[float, Field(ge=0, le=366 * 86_400)]


class _Event(BaseModel):
    model_config = ConfigDict(extra="allow")

    at_s: _Offset
    do: str


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    format: Literal[1]
    seed: int = 0
    end_s: _Offset | None = None
    outside: tuple[AnyDevice, ...] = ()
    settings: SimSettings = SimSettings()
    events: Annotated[tuple[_Event, ...], Field(max_length=100_000)] = ()


@dataclass(frozen=True)
class Scenario:
    events: tuple[tuple[float, Stimulus], ...] = ()
    """Each with its seconds from the start."""
    settings: SimSettings = field(default_factory=SimSettings)
    seed: int = 0
    outside: tuple[Device, ...] = ()
    end_s: float | None = None


def read_scenario(path: Path, grid: Grid) -> Scenario:
    """From TOML or JSON. Every name is checked now, so that a run does not fail half way."""
    data: Any = read_json(path) if path.suffix.lower() == ".json" else read_toml(path)
    if isinstance(data, dict) and type(version := data.get("format")) is int and version > FORMAT:
        raise InputError(
            str(path), [Problem("format", f"is {version}, and this release reads up to {FORMAT}; upgrade")]
        )
    file = validated(_File, data, str(path))
    events, problems = [], list[Problem]()
    for number, event in enumerate(file.events, 1):
        try:
            stimulus = stimulus_from(event.model_dump(exclude={"at_s"}), str(path))
            check_names(grid, stimulus)
            events.append((event.at_s, stimulus))
        except InputError as error:
            problems += (Problem(f"event {number}, {p.place}".removesuffix(", "), p.cause) for p in error.problems)
    for device in file.outside:
        try:
            check_names(grid, DeviceTag(device))
        except InputError as error:
            problems.append(Problem("outside", error.problems[0].cause))
    if problems:
        raise InputError(str(path), problems)
    return Scenario(tuple(events), file.settings, file.seed, file.outside, file.end_s)
