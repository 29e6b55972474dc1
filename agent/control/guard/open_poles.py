"""A switch with some poles open. A fault or a fallen wire may lie beyond it, and no flag need say where."""

from collections.abc import Iterator

from ...grid.state import Device
from ..alarms import Condition
from ..known import Known
from ..outbox import Wait, switch
from .scene import Move, Objection, Scene, waiting

_APART_S = 3.0  # the poles of one move may be reported this far apart, and a single-pole shot takes as long


def _lasts_from(known: Known, name: str) -> float:
    record = known.telemetry.switches[name]
    return record.pole_opened_at + (0.0 if record.shows_lockout else _APART_S)


def _lasting(known: Known) -> list[str]:
    return [name for name in sorted(known.telemetry.open_poles) if known.now >= _lasts_from(known, name)]


def _short_of_a_phase(known: Known, name: str) -> set[int]:
    return known.supply.beyond(name) or known.supply.dark_beside(name)


def zones(scene: Scene) -> Iterator[int]:
    """Once dead, they stay dead from every side."""
    for name in _lasting(scene.known):
        yield from scene.known.supply.dark & _short_of_a_phase(scene.known, name)


def devices(scene: Scene) -> Iterator[Device]:
    """In a loop, an opening anywhere on the circuit could take the missing phase from more customers."""
    known = scene.known
    for name in _lasting(known):
        circuit = known.supply.circuit(known.grid.switch_zones[name])
        barred = circuit if known.supply.loops_on(circuit) else _short_of_a_phase(known, name)
        yield from map(switch, {name, *known.switches_at(barred)})


def waits_for_poles(known: Known) -> Iterator[tuple[str, Wait]]:
    """Poles that have only just parted have a moment to come together."""
    for name in sorted(known.telemetry.open_poles):
        if known.now < (until := _lasts_from(known, name)):
            yield name, Wait(f"waiting for the poles of {name} to agree", until)


def in_step(scene: Scene, move: Move) -> Objection | None:
    for name, wait in waits_for_poles(scene.known):
        if move.device.id == name or not move.circuit.isdisjoint(scene.known.grid.switch_zones[name]):
            return waiting(wait)
    return None


def alarms(known: Known) -> Iterator[Condition]:
    for name in _lasting(known):
        if report := known.telemetry.switches[name].report:
            phases = " and ".join(report.open_poles.upper())
            how = "has tripped" if report.fault or report.lockout else "is open"
            text = f"{name} {how} on phase {phases} only, so all beyond it has a phase missing and is left to people"
            yield Condition("open_pole", name, text)
