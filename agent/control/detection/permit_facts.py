"""The facts about an outage that its permit rests on."""

from collections.abc import Sequence

from ..known import Known
from ..outbox import switch
from .flags import Flags
from .openings import Closing, LocatedFault, OpenCause, Opening, PermitFacts
from .state import DetectionState

_LEAST_LOADING_WINDOW_S = 300.0
_HELD_S = 60.0  # a line that a person has switched is in their hands for this long


def loading_window_s(known: Known) -> float:
    """How long after a close a trip may still be its doing. Overload relays take up to minutes."""
    return max(known.settings.restore_within_s, _LEAST_LOADING_WINDOW_S)


def facts_about(
    known: Known,
    flags: Flags,
    opening: Opening,
    fault: LocatedFault | None,
    inner: Sequence[Opening],
    state: DetectionState,
) -> PermitFacts:
    """`inner` are the other openings in its area. With no `fault`, there was none to locate."""
    telemetry = known.telemetry
    zones = set(fault.never_energised if fault else opening.cut_off)
    tripped = [o for o in (opening, *inner) if not o.is_source and not o.is_left_open]
    switches = known.switches_at(zones)
    flagged_beyond = any(flags.is_new(name, opening) for name in switches - {opening.name})
    recent = [closing for closing in state.closings if closing.energised & zones]
    by_hand = [
        *(other.name for other in inner if other.cause in (OpenCause.ON_PURPOSE, OpenCause.UNEXPLAINED)),
        *(other.name for other in inner if is_a_doubtful_trip(flags, other)),
        *(other.name for other in tripped if switch(other.name) in telemetry.local),
        *(c.switch for c in recent if c.by == "person" and opening.earliest - c.at < _HELD_S),
        *(name for name, at in state.opened_by_hand.items() if name in switches and opening.earliest - at < _HELD_S),
    ]
    denying = [opening] if fault and fault.head == "clear" else []
    denying += (other for other in inner if other.cause == OpenCause.LOCKED_OUT and _says_clear(known, flags, other))
    return PermitFacts(
        began_at=min(_began_at(known, other) for other in (opening, *tripped)),
        seen=all(other.seen for other in (opening, *tripped)),
        denied_by=next((other.name for other in denying if other.trips == 1), None),
        tagged=next((other.name for other in tripped if other.tagged or switch(other.name) in telemetry.tagged), None),
        loaded_by=next((c.switch for c in recent if _may_have_caused(known, c, opening, flagged_beyond)), None),
        switched_by_hand=next(iter(by_hand), None),
    )


def _began_at(known: Known, opening: Opening) -> float:
    doubt_s = 0.0 if opening.is_source else known.telemetry.timing(switch(opening.name)).answer_s
    return max(opening.supplied_at, opening.earliest - known.polling.watch_s - doubt_s)


def is_a_doubtful_trip(flags: Flags, opening: Opening) -> bool:
    """Only another's flag made a trip of it, and that may be a stray one."""
    return opening.cause == OpenCause.NO_LOCKOUT and opening.trips == 1 and not flags.is_new(opening.name, opening)


def _says_clear(known: Known, flags: Flags, opening: Opening) -> bool:
    report = known.telemetry.switches[opening.name].report
    return report is not None and report.fault is False and not flags.is_new(opening.name, opening)


def _may_have_caused(known: Known, closing: Closing, opening: Opening, flagged_beyond: bool) -> bool:
    """Any two of these: it was recent, it added another feeder's load, and no fault current showed further on."""
    if closing.by == "person" or opening.cause == OpenCause.SUPPLY_LOST:
        return False
    is_recent = opening.earliest - closing.at < loading_window_s(known)
    still_closed = closing.switch == opening.name or closing.switch not in known.supply.opened
    return still_closed and is_recent + closing.transfer + (not flagged_beyond) >= 2
