"""The checker's judgement of commands near a fault, by what the agent had been told of that fault."""

from collections import deque
from collections.abc import Collection, Iterator

from ..agent.control.effects import Command
from ..agent.control.events import SwitchReport
from ..agent.grid.state import Device
from ..agent.grid.topology import trace
from .evidence import LIE, Evidence
from .knowledge import CLOSED_UNREPORTED, Knowledge
from .physics import Physics, applied
from .sequences import ReclosingSequences
from .settings import SimSettings

_MOST_TRIPS = 6
_SAME_EVENT_S = 4.0  # the flags of two faults within one reclosing sequence cannot be told apart
_ONE_TRIP_S = 0.05  # two relays that trip this close together seem to have seen one fault
_REPORT_WAIT_S = 4.0  # the least that an agent should give a report that is on its way


class FaultJudge:
    """Keeps the faults that are there now, each with its evidence."""

    def __init__(self, physics: Physics, knowledge: Knowledge, settings: SimSettings) -> None:
        self._physics, self._grid, self._knowledge, self._settings = physics, physics.grid, knowledge, settings
        self.faults: dict[str, int] = {}
        """The zone of each."""
        self.phases: dict[str, str | None] = {}
        self.sequences = ReclosingSequences()
        self._evidence: dict[str, Evidence] = {}
        self._trips: deque[tuple[str | None, float]] = deque(maxlen=_MOST_TRIPS)
        self._closed_onto: set[str] = set()

    def hear(self, report: SwitchReport, at: float, made_at: float) -> None:
        for evidence in self._evidence.values():
            evidence.hear(report, at, at if Device("switch", report.switch) in self._knowledge.undatable else made_at)

    def fault_current_flowed(self, place: str, tripped: str | None, through: Collection[str], at: float) -> None:
        began_at = self.sequences.on_trip(tripped, at) if tripped else at
        for other, evidence in self._evidence.items():
            # Before anything is heard, the flags of two faults that trip one relay cannot be put in order.
            if other != place and (self._knowledge.last_said or evidence.tripped != tripped):
                for name in through:
                    evidence.spend(name)
        if place not in self._evidence:
            state, together = self._physics.state, {name for name, when in self._trips if at - when < _ONE_TRIP_S}
            topology = (
                trace(self._grid, state.with_opened(state.opened - together)) if together else self._physics.topology
            )
            event_at = min(at - _SAME_EVENT_S, began_at)
            stale = [name for name, heard_at in self._knowledge.flagged.items() if heard_at < event_at]
            self._evidence[place] = Evidence(self._grid, topology, self.faults[place], tripped, stale, at)
            said = self._knowledge.last_said.get(tripped or "")
            self._evidence[place].seemed_open = bool(said and not said[0].closed) and place not in self._closed_onto
            self._evidence[place].seemed_locked_out = bool(said and said[0].lockout)
            self._evidence[place].flagged_before = set(self._knowledge.flagged)
        self._evidence[place].last_trip_at = at
        self._evidence[place].carried_it.update(through)
        self._trips.append((tripped, at))

    def flag_set_falsely(self, switch: str) -> None:
        for evidence in self._evidence.values():
            evidence.false_flags.add(switch)

    def flag_failed_to_set(self, switch: str) -> None:
        for evidence in self._evidence.values():
            evidence.failed_flags.add(switch)

    def flag_reset(self, switch: str) -> None:
        for evidence in self._evidence.values():
            evidence.spend(switch)

    def fault_gone(self, place: str) -> None:
        self.faults.pop(place, None)
        self._evidence.pop(place, None)
        self._closed_onto.discard(place)

    def note_close(self) -> None:
        """The agent has closed a switch."""
        self._closed_onto.update(place for place, zone in self.faults.items() if self._physics.is_live(zone))

    def just_flagged(self, zones: set[int], by: float, within_s: float, trip_told_by: float) -> Iterator[str]:
        """The faults whose current passed these zones, with a new flag heard and no trip yet."""
        for place, evidence in self._evidence.items():
            is_unexplained = evidence.has_just_flagged(by, within_s) and not evidence.told_of_its_trip(trip_told_by)
            if is_unexplained and not zones.isdisjoint(evidence.path_zones()):
                yield place

    def energised_by(self, command: Command, sent_at: float) -> Iterator[tuple[str, str]]:
        """What it does wrong to each fault, with the excuse if there is one."""
        after = applied(self._physics.state, command)
        for place, zone in self.faults.items():
            phases = self.phases.get(place)
            if self._physics.feeds(zone, phases) or not self._physics.feeds(zone, phases, after):
                continue
            evidence = self._evidence.get(place)
            text = f"it energises the fault at {place}"
            if evidence is None:
                excuse = "the fault came while the zone was dark"
            elif place in self._closed_onto and evidence.noticed(sent_at):
                excuse, text = "", f"{text} a second time"
            else:
                excuse = evidence.excuse(sent_at, self._unequipped())
            if evidence and excuse == LIE and (unheard := self._still_to_report(evidence, sent_at)):
                excuse, text = "", f"{text}, without waiting for the flag of {unheard[0]}"
            if not excuse and self._was_hidden_by_a_close(zone, evidence, command, sent_at):
                excuse = CLOSED_UNREPORTED
            yield text, excuse

    def _was_hidden_by_a_close(self, zone: int, evidence: Evidence | None, command: Command, by: float) -> bool:
        """Whether the fault's current, or the way from this command to the fault, led through an unreported close."""
        state, unreported = self._physics.state, self._knowledge.closed_unreported(by)
        if evidence and not evidence.carried_it.isdisjoint(unreported):
            return True
        believed = self._knowledge.believed(state, by)
        without_them = state.with_opened(state.opened | unreported)
        return any(
            zone not in trace(self._grid, applied(known, command)).feed
            for known in (believed, without_them)
            if known != state
        )

    def _unequipped(self) -> set[str]:
        """The switches with no indicator that the agent could ever have heard."""
        said = self._knowledge.last_said
        return {
            name
            for name, switch in self._grid.switches.items()
            if not switch.fault_flag or (said[name][0].fault is None if name in said else not switch.remote)
        }

    def _still_to_report(self, evidence: Evidence, by: float) -> list[str]:
        """Indicators on the fault's path that are in touch, and have not had their time."""
        switches = ((name, self._grid.switches[name]) for name in evidence.unheard())
        return [
            name
            for name, switch in switches
            if switch.fault_flag and name in self._knowledge.last_said and name not in self._knowledge.flagged
            if self._knowledge.last_said[name][0].fault is not None
            if evidence.last_trip_at - self._knowledge.last_heard[Device("switch", name)]
            < (switch.report_s or self._settings.report_s) + 1
            if by < evidence.last_trip_at + (switch.flag_delay_s or 0.0) + _REPORT_WAIT_S
        ]
