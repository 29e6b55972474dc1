"""The rules on whether the agent may act at all."""

from collections.abc import Iterable

from ...grid.state import Device
from ..feeders import allows
from ..outbox import Wait, listed
from .scene import Move, Objection, Response, Scene, waiting

_LANDING_S = 1.0
_LOOK_AGAIN_S = 1.0


def journal_failure(scene: Scene) -> str | None:
    """A command is on the disk before it is on the wire."""
    failure = scene.known.orders.state.journal_failure
    return failure and f"the journal cannot be written: {failure}"


def abort(scene: Scene) -> str | None:
    """An abort, a rejected plan or a halt stands until an operator resumes, or asks for the way back."""
    return None if scene.way_back else scene.known.orders.abort_on(set(scene.feeders)) or scene.hold


def on_aborted_feeders(scene: Scene) -> Iterable[Device]:
    return scene.known.feeders.switch_devices(scene.known.orders.state.feeder_aborts)


def inhibit(scene: Scene) -> str | None:
    held = scene.known.orders.state.inhibit
    return f"SCADA inhibits all switching: {held.reason}".removesuffix(": ") if held else None


def withheld_by_mode(scene: Scene) -> Iterable[Device]:
    """Only `automatic` lets the agent act alone, and `approve` once a person has released the step."""
    orders = scene.known.orders
    return (
        orders.withheld(scene.authority) if allows(orders.mode, scene.authority) else scene.known.telemetry.commandable
    )


def load_shedding(scene: Scene, move: Move) -> Objection | None:
    """While load is shed anywhere, no more is put on the system."""
    shedding, suspects = scene.known.telemetry.shedding, scene.detection.state.shed_suspects
    if move.commits and shedding:
        return Objection(f"load is being shed at {listed(sorted(shedding))}", Response.HOLD)
    if move.commits and suspects and scene.authority == "automatic":
        return Objection(f"{listed(sorted(suspects))} may have tripped to shed load", Response.HOLD)
    lone = (
        fault for fault in scene.faults if fault.like_shedding and fault.tripped in scene.detection.state.lone_trips
    )
    return waiting(next(filter(None, map(scene.detection.shedding.rival_trip, lone)), None)) if move.commits else None


def without_permit(scene: Scene) -> Iterable[int]:
    """Every de-energised zone that the permit does not cover. A tie line that is dead in any case needs none."""
    known = scene.known
    return known.supply.dark - (known.feeders.spare - scene.outages) - scene.permit.covered(known.now)


def permit(scene: Scene, move: Move) -> Objection | None:
    """It must still hold when the switch moves."""
    timing = scene.known.telemetry.timing(move.device)
    lands_at = scene.known.now + timing.latency_s + timing.operate_s + _LANDING_S
    ends_at = min([scene.permit.ends_at, *(scene.permit.zones[z] for z in move.energises if z in scene.permit.zones)])
    if lands_at < ends_at:
        return None
    if scene.known.now < ends_at:
        return waiting(Wait(f"the permit ends before {move.device.id} could move", ends_at))
    return Objection(scene.permit.why_not())


def claimed(scene: Scene) -> Iterable[Device]:
    """So that spare capacity is never promised twice."""
    return scene.known.feeders.switch_devices(scene.claimed)


def transfer_elsewhere(scene: Scene, move: Move) -> Objection | None:
    """Customers that another incident has interrupted have first call on a transformer that both use."""
    if not move.commits or scene.interrupted or not scene.in_transfer:
        return None
    if scene.in_transfer.isdisjoint(set(scene.known.supply.joined(move.sides)) - scene.known.grid.stiff_zones):
        return None
    return waiting(Wait("waiting for another incident's transfer on the same supply", scene.known.now + _LOOK_AGAIN_S))
