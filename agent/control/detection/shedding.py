"""Telling load shedding from faults, where a relay shows no more than a trip target and a lockout."""

from collections.abc import Iterable

from ..known import Known
from ..outbox import Wait, switch
from .flags import Flags
from .openings import TOGETHER_S, LocatedFault, OpenCause, Opening
from .state import DetectionState


class SheddingWatch:
    """It shares detection's state, and writes the lone trips and the suspects in it."""

    def __init__(self, known: Known, flags: Flags, state: DetectionState) -> None:
        self._known, self._flags, self._state = known, flags, state

    def on_located(self, fault: LocatedFault, inner: list[str]) -> None:
        """It looks like load shedding if another came with it, or if load is being shed."""
        known, state = self._known, self._state
        if not (fault.like_shedding and fault.tripped):
            return
        within_s = self._together_s(fault)
        state.lone_trips.update(dict.fromkeys(inner, fault.at))
        peers = self._lone_trips_near(fault.at, within_s)
        state.lone_trips[fault.tripped] = fault.at
        unexplained = filter(self._is_unexplained_trip, state.openings.values())
        together = peers or any(abs(other.at - fault.at) <= within_s for other in unexplained)
        if together or known.telemetry.shedding or known.orders.state.inhibit:
            state.shed_suspects.update([fault.tripped, *peers])

    def on_settled(self, opening: Opening) -> None:
        if self._is_unexplained_trip(opening):  # its own flag may have been set already
            within_s = TOGETHER_S + self._known.telemetry.slowest_trip_report_s
            self._state.shed_suspects.update(self._lone_trips_near(opening.at, within_s))

    def dismiss(self, switches: Iterable[str]) -> None:
        """They have closed, or a person has said that these trips are faults."""
        for name in switches:
            self._state.lone_trips.pop(name, None)
            self._state.shed_suspects.discard(name)

    def rival_trip(self, fault: LocatedFault) -> Wait | None:
        """Breakers that a load-shedding relay opens do so together. Whether another may still turn out to have."""
        known, within_s = self._known, self._together_s(fault)
        reason = f"waiting to learn whether {fault.tripped} was shedding load"
        if known.now < (until := fault.at + within_s):
            return Wait(reason, until)
        pending = (opening for opening in self._state.openings.values() if not opening.is_left_open)
        rivals = (opening for opening in pending if abs(opening.at - fault.at) <= within_s)
        return Wait(reason, known.now + TOGETHER_S) if any(map(self._may_be_lone, rivals)) else None

    def _lone_trips_near(self, at: float, within_s: float) -> list[str]:
        return [name for name, tripped_at in self._state.lone_trips.items() if abs(tripped_at - at) <= within_s]

    def _together_s(self, fault: LocatedFault) -> float:
        """How far apart the reports of this trip and of another at the same moment may come."""
        telemetry = self._known.telemetry
        own_s = telemetry.timing(switch(fault.tripped)).latency_s if fault.tripped else 0.0
        return TOGETHER_S + max(own_s, telemetry.slowest_trip_report_s)

    def _may_be_lone(self, opening: Opening) -> bool:
        if opening.trips != 1 or not self._known.grid.switches[opening.name].has_relay:
            return False
        report = self._known.telemetry.switches[opening.name].report
        beyond = self._known.switches_at(opening.cut_off) - self._state.openings.keys()
        return not (report and report.lockout is False) and beyond.isdisjoint(self._flags.raised)

    def _is_unexplained_trip(self, opening: Opening) -> bool:
        if opening.cause == OpenCause.SILENT_AFTER_TRIP:
            return self._may_be_lone(opening)
        return opening.cause == OpenCause.UNEXPLAINED and self._known.grid.switches[opening.name].has_relay
