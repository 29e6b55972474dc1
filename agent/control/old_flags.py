"""Which latched flags to reset, and when."""

from functools import cache

from .guard import rules
from .guard.scene import Scene
from .incidents.incident import Incident
from .incidents.register import Register
from .outbox import switch
from .resets import Resets

_AT_REST = "crew", "restored"


def reset_old_flags(register: Register, resets: Resets) -> None:
    """Only on feeders at rest: where a trip may be under way its flags are needed."""
    known, detection = register.known, register.detection
    unsettled = {zone for zones, _ in (*detection.tripping, *detection.disturbed) for zone in zones}
    unsettled.update(*(incident.outage for incident in register.open if incident.phase not in _AT_REST))

    @cache
    def scene_of(incident: Incident | None) -> Scene:
        if incident is None:
            return Scene(known=known, detection=detection, commands=register.commands)
        return register.scene(incident, "approve" if incident.has_commanded else "automatic")

    for name in sorted(known.telemetry.latched - detection.flags.raised.keys()):
        device, element = switch(name), known.grid.switches[name]
        if resets.is_due(name) and element.remote and not element.locked:
            if not unsettled.isdisjoint(known.grid.switch_zones[name]):
                continue
            incident = register.at(device)
            if (incident is None or incident.phase in _AT_REST) and rules.may_reset(scene_of(incident), device):
                resets.send(name)
