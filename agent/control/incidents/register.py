"""The open incidents: which feeders each has claimed, and what the guard is shown of them."""

from collections.abc import Iterable
from datetime import UTC, datetime

from ...grid.state import Device
from .. import permit
from ..commands import Commands
from ..detection.detection import Detection
from ..events import Mode
from ..guard.scene import Scene, widest
from ..known import Known
from ..outbox import listed
from .incident import Incident, IncidentsState


class Register:
    """Incidents that share no feeder know nothing of each other. Those that come to share one are merged."""

    def __init__(self, known: Known, detection: Detection, commands: Commands, state: IncidentsState) -> None:
        self.known, self.detection, self.commands, self.state = known, detection, commands, state

    @property
    def open(self) -> list[Incident]:
        return self.state.open

    def named(self, name: str | None) -> Incident | None:
        return next((incident for incident in self.open if incident.id == name), None)

    def on(self, zones: Iterable[int]) -> list[Incident]:
        zones = set(zones)
        return self._sharing(zones, self.feeders_of(zones)) if self.open else []

    def _sharing(self, zones: set[int], feeders: set[str]) -> list[Incident]:
        return [incident for incident in self.open if incident.feeders & feeders or incident.outage & zones]

    def at(self, device: Device) -> Incident | None:
        return next(iter(self.on(self.known.grid.sides(device))), None)

    def id_at(self, device: Device) -> str | None:
        return incident.id if (incident := self.at(device)) else None

    def feeders_of(self, zones: Iterable[int]) -> set[str]:
        """A live busbar belongs to none, since all its feeders share it."""
        known = self.known
        zones = set(zones)
        return known.feeders.of(zones - ((zones & known.feeders.stations) - known.supply.dark))

    def claim(self, zones: Iterable[int], incident: Incident | None = None) -> Incident:
        """The one incident that has the circuits of these zones from now on. If there is none, it is opened."""
        known = self.known
        circuit = known.supply.circuit(zones)
        feeders = self.feeders_of(circuit)
        sharing = self._sharing(circuit, feeders)
        found = [other for other in self.open if other is incident or other in sharing]
        if not found:
            name = f"{datetime.fromtimestamp(known.now, UTC):%Y%m%d-%H%M%S}-{known.outbox.next_serial()}"
            found = [Incident(id=name, opened_at=known.now)]
            self.open.append(found[0])
        for other in found[1:]:
            self._merge(found[0], other, leading=incident)
        found[0].feeders |= feeders
        return found[0]

    def close(self, incident: Incident) -> None:
        self.open.remove(incident)
        for other in self.open:  # capacity that it had taken may be what kept another from its return
            if other.goal == "normal" and other.positions_before and other.plan and not other.plan.remaining:
                other.start_over()
        if incident.hold and incident.hold.is_aborted:
            why = incident.hold.reason if incident.hold.cause == "abort" else f"aborted in incident {incident.id}"
            for head in sorted(incident.feeders):
                self.known.orders.abort(why, self.known.now, head)

    def is_in_the_way(self, incident: Incident) -> bool:
        """Whether its feeders are out of other incidents' reach. One that has finished can be merged with."""
        unfinished = incident.plan is None or bool(incident.plan.remaining) or incident.phase in ("locating", "holding")
        return unfinished or any(sent.incident == incident.id for sent in self.commands.pending)

    def doubt_about(self, incident: Incident) -> str | None:
        """Why a breaker of its outage may have been meant to stay open. A return to normal does not settle that."""
        if shedding := sorted(self.detection.state.shed_suspects.intersection(incident.positions_before)):
            return f"{listed(shedding)} may have tripped to shed load"
        if unflagged := sorted(incident.unflagged_trips & self.known.supply.opened):
            return f"{listed(unflagged)} shows no fault current of its own, so it may have been opened"
        return None

    def why_stopped(self, incident: Incident) -> str | None:
        """An abort, or any other hold that waits for an operator."""
        return self.known.orders.abort_on(incident.feeders) or (incident.hold.reason if incident.hold else None)

    def interrupting(self, incident: Incident) -> set[int]:
        """The zones that its own switching has de-energised, or is about to by a command already sent."""
        sent, supply = self.commands.in_flight(incident.id), self.known.supply
        opening = supply.beyond(sent.step.device.id, across=()) if sent and sent.step.action == "open" else set()
        return (incident.interrupted - incident.suspects) | (opening - supply.dark)

    def opened_at_fault(self, incident: Incident) -> frozenset[str]:
        """As they really stood, so that an excess which two incidents make together is not taken for an old one."""
        records = self.known.telemetry.switches
        moved_since = {
            name: position
            for other in self.open
            if other is not incident
            for name, position in (other.positions_before | other.moved_by_others).items()
            if records[name].moved_at > incident.opened_at
        }
        return incident.opened_at_fault(self.known.supply.opened, moved_since)

    def scene(self, incident: Incident, authority: Mode, *, as_if_approved: bool = False) -> Scene:
        known, others = self.known, [other for other in self.open if other is not incident]
        held = incident.permit
        if as_if_approved:
            held = permit.by_operator(held, incident.outage, known.now, known.settings.restore_within_s)
        if incident.way_back:
            held = permit.without(held, held.zones.keys() - incident.interrupted)
        transferring = (other for other in others if other.interrupted and other.phase == "switching")
        return Scene(
            known=known,
            detection=self.detection,
            commands=self.commands,
            authority=authority,
            permit=held,
            hold=incident.hold.reason if incident.hold else None,
            way_back=incident.way_back,
            feeders=frozenset(incident.feeders),
            faults=incident.faults,
            interrupted=frozenset(incident.interrupted),
            allowed=widest(incident.allowed, incident.plan.plan.allowed if incident.plan else ()),
            opened_at_fault=self.opened_at_fault(incident),
            suspects=frozenset().union(*(other.suspects for other in self.open)),
            outages=frozenset().union(*(other.outage for other in self.open)),
            claimed={head: other.id for other in others if self.is_in_the_way(other) for head in other.feeders},
            in_transfer=frozenset(known.feeders.zones_of(head for other in transferring for head in other.feeders)),
        )

    def _merge(self, into: Incident, other: Incident, *, leading: Incident | None) -> None:
        """The plan in hand is that of `leading`, if it is one of them."""
        self.open.remove(other)
        into.end_way_back()
        other.end_way_back()
        self.commands.hand_over(other.id, into.id)
        into.feeders |= other.feeders
        into.faults += other.faults
        into.outage |= other.outage
        into.interrupted |= other.interrupted
        into.positions_before = other.positions_before | into.positions_before
        into.moved_by_others = other.moved_by_others | into.moved_by_others
        into.settings_before = list((dict(other.settings_before) | dict(into.settings_before)).items())
        into.permit = permit.joined(into.permit, other.permit)
        into.hold, into.stepwise = into.hold or other.hold, into.stepwise or other.stepwise
        into.allowed = list(widest(into.allowed, other.allowed).items())
        into.revision = max(into.revision, other.revision) + 1
        into.unflagged_trips |= other.unflagged_trips
        into.has_commanded |= other.has_commanded
        into.asked, into.exhausted, into.finished = None, [], False
        if leading is other:
            into.plan, into.goal, into.announced = other.plan, other.goal, other.announced
        elif leading is not into:
            into.plan = None
        self.known.outbox.note(
            "merged", f"it goes on as incident {into.id}, with which it shares a feeder", about=other.id
        )
        self.known.outbox.note("merged", f"incident {other.id} shares a feeder, and joins this one", about=into.id)
