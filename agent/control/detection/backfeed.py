"""Supply where the switch positions say there should be none: a close not heard of, or a generator's island."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from ..events import SwitchReport
from ..known import Known
from ..outbox import Wait, switch
from ..telemetry.records import LIVE_PU
from ..telemetry.supply import SupplyChange
from .voltage import SETTLE_S

Quantity = Literal["voltage", "current"]


@dataclass(slots=True)
class Backfeed:
    quantity: Quantity
    since: float
    is_sure: bool = False
    """It is no slow meter's reading from before the outage."""
    has_gone: bool = False
    """Perhaps only because the feeder beyond a tie has tripped, so the doubt stands until the ties are heard."""
    alarmed_at: float | None = None


@dataclass(slots=True)
class BackfeedState:
    measured: dict[str, Backfeed] = field(default_factory=dict)
    """By the switch that measured it."""
    read_dead: set[str] = field(default_factory=set)
    """The switches whose meters have shown their present outage."""


class BackfeedWatch:
    """The one owner of the voltages and currents measured in de-energised sections."""

    def __init__(self, known: Known, state: BackfeedState) -> None:
        self._known, self._read_dead, self.measured = known, state.read_dead, state.measured

    def on_report(self, report: SwitchReport) -> bool:
        """Whether it is news."""
        known, name = self._known, report.switch
        if not known.supply.is_dark_on_both_sides(name):
            return False
        record, backfeed, quantity = known.telemetry.switches[name], self.measured.get(name), self._shown_by(report)
        if quantity is None or not (record.closed and report.closed):
            if self._shows_outage(report):
                self._read_dead.add(name)
            return backfeed is not None and self._end(name)
        dark_for_s = record.sampled_at - self.dark_since(name)
        if dark_for_s < SETTLE_S:
            return False
        is_sure = name in self._read_dead or dark_for_s >= known.telemetry.timing(switch(name)).answer_s
        if backfeed is None or backfeed.has_gone:
            self.measured[name] = Backfeed(quantity, record.sampled_at, is_sure)
            return True
        backfeed.is_sure |= is_sure
        return False

    def on_shift(self, shift: SupplyChange) -> None:
        known = self._known
        for name in known.switches_at(shift.energised):
            self.measured.pop(name, None)
            self._read_dead.discard(name)
        # A meter's report of an outage may come before that of the trip.
        reports = (known.telemetry.switches[name].report for name in known.switches_at(shift.darkened))
        self._read_dead.update(report.switch for report in reports if report and self._shows_outage(report))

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
        """The switches whose reading nothing explains, once a tie's report and a slow meter have had their time."""
        known = self._known
        for name in [name for name in self.measured if not known.polling.is_expected(switch(name))]:
            self._end(name)
        for name, backfeed in sorted(self.measured.items()):
            meter = switch(name)
            again_at = max(self._asked_from(name), self.dark_since(name) + known.telemetry.timing(meter).answer_s)
            if backfeed.has_gone and not self.unheard_ties(name):
                del self.measured[name]
            elif wait := self.explanation(name):
                known.outbox.expect(wait)
            elif backfeed.has_gone or known.telemetry.switches[name].sampled_at >= again_at:
                backfeed.alarmed_at = backfeed.alarmed_at or known.now
                yield name
            else:
                known.outbox.expect(Wait("", words={meter: again_at}))

    def _end(self, name: str) -> bool:
        """The meter shows it no more, or has fallen silent. Whether that is news."""
        backfeed = self.measured[name]
        had_gone, backfeed.has_gone = backfeed.has_gone, True
        if not backfeed.is_sure:
            del self.measured[name]
        return not had_gone

    def _shown_by(self, report: SwitchReport) -> Quantity | None:
        """Its current counts only if it has no voltmeter."""
        if report.v_pu is None:
            return "current" if (report.i_a or 0.0) > self._known.settings.dead_a else None
        return "voltage" if report.v_pu > LIVE_PU else None

    def _shows_outage(self, report: SwitchReport) -> bool:
        return (report.v_pu is not None or report.i_a is not None) and self._shown_by(report) is None

    def _asked_from(self, name: str) -> float:
        return self.measured[name].since + SETTLE_S
