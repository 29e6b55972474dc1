"""The alarms about who is off. While the agent is at work they may be back in seconds, so each waits for it to rest."""

from collections.abc import Iterator, Sequence

from ..grid.customers import customers_of, loads_in, priority_names
from ..grid.network import Load
from .alarms import Condition
from .incidents.incident import Incident
from .incidents.phases import AT_REST
from .incidents.register import Register
from .off_areas import dark_by_incident, shed_by_incident
from .outbox import listed


def customer_conditions(register: Register) -> Iterator[Condition]:
    known, shed = register.known, shed_by_incident(register)
    for incident, zones in dark_by_incident(register).items():
        name = incident.id if incident else None
        rejected = [load for load, share in shed.get(incident, ()) if share >= 1]
        off = [load for load in (*loads_in(known.grid, zones), *rejected) if load.priority > 1]
        if vital := off + [load for load, share in shed.get(incident, ()) if share < 1 < load.priority]:
            is_due = incident.phase in AT_REST if incident else not register.detection.tripping
            text = f"priority load is off{'' if vital == off else ' or partly shed'}: {listed(priority_names(vital))}"
            yield Condition("priority_load", name or "", text, name, is_due=is_due, members=_ids(vital))
        if incident:
            yield from _healthy(register, incident, zones - incident.suspects, rejected)
    if shedding := known.telemetry.shedding:
        yield Condition(
            "shedding", "", f"load is being shed at {listed(sorted(shedding))}", members=frozenset(shedding)
        )


def _healthy(register: Register, incident: Incident, zones: set[int], rejected: list[Load]) -> Iterator[Condition]:
    grid, at_rest = register.known.grid, incident.phase in AT_REST
    interrupted, others = loads_in(grid, zones & incident.interrupted), loads_in(grid, zones - incident.interrupted)
    for kind, loads, is_due, why in (
        ("interrupted", interrupted, at_rest, "switched off for a transfer that has stopped"),
        ("left_off", others + rejected, incident.phase == "restored", "left off outside the faulted section"),
    ):
        if loads:
            count = sum(map(customers_of, loads))
            text = f"{count:,} customer{' is' if count == 1 else 's are'} {why}"
            yield Condition(kind, incident.id, text, incident.id, is_due=is_due, members=_ids(loads))


def _ids(loads: Sequence[Load]) -> frozenset[str]:
    return frozenset(load.id for load in loads)
