"""What most needs a person's attention: the agent's one status, and the conditions for its alarms."""

from collections.abc import Iterator

from ..grid.customers import loads_in
from .alarms import Condition
from .customer_alarms import customer_conditions
from .detection.anomalies import anomalies
from .guard import open_poles, rules
from .guard.scene import Scene
from .incidents.incident import Incident
from .incidents.phases import ADVICE_ONLY, AWAITS_APPROVAL, BY_URGENCY, Phase
from .incidents.register import Register
from .outbox import NO_SWITCH_REPORTS, listed
from .telemetry.timekeeping import timing_alarms


def by_urgency(register: Register) -> list[Incident]:
    """Among equals, one with a priority load off comes first, and then the newest."""

    def urgency(incident: Incident) -> tuple[int, bool, float]:
        is_vital = any(load.priority > 1 for load in loads_in(register.known.grid, incident.outage))
        return BY_URGENCY.index(incident.phase), not is_vital, -incident.opened_at

    return sorted(register.open, key=urgency)


def holds(register: Register) -> Iterator[Condition]:
    """Those of no incident."""
    known, detection = register.known, register.detection
    if not register.open and (
        why := rules.standstill(Scene(known=known, detection=detection, commands=register.commands))
    ):
        yield Condition("hold", why, why)
    aborts = known.orders.state.feeder_aborts
    for why in sorted(set(aborts.values())):
        yield Condition(
            "hold", f"feeders {why}", f"feeder {listed(sorted(h for h in aborts if aborts[h] == why))}: {why}"
        )
    for zones, wait in detection.tripping:
        if known.is_open_ended(wait) and not register.on(zones):
            yield Condition("hold", wait.reason, wait.reason)
    yield from (condition for condition in anomalies(known, detection) if condition.kind == "hold")


def conditions(register: Register) -> Iterator[Condition]:
    known = register.known
    is_starting = known.polling.is_blind and known.now < known.outbox.state.started_at + known.settings.stale_s
    if not is_starting:
        for incident in register.open:
            yield from _of_its_phase(register, incident)
    yield from customer_conditions(register)
    yield from (hold._replace(text=f"holding: {hold.text}") for hold in holds(register))
    yield from (condition for condition in anomalies(known, register.detection) if condition.kind != "hold")
    for device in sorted(known.telemetry.failed):
        text = f"{device.id} is marked failed: {known.telemetry.records[device].failed}"
        yield Condition("failed", " ".join(device), text, register.id_at(device))
    for _, wait in open_poles.waits_for_poles(known):
        known.outbox.expect(wait)
    yield from open_poles.alarms(known)
    yield from known.loading.alarms()
    yield from timing_alarms(known.grid, known.settings, known.telemetry)


def _of_its_phase(register: Register, incident: Incident) -> Iterator[Condition]:
    for fault in incident.faults:
        bounds = listed(register.known.grid.boundary(fault.suspects))
        text = f"source {fault.source} is lost" if fault.source else f"a fault is in the section bounded by {bounds}"
        yield Condition("fault", f"{fault.tripped or fault.source} {fault.at}", text, incident.id, is_news=False)
    if incident.phase == "holding" or incident.way_back:
        why = register.why_stopped(incident) if incident.way_back else incident.reason
        yield Condition("hold", f"{incident.id} {why}", f"holding: {why}", incident.id)
    elif incident.phase == "proposed" and incident.reason not in (ADVICE_ONLY, AWAITS_APPROVAL):
        yield Condition("no_permit", incident.id, incident.reason, incident.id)


def status(register: Register, warnings: list[str]) -> tuple[Phase, str]:
    """`warnings` are what to say while nothing else is under way."""
    known, detection = register.known, register.detection
    found: list[tuple[Phase, str]] = [(incident.phase, incident.reason) for incident in by_urgency(register)]
    found += (("holding", hold.text) for hold in holds(register))
    found += (("locating", wait.reason) for _, wait in detection.tripping)
    if found:
        phase, reason = min(found, key=lambda candidate: BY_URGENCY.index(candidate[0]))
        return phase, listed([*warnings, *filter(None, [reason])]) if phase == "restored" else reason
    if known.polling.is_blind:
        return "watching", NO_SWITCH_REPORTS
    if wait := known.polling.roll_call():
        return "watching", wait.reason
    return "watching", listed([*warnings, *map(str, detection.left_open())])
