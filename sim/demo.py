"""A real agent and a simulated feeder in one process, talking over real sockets on loopback."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from ..adapters.config import Config
from ..adapters.field.register import PROTOCOLS, installed
from ..adapters.field.wire import Wire
from ..adapters.journal.reader import is_journal
from ..adapters.mqtt.broker import embedded_broker
from ..adapters.points import field_devices
from ..adapters.service import LiveAgent, live_agent
from ..agent.control.effects import Effect, Notice
from ..agent.control.events import Mode
from ..agent.control.incidents.phases import AT_REST
from ..agent.control.settings import ControlSettings
from ..agent.control.view import View
from ..agent.errors import InputError
from ..agent.grid.model import Grid
from ..agent.grid.topology import trace
from ..agent.restoration.request import Options
from .feeder import LogEntry
from .live import LiveFeeder, Wiring, live_feeder
from .scenario import Scenario
from .settings import SimSettings
from .stimuli import Repair, Stimulus

MIXTURES = {"mixed": ("mqtt", "modbus"), "all": tuple(PROTOCOLS)}
"""Transports of several protocols, which take the devices in turn."""
_REPORTS_PER_S = 200  # the embedded broker shares a core with the agent and the feeder
_RECONNECT_S = 3.0
_START_LIMIT_S = 60.0
_ESTIMATE_LIMIT_S = 3.0
_AT_REST_S = 0.5
_OUTAGES = frozenset({"lockout", "source_lost", "source_tripped"})


@dataclass(frozen=True)
class TimelineRow:
    """One line of the timeline."""

    at: float
    speaker: Literal["field", "agent"]
    text: str
    level: Literal["info", "warning", "alarm"] = "info"
    unserved_kw: float | None = None


class Demo:
    def __init__(self, agent: LiveAgent, field: LiveFeeder, wires: list[str]) -> None:
        self.agent, self.field, self.wires = agent, field, wires

    def inject(self, stimulus: Stimulus) -> None:
        """Raises `InputError` for a name that the network does not have.

        A repair covers the whole zone of its place, since the agent locates a fault no closer than that.
        """
        if not (isinstance(stimulus, Repair) and stimulus.place):
            self.field.inject(stimulus)
            return
        zone_of = self.agent.grid.fault_zone
        zone = zone_of(stimulus.place)
        for place in [place for place in self.field.feeder.faults if zone_of(place) == zone] or [stimulus.place]:
            self.field.inject(Repair(place))

    async def ready(self) -> None:
        """Wait until the agent has heard every device and can plan."""
        await _until(lambda: sum(self.agent.view().links.values()) >= len(self.field.ends), _START_LIMIT_S)
        self.field.feeder.devices.report_all()  # on a large network, the routine reports are far apart
        self.field.catch_up()
        with suppress(TimeoutError):  # it then shows in the timeline, as a planner that fails
            await asyncio.wait_for(self.agent.ready(), _START_LIMIT_S)
        wired = {name for name, controller in self.field.feeder.devices.switches.items() if controller.wired}
        await _until(
            lambda: wired <= {name for name, s in self.agent.view().switches.items() if s.report}, _START_LIMIT_S
        )
        await _until(lambda: self.agent.view().estimate is not None, _ESTIMATE_LIMIT_S)

    async def at_rest(self) -> None:
        """Wait until the agent has done all that it will do about what was injected."""
        feeder, control = self.field.feeder, self.agent.config.control
        patience_s = control.report_wait_s + control.confirm_s + control.source_loss_s
        last, since = None, time.monotonic()
        while True:
            await asyncio.sleep(0.05)
            view = self.agent.view()
            # The agent's own phase is that of the most urgent incident, which may wait while another is switching.
            phases = [view.phase, *(incident.phase for incident in view.incidents)]
            if last != (news := (feeder.counts.total(), phases)):
                last, since = news, time.monotonic()
            quiet_s = time.monotonic() - since
            answered = _OUTAGES.isdisjoint(feeder.counts) or self._has_an_incident_for_each_outage(view)
            done = answered and AT_REST.issuperset(phases) and view.command is None and feeder.settled
            # A hold may lift by itself once late reports are in.
            if quiet_s > (patience_s if not done else 4 * _AT_REST_S if view.phase == "holding" else _AT_REST_S):
                return

    def _has_an_incident_for_each_outage(self, view: View) -> bool:
        grid = self.agent.grid
        off = trace(grid, grid.normal).feed.keys() - trace(grid, self.field.feeder.state).feed.keys()
        return off <= {zone for incident in view.incidents for zone in incident.dark}


@asynccontextmanager
async def running_demo(
    grid: Grid,
    transport: str,
    on_line: Callable[[TimelineRow], None],
    *,
    mode: Mode = "automatic",
    state_dir: Path | None = None,
) -> AsyncIterator[Demo]:
    """`transport` is a protocol, or one of `MIXTURES`. With no `state_dir`, the journal is thrown away."""
    if state_dir and is_journal(state_dir):
        raise InputError(str(state_dir), "holds a journal already; a demo needs a new folder")
    devices = field_devices(grid)
    protocols = [installed(name) for name in MIXTURES.get(transport, (transport,))][: len(devices)]
    report_s = max(1.0, len(devices) / _REPORTS_PER_S)
    quick = SimSettings(
        report_s=report_s, operate_s=0.15, recloser_dead_s=(0.3, 0.6), breaker_dead_s=(0.3,), regulator_delay_s=1
    )
    control = ControlSettings(
        mode=mode,
        planner=Options(alternatives=2 if mode == "approve" else 0),
        estimate_every_s=report_s,
        source_loss_s=2,
        stale_s=max(15, 4 * report_s),
        report_wait_s=max(8, 2 * report_s),
    )

    def tell(entry: LogEntry) -> None:
        if entry.kind != "reset":  # dozens of them would bury the rest
            on_line(TimelineRow(entry.at, "field", entry.text, unserved_kw=entry.unserved_kw))

    def hear(effect: Effect) -> None:
        if isinstance(effect, Notice):
            on_line(TimelineRow(effect.at, "agent", effect.text, effect.level))

    def wires(urls: Mapping[str, str | None]) -> list[Wire[Any]]:
        tables = [p.settings_type.model_validate({"url": urls[p.name], **p.hurried(report_s)}) for p in protocols]
        return [protocol(grid, tables[n], devices[n :: len(protocols)]) for n, protocol in enumerate(protocols)]

    async with AsyncExitStack() as stack:
        on_broker = any(protocol.uses_broker for protocol in protocols)
        broker = await stack.enter_async_context(embedded_broker()) if on_broker else None
        served = wires({protocol.name: broker if protocol.uses_broker else "127.0.0.1:0" for protocol in protocols})
        field = await stack.enter_async_context(live_feeder(grid, Scenario(settings=quick), Wiring(served), tell))
        urls = {name: end.url for name, end in field.ends.items()}
        folder = state_dir or Path(stack.enter_context(TemporaryDirectory(prefix="feedermend-demo-")))
        config = Config(state_dir=folder, control=control)
        agent = await stack.enter_async_context(live_agent(grid, config, wires=wires(urls), listener=hear))
        yield Demo(agent, field, list(dict.fromkeys(urls.values())))


def hurried(grid: Grid) -> Grid:
    """The same network with generators that return in seconds, not minutes."""
    units = tuple(
        unit.model_copy(update={"reconnect_s": min(unit.reconnect_s, _RECONNECT_S)}) for unit in grid.network.generators
    )
    return Grid(grid.network.model_copy(update={"generators": units})) if units else grid


def telling_fault(grid: Grid) -> str:
    """A fault worth watching: half way along the longest feeder."""
    topology = trace(grid, grid.normal)
    last = next(reversed(topology.feed))
    path = [last, *(zone for _, zone in topology.upstream(last))]
    return grid.zones[path[(len(path) - 1) // 2]].label


async def _until(condition: Callable[[], bool], limit_s: float) -> None:
    for _ in range(round(limit_s / 0.05)):
        if condition():
            return
        await asyncio.sleep(0.05)
