"""Whether an incident's own switching has left a feeder past a limit."""

from dataclasses import replace

from ...grid.flow.limits import excesses_while_regulating
from ...grid.flow.powerflow import power_flow
from ..known import Known
from .incident import Incident


def review_loading(known: Known, incident: Incident) -> None:
    """After each look at the loading. Relief is planned for a limit that the old configuration would not pass."""
    held = incident.plan
    if held is None or not ((held.goal == "relieve" and not held.done) or all(step.crew for step in held.remaining)):
        return
    around = known.feeders.zones_of(incident.feeders)
    over = known.loading.lasting(set(known.supply.joined(around)) - known.grid.stiff_zones)
    if over:
        opened = incident.opened_before(known.supply.opened)
        flow = power_flow(known.grid, replace(known.demand.present_state(), opened=opened), around, past_stiff=False)
        then = (flow and excesses_while_regulating(flow, known.settings.policy.until_regulated_pu)) or {}
        tolerated = then, dict(incident.allowed), known.loading.emergency_room()
        over = [
            e for e in over if e.by > max(old.get(e.limit, 0.0) for old in tolerated) + known.loading.margin(e.limit)
        ]
    if over and incident.overload is None:
        incident.overload, incident.goal = str(max(over, key=lambda excess: excess.by)), "relieve"
        known.outbox.note("overload", f"{incident.overload}; planning relief", "alarm", incident.id)
        incident.start_over()
    elif not over and incident.overload:
        incident.overload = None
        incident.outdate()
