"""Brings the state machine back to where the journal left it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ...agent.control.effects import Command, Effect
from ...agent.control.events import OperatorAction
from ...agent.control.machine import Machine
from ...agent.control.settings import ControlSettings
from ...agent.control.snapshot import is_current
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.runtime.log import log
from .reader import JournalEntry, JournalReader, Start

_DISAGREEMENT = "the restart, which found commands in the journal that this version would not have given"


class Recovered(NamedTuple):
    machine: Machine
    last_at: float = 0.0
    actions: tuple[OperatorAction, ...] = ()
    """To be taken straight after the start."""


def recover(path: Path, grid: Grid, settings: ControlSettings) -> Recovered:
    """The last segment is rerun with its own network and settings. Only then do the present ones take over."""
    with JournalReader(path) as journal:
        segments = journal.segments()
        if not segments:
            return Recovered(Machine(grid, settings))
        start = journal.start_of(segments[-1])
        if start.grid.name != grid.name:
            cause = f"this journal is of the network {start.grid.name!r}; give {grid.name!r} a state folder of its own"
            raise InputError(str(path), cause)
        entries = list(journal.entries(segments[-1]))
    try:
        machine, agrees = _caught_up(start, entries)
    except InputError as error:
        raise InputError(str(path), f"{error}. The journal was left as it is") from error
    last_at = entries[-1].event.at if entries else segments[-1].started_at
    if start.grid.network != grid.network:
        tagged = [name for name, switch in machine.view().switches.items() if switch.tagged]
        log.warning("network_changed", tagged_switches_gone=[name for name in tagged if name not in grid.switches])
    actions = () if agrees else (OperatorAction(last_at, _DISAGREEMENT, "abort"),)
    return Recovered(Machine.restore(grid, settings, machine.snapshot()), last_at, actions)


def _caught_up(start: Start, entries: Sequence[JournalEntry]) -> tuple[Machine, bool]:
    """And whether nothing is amiss. What an earlier release decided is followed, since its rules were other ones."""
    machine, is_own = Machine.restore(*start), is_current(start.snapshot)
    if is_own and all(_commands(machine.handle(entry.event)) == _commands(entry.effects) for entry in entries):
        return machine, True
    machine = Machine.restore(*start)
    for entry in entries:
        machine.follow(entry.event, entry.effects)
    return machine, not is_own


def _commands(effects: Iterable[Effect]) -> list[Command]:
    return [effect for effect in effects if isinstance(effect, Command)]
