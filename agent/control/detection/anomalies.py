"""What detection can see, and the agent cannot act on. Each is an alarm."""

from collections.abc import Iterator

from ..alarms import Condition
from ..known import Known
from ..outbox import NEVER, listed, switch
from .detection import Detection
from .openings import ALARMING, OpenCause


def anomalies(known: Known, detection: Detection) -> Iterator[Condition]:
    for opening in detection.left_open():
        if opening.cause in ALARMING:
            yield Condition("hold", opening.name, str(opening))
        elif opening.cause == OpenCause.UNEXPLAINED and opening.cut_off & known.supply.dark:
            yield Condition("unexplained", opening.name, f"{opening.name} is open, and nothing says why")
    for name in known.feeders.loop_schemes:
        if _locked_out_unprompted(known, name):
            yield Condition("hold", name, f"the loop scheme's tie {name} has locked out, so a supply may be lost")
    if dead := detection.without_voltage:
        yield Condition("hold", "voltage", f"no voltage at {listed(dead)}, though no switch is known to have opened")
    if live := detection.backfed:
        text = f"supply has been measured at {listed(live)}, in a section that should be de-energised; treat it as live"
        yield Condition("backfeed", "supply", text, members=frozenset(live))
    if flagged := _overdue_flags(known, detection):
        yield Condition("hold", "flags", f"fault flags at {listed(flagged)}, and no word from the protection upstream")


def _locked_out_unprompted(known: Known, name: str) -> bool:
    """A scheme closes its tie only onto a dead side, and neither side is known to have been."""
    record = known.telemetry.switches[name]
    if known.grid.switches[name].closed or record.closed or not record.shows_lockout:
        return False
    sides, back_since = known.grid.switch_zones[name], known.supply.state.back_since
    return all(known.supply.is_live(z) and back_since.get(z, (NEVER,))[0] < record.lockout_at for z in sides)


def _overdue_flags(known: Known, detection: Detection) -> list[str]:
    live = [name for name in detection.flags.raised if all(map(known.supply.is_live, known.grid.switch_zones[name]))]
    if not (live and _lacks_protection(known, live)):  # all at once first, since generators can raise hundreds
        return []
    return sorted(name for name in live if _lacks_protection(known, [name]))


def _lacks_protection(known: Known, names: list[str]) -> bool:
    relays = map(switch, known.supply.protection_above(z for name in names for z in known.grid.switch_zones[name]))
    return any(known.telemetry.reports(relay) and not known.polling.is_expected(relay) for relay in relays)
