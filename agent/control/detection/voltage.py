"""Voltage that is missing where the switch positions say it should be: a lost source, or a trip not heard of."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..events import SwitchReport
from ..known import Known
from ..outbox import Wait, switch
from ..telemetry.records import DEAD_PU, LIVE_PU, Change, SwitchRecord

METER_S = 0.25
"""After the flows change, before a reading can show it."""
SETTLE_S = 1.0
"""After a zone is energised or goes dark, before its voltage is believed."""


@dataclass(frozen=True)
class NoVoltage:
    since: float
    watched: bool
    stamp: float | None = None
    """Of the report that first showed it, if that clock is in step."""


@dataclass(slots=True)
class VoltageState:
    missing: dict[str, NoVoltage] = field(default_factory=dict)
    """By the switch that should be live and measures none."""
    line_side: set[str] = field(default_factory=set)
    """Breakers that have read no voltage after tripping on a fault, so that their sensor is not at their bus."""


def reads_live(record: SwitchRecord, since: float) -> bool:
    return record.closed and record.seen_live_at == record.sampled_at >= since


def reads_dead(record: SwitchRecord) -> bool:
    return record.report is not None and record.report.v_pu is not None and record.report.v_pu < DEAD_PU


class VoltageWatch:
    """The one owner of the missing voltages that nothing explains yet."""

    def __init__(self, known: Known, state: VoltageState) -> None:
        self._known, self.state, self.missing = known, state, state.missing

    def on_report(self, report: SwitchReport, changes: set[Change], *, flagged: bool) -> bool:
        """Whether it is news."""
        known, name = self._known, report.switch
        record = known.telemetry.switches[name]
        if not reads_dead(record) or not known.supply.is_live(zone := known.grid.switch_zones[name][0]):
            return self.missing.pop(name, None) is not None
        if not report.closed:
            if flagged and known.supply.fed_through(name) == known.grid.switch_zones[name][1]:
                self.state.line_side.add(name)
            return flagged and self.missing.pop(name, None) is not None
        back = known.supply.state.back_since.get(zone)
        if name in self.missing or (back and record.sampled_at < back[0] + SETTLE_S):
            return False
        self.missing[name] = NoVoltage(known.now, Change.UNWATCHED not in changes, known.telemetry.stamp(name))
        return True

    def note_dead_busbar(self, name: str, since: float, *, watched: bool) -> None:
        """A breaker has opened with no flag. Its sensor is at its bus, so no voltage there means no supply."""
        known = self._known
        zone = known.grid.switch_zones[name][0]
        on_busbar = zone in known.feeders.stations and known.supply.is_live(zone)
        record = known.telemetry.switches[name]
        if on_busbar and name not in self.state.line_side and reads_dead(record):
            since = known.now if record.seen_live_at >= since + METER_S else since  # it outlived the opening
            self.missing.setdefault(name, NoVoltage(since, watched, known.telemetry.stamp(name)))

    def forget(self, switches: Iterable[str]) -> None:
        for name in switches:
            self.missing.pop(name, None)

    def sources_back(self, report: SwitchReport) -> list[str]:
        known = self._known
        zone = known.grid.switch_zones[report.switch][0]
        lost = known.supply.state.lost_sources
        if (
            not lost
            or (report.v_pu or 0.0) <= LIVE_PU
            or zone not in known.feeders.stations
            or known.supply.is_live(zone)
        ):
            return []
        return [bus for near in sorted(known.supply.circuit([zone])) for bus in known.grid.zones[near].sources]

    def reach(self, name: str) -> set[int]:
        """The zones whose supply a loss of voltage at this switch puts in doubt."""
        known = self._known
        zone = known.grid.switch_zones[name][0]
        return self._fed_from(zone) if zone in known.feeders.stations else known.supply.circuit([zone])

    def _fed_from(self, zone: int) -> set[int]:
        known = self._known
        fed = (far for other, far in known.grid.zones[zone].switches if other not in known.supply.opened)
        return set(known.supply.joined([zone, *fed]))

    def explanation(self, name: str) -> Wait | None:
        """The report of a trip, or of someone's switching, may be on its way."""
        known, since = self._known, self.missing[name].since
        above = map(switch, known.supply.upstream(known.grid.switch_zones[name][0]))
        records = known.telemetry.records
        words = {
            device: since
            for device in above
            if known.polling.is_expected(device) and records[device].sampled_at < since
        }
        until = since + known.settings.report_wait_s
        if known.now >= until and not words:
            return None
        return Wait(f"waiting to learn what disturbed {name}", until if known.now < until else None, words)

    def lost_source(self, name: str) -> Wait | list[str]:
        """The sources behind a busbar that has read dead for long enough, while nothing that they feed reads live."""
        known, since = self._known, self.missing[name].since
        grid, telemetry, zone = known.grid, known.telemetry, known.grid.switch_zones[name][0]
        report = telemetry.switches[name].report
        carrying = report is not None and (report.i_a or 0.0) > known.settings.dead_a
        if zone not in known.feeders.stations or carrying or not telemetry.is_in_touch(switch(name)):
            return []
        top = zone
        while step := known.supply.feed[top]:
            top = step[1]
        fed = self._fed_from(top)
        meters = {n: r for n in known.switches_at(fed) if (r := telemetry.switches[n]).seen_live_at > 0 and r.closed}
        meters = {n: record for n, record in meters.items() if grid.switch_zones[n][0] in fed}
        if any(reads_live(record, since + SETTLE_S) for record in meters.values()):
            return []  # a blown fuse on one voltage sensor
        asked = [switch(other) for other in meters if not reads_dead(meters[other])]
        unheard = [
            d for d in asked if known.polling.is_expected(d) and telemetry.records[d].sampled_at < since + SETTLE_S
        ]
        until = since + known.settings.source_loss_s + telemetry.timing(switch(name)).latency_s
        if known.now < until or unheard:
            reason = f"waiting to see whether the voltage at {name} returns"
            return Wait(reason, until if known.now < until else None, dict.fromkeys(unheard, since + SETTLE_S))
        return list(grid.zones[top].sources)
