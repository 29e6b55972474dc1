"""What the agent can be held to know: only what had reached it when it gave a command."""

import math
from collections import deque
from dataclasses import dataclass, replace

from ..adapters.points import device_of
from ..agent.control.events import SettingReport, SwitchReport
from ..agent.grid.model import Grid
from ..agent.grid.state import Device, DeviceKind, State
from ..agent.grid.topology import connected

UNREPORTED = "what caused it had not been reported"
CLOSED_UNREPORTED = "a switch on the way had closed unreported"
_MOST_KEPT = 256
_LIVE_PU = 0.5
_LINK_OR_CLOCK_S = 30.0  # a clock that is behind by less looks like a slow link


@dataclass
class OutsideChange:
    """A switch, source or generator went on or off by no command of the agent's."""

    kind: DeviceKind | None
    """None for a source."""
    name: str
    on: bool
    zones: frozenset[int] = frozenset()
    """Where the voltage shows a source's change."""
    heard_at: float = math.inf
    causes: tuple["OutsideChange", ...] = ()
    """A generator that goes dark is known to trip once the loss of its supply is known."""
    at: float = -math.inf
    """A report that was made before then tells nothing of it."""

    def is_known(self, by: float) -> bool:
        return any(change.heard_at <= by for change in (self, *self.causes))


