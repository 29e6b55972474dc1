"""A flag with no trip, above fuses that do not report."""

from ...grid.customers import loads_in, priority_names
from ..known import Known
from ..outbox import listed, switch
from .flags import Flags


def blown_fuse_warning(known: Known, flags: Flags, flagged: str) -> str | None:
    """Of the fuses for which this is the nearest indicator. None if there are none."""
    grid, supply = known.grid, known.supply
    fuses = [
        name
        for name in sorted(known.switches_at(supply.beyond(flagged, across=())) - supply.opened)
        if grid.switches[name].kind == "fuse" and not known.telemetry.reports(switch(name))
        if (zone := supply.fed_through(name)) is not None
        if next(filter(flags.has_indicator, supply.upstream(zone)), None) == flagged
    ]
    if not fuses:
        return None
    vital = priority_names(loads_in(grid, set().union(*(supply.beyond(name, across=()) for name in fuses))))
    text = f"{flagged} saw fault current and nothing tripped, so a fuse may have blown: {listed(fuses)}"
    return f"{text}; priority load may be off: {listed(vital)}" if vital else text
