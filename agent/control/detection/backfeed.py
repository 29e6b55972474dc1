"""Supply where the switch positions say there should be none: a close not heard of, or a generator's island."""

from collections.abc import Iterator
from typing import Literal

from ..events import SwitchReport
from ..known import Known
from ..outbox import Wait, switch
from ..telemetry.records import LIVE_PU
from .voltage import SETTLE_S

Quantity = Literal["voltage", "current"]


class BackfeedWatch:
    """The one owner of the voltages and currents measured in de-energised sections."""

    def __init__(self, known: Known, first_seen: dict[str, float]) -> None:
        self._known, self.first_seen = known, first_seen

    def on_report(self, report: SwitchReport) -> bool:
        """Whether it is news."""
        known, name = self._known, report.switch
        record, is_dark = known.telemetry.switches[name], known.supply.is_dark_on_both_sides(name)
        is_settled = record.sampled_at >= self.dark_since(name) + SETTLE_S
        if not (is_dark and is_settled and record.closed and self.supply_shown(name)):
            return self.first_seen.pop(name, None) is not None
        is_new = name not in self.first_seen
        self.first_seen.setdefault(name, record.sampled_at)
        return is_new

    def supply_shown(self, name: str) -> Quantity | None:
        """By its last report. Its current counts only if it has no voltmeter."""
        report = self._known.telemetry.switches[name].report
        if report is None or not report.closed:
            return None
        if report.v_pu is None:
            return "current" if (report.i_a or 0.0) > self._known.settings.dead_a else None
        return "voltage" if report.v_pu > LIVE_PU else None

    def forget_the_supplied(self) -> None:
        for name in [name for name in self.first_seen if not self._known.supply.is_dark_on_both_sides(name)]:
            del self.first_seen[name]

    def dark_since(self, name: str) -> float:
        outage = self._known.supply.state.outages.get(self._known.grid.switch_zones[name][0])
        return outage.last_live_at if outage else self._known.outbox.state.started_at

    def unheard_ties(self, name: str) -> list[str]:
        """The open switches around its section that have not said since that they are still open."""
        known = self._known
        around = known.switches_at(known.supply.dark_beside(name)) & known.supply.opened
        return sorted(tie for tie in around if known.telemetry.switches[tie].sampled_at < self._asked_from(name))

    def explanation(self, name: str) -> Wait | None:
        """The report of a close may be on its way."""
        ties = filter(self._known.polling.is_expected, map(switch, self.unheard_ties(name)))
        words = dict.fromkeys(ties, self._asked_from(name))
        return Wait(f"waiting to learn what supplies {name}", words=words) if words else None

    def review(self) -> Iterator[str]:
        """The switches whose reading nothing explains, and that have shown it again after a slow meter's time."""
        known = self._known
        for name in sorted(self.first_seen):
            meter = switch(name)
            again_at = max(self._asked_from(name), self.dark_since(name) + known.telemetry.timing(meter).answer_s)
            if wait := self.explanation(name):
                known.outbox.expect(wait)
            elif known.telemetry.switches[name].sampled_at >= again_at:
                yield name
            elif known.polling.is_expected(meter):
                known.outbox.expect(Wait("", words={meter: again_at}))

    def _asked_from(self, name: str) -> float:
        return self.first_seen[name] + SETTLE_S