class Knowledge:
    """What had reached the agent, and when. The checker excuses a breach only by this."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._changes: deque[OutsideChange] = deque(maxlen=_MOST_KEPT)
        self._unheard: list[OutsideChange] = []
        self._barred_at: dict[Device, float] = {}
        self._growths: deque[tuple[float, dict[str, float]]] = deque(maxlen=_MOST_KEPT)
        self.last_heard: dict[Device, float] = {}
        """A report counts from when it was made, not from when it came."""
        self.last_said: dict[str, tuple[SwitchReport, float]] = {}
        """Each switch's last report, with when it was made."""
        self.flags_heard: deque[tuple[str, float]] = deque(maxlen=_MOST_KEPT)
        self.openings_heard: deque[tuple[str, float]] = deque(maxlen=_MOST_KEPT)
        self.commands: deque[tuple[str, str, float]] = deque(maxlen=_MOST_KEPT)
        """Each switch that one reached, with its action and when it was sent."""
        self.first_seen_closed: dict[str, float] = {}
        """When the first report that each switch was closed was made."""
        self.first_seen_live: dict[int, float] = {}
        """Likewise, of a voltage in each zone."""
        self.tagged_at: dict[str, float] = {}
        self.sources_lost_at: dict[str, float] = {}
        self.open_poles: dict[str, float] = {}
        """Since when each switch has been heard to have a pole open."""
        self.slowness_s: dict[Device, float] = {}
        """How late its reports seem, beyond what the file says."""
        self.undatable: set[Device] = set()
        self.flagged: dict[str, float] = {}
        """When each flag that is set was first heard."""

    def changed(self, before: State, after: State, at: float = -math.inf) -> None:
        tables: tuple[tuple[DeviceKind | None, frozenset[str], frozenset[str]], ...] = (
            ("switch", before.opened, after.opened),
            (None, before.lost_sources, after.lost_sources),
            ("generator", before.tripped_generators, after.tripped_generators),
        )
        losses: list[OutsideChange] = []
        for kind, was_off, off in tables:
            for name in sorted(was_off ^ off):
                fed = () if kind else connected(self._grid, after.opened, [self._grid.bus_zone(name)])
                self._changes.append(change := OutsideChange(kind, name, name not in off, frozenset(fed), at=at))
                if name in off and kind == "generator":
                    change.causes = tuple(losses)
                elif name in off:
                    losses.append(change)
        self._unheard = [change for change in self._changes if change.heard_at == math.inf]

    def learn_position(self, switch: str) -> None:
        """The agent moved it, or an operator said where it is, so earlier surprises there excuse nothing more."""
        for change in self._changes:
            if change.kind == "switch" and change.name == switch:
                change.heard_at = -math.inf

    def failed(self, device: Device, mode: str, seconds: float) -> None:
        if mode == "late" or (mode == "wrong_clock" and -_LINK_OR_CLOCK_S <= seconds < 0):
            self.slowness_s[device] = self.slowness_s.get(device, 0.0) + abs(seconds)
        if mode in ("wrong_clock", "frozen_clock"):
            self.undatable.add(device)

    def last_change(self, switch: str) -> OutsideChange | None:
        return next(
            (change for change in reversed(self._changes) if (change.kind, change.name) == ("switch", switch)), None
        )

    def grew(self, at: float, growth: dict[str, float]) -> None:
        self._growths.append((at, dict(growth)))

    def hear(self, report: SwitchReport | SettingReport, at: float, made_at: float) -> None:
        if made_at < self.last_heard.get(device_of(report), -math.inf) - _LINK_OR_CLOCK_S:
            return  # old news tells nothing new
        if isinstance(report, SwitchReport):
            name, device = report.switch, Device("switch", report.switch)
            if not report.closed and (name not in self.last_said or self.last_said[name][0].closed):
                self.openings_heard.append((name, at))
            if report.closed:
                self.first_seen_closed.setdefault(name, made_at)
            if (report.v_pu or 0.0) > _LIVE_PU:
                self.first_seen_live.setdefault(self._grid.switch_zones[name][0], made_at)
            self.last_said[name] = report, made_at
            if report.fault and name not in self.flagged:
                self.flagged[name] = at
                self.flags_heard.append((name, at))
            elif report.fault is False:
                self.flagged.pop(name, None)
            if report.open_poles:
                self.open_poles.setdefault(name, at)
            elif self.open_poles:
                self.open_poles.pop(name, None)
            if report.tagged:
                self.tagged_at.setdefault(name, at)
            elif self.tagged_at:
                self.tagged_at.pop(name, None)
        else:
            device = report.device
        self.last_heard[device] = max(at if device in self.undatable else made_at, self.last_heard.get(device, made_at))
        if report.tagged or report.local:
            self._barred_at.setdefault(device, at)
        elif self._barred_at:
            self._barred_at.pop(device, None)
        if self._unheard:
            self._hear_changes(report, at, made_at)

    def knew_barred(self, device: Device, by: float) -> bool:
        return self._barred_at.get(device, math.inf) <= by

    def believed(self, state: State, by: float) -> State:
        """`state` without the changes that had not been reported by then."""
        off = {"switch": set(state.opened), None: set(state.lost_sources), "generator": set(state.tripped_generators)}
        for change in reversed(self._changes):
            if not change.is_known(by):
                (off[change.kind].add if change.on else off[change.kind].discard)(change.name)
        return replace(
            state,
            opened=frozenset(off["switch"]),
            lost_sources=frozenset(off[None]),
            tripped_generators=frozenset(off["generator"]),
            open_poles=frozenset(pole for pole in state.open_poles if self.open_poles.get(pole[0], math.inf) <= by),
        )

    def closed_unreported(self, by: float) -> set[str]:
        """The switches with a close that had not been reported by then, though they may have opened since."""
        closes = (change for change in self._changes if change.kind == "switch" and change.on)
        return {change.name for change in closes if not change.is_known(by)}

    def growth(self, by: float) -> dict[str, float]:
        return next((growth for at, growth in reversed(self._growths) if at <= by), {})

    def _hear_changes(self, report: SwitchReport | SettingReport, at: float, made_at: float) -> None:
        # One report can tell of several things, such as its switch's opening and the loss of the source behind it.
        told: set[tuple[DeviceKind | None, str]] = set()
        for change in reversed(self._unheard):
            if made_at >= change.at and self._tells(report, change):
                told.add((change.kind, change.name))
            if (change.kind, change.name) in told:  # the earlier changes of that device no longer matter either
                change.heard_at = min(change.heard_at, at)
        self._unheard = [change for change in self._unheard if change.heard_at == math.inf]

    def _tells(self, report: SwitchReport | SettingReport, change: OutsideChange) -> bool:
        if isinstance(report, SettingReport):
            return report.device == (change.kind, change.name) and report.connected == change.on
        if change.kind == "switch":
            return report.switch == change.name and report.closed == change.on
        if change.kind is None and report.v_pu is not None:
            return self._grid.switch_zones[report.switch][0] in change.zones and (report.v_pu > _LIVE_PU) == change.on
        return False
