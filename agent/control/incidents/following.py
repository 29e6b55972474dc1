"""Taking over the decisions that a journal records, where another release made them.

Its events still go through telemetry and detection. But its requests, plans and commands are facts, whether or not
this release would have decided the same.
"""

from ...switching.steps import Step
from ..detection.openings import LocatedFault
from ..effects import Command, FindPlan
from ..feeders import strictest
from ..guard.scene import Move
from .execution import Execution
from .incident import Incident, PlanRequest, Reach
from .register import Register


class Following:
    """Makes the machine's state agree with the decisions in another release's journal."""

    def __init__(self, register: Register, execution: Execution) -> None:
        self._register, self._execution, self._known = register, execution, register.known
        self._adopted: set[str] = set()

    def take_id(self, name: str) -> None:
        """The newest incident that the record has not named yet goes by this id."""
        register = self._register
        unnamed = [incident for incident in register.open if incident.id not in self._adopted and not incident.plans]
        if unnamed and (named := register.named(name)) and named is not unnamed[-1]:
            register.claim(self._known.feeders.zones_of(unnamed[-1].feeders), named)
        elif unnamed:
            register.commands.hand_over(unnamed[-1].id, name)
            unnamed[-1].id = name
        if register.named(name):
            self._adopted.add(name)

    def take_request(self, asked: FindPlan) -> None:
        known, request, register = self._known, asked.request, self._register
        faulted = frozenset(known.grid.fault_zones(request.faults))
        moved = request.state.opened ^ (request.opened_before or request.state.opened)
        left_open = {opening.name for opening in register.detection.left_open()}
        tripped = sorted(name for name in moved & left_open if not faulted.isdisjoint(known.supply.dark_beside(name)))
        incident = (
            register.claim(faulted, register.named(asked.incident)) if faulted else register.named(asked.incident)
        )
        if incident is None:
            return
        self._name(incident, asked.incident)
        for name in tripped:
            incident.outage |= known.supply.dark_beside(name)
            incident.note_move(name, closed=False)
        register.detection.hand_over(tripped)
        if more := (faulted & known.supply.dark) - incident.suspects:
            doubts = ("as the journal records",)
            incident.faults.append(
                LocatedFault(at=known.now, tripped=next(iter(tripped), None), suspects=more, doubts=doubts)
            )
        modes = (known.orders.zone_mode(zone) for zone in known.feeders.zones_of(incident.feeders))
        authority = strictest([known.orders.mode, *modes])
        if authority == "automatic" and known.now >= incident.permit.ends_at:
            authority = "approve"
        incident.start_over()
        incident.goal, incident.plans = request.goal, int(asked.request_id.rpartition(".")[2])
        incident.asked = PlanRequest(asked.request_id, known.now, Reach(authority, request.blocked, incident.suspects))

    def take_command(self, command: Command) -> None:
        register = self._register
        if command.action == "reset" or not register.open:
            return
        planned = (i for i in register.open if i.plan and any(s.device == command.device for s in i.plan.remaining))
        incident = next(planned, None) or register.at(command.device) or register.open[-1]
        step = Step(command.device, command.action, command.setting)
        remaining = incident.plan.remaining if incident.plan else []
        step = next((full for full in remaining if str(full) == str(step)), step)
        if earlier := register.commands.in_flight(incident.id):
            register.commands.give_up(earlier)
        self._execution.note_sent(incident, step)
        register.commands.send(incident.id, step, Move(register.scene(incident, "automatic"), step).energises, command)

    def _name(self, incident: Incident, name: str) -> None:
        self._register.commands.hand_over(incident.id, name)
        incident.id = name
        self._adopted.add(name)
