"""Serving the agent's points, and carrying out what SCADA writes to them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from ...agent.control.events import InhibitReport, Mode, OperatorAction
from ..cancelling import in_background
from ..field.register import installed
from ..field.sockets import Listener
from ..field.stations.points import StationWrite
from ..field.stations.served import ServedStation
from ..field.tls import server_context
from .points import MODES, agent_points
from .settings import ScadaSettings

if TYPE_CHECKING:
    from ..service import LiveAgent

OPERATOR = "SCADA"

# A pulse says nothing of which way, so it is refused.
_INHIBITS = {"latch_on": True, "close": True, "on": True, "latch_off": False, "trip": False, "off": False}
_REFRESH_S = 1.0
_SOONEST_AGAIN_S = 0.2  # a view of a large network takes milliseconds, which a restoration needs more
_MOST_WAITING = 100


class _AgentOutstation:
    def __init__(self, agent: "LiveAgent", settings: ScadaSettings) -> None:
        self._agent, self._modes = agent, settings.modes
        self._points = agent_points(agent.grid, settings)
        self._written = {point.written_at: point for point in self._points if point.written_at}
        self._actions: asyncio.Queue[OperatorAction] = asyncio.Queue(_MOST_WAITING)
        self._stirred = asyncio.Event()
        self.station = station = ServedStation(settings.address)
        station.outputs = set(self._written)
        station.accepts, station.obeys = self._accepts, self._obeys
        self._refresh()

    async def run(self) -> None:
        unsubscribe = self._agent.subscribe(lambda _: self._stirred.set())
        try:
            async with in_background(self._submit()):
                while True:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_REFRESH_S):
                            await self._stirred.wait()
                    await asyncio.sleep(_SOONEST_AGAIN_S)
                    self._stirred.clear()
                    self._refresh()
        finally:
            unsubscribe()

    async def _submit(self) -> None:
        while True:
            await self._agent.submit(await self._actions.get())

    def _refresh(self) -> None:
        view, healthy = self._agent.summary(), self._agent.health().ok
        self.station.update({point.read_at: point.value(view, healthy=healthy) for point in self._points}, None)

    def _mode_in(self, write: StationWrite) -> Mode | None:
        return next((mode for code, mode in enumerate(MODES) if code == write.value and mode in self._modes), None)

    def _accepts(self, write: StationWrite) -> bool:
        if (point := self._written.get(write.key)) is None:
            return False
        return write.code in _INHIBITS if point.name == "inhibit" else bool(self._mode_in(write))

    def _obeys(self, write: StationWrite) -> bool:
        if not self._accepts(write):
            return False
        point, now = self._written[write.key], self._agent.now()
        if point.name == "inhibit":
            self._agent.loop.deliver(InhibitReport(now, _INHIBITS[write.code], now, "set at the agent's outstation"))
        elif self._actions.full():
            return False
        else:
            mode = self._mode_in(write)
            self._actions.put_nowait(OperatorAction(now, OPERATOR, "set_mode", mode=mode, feeder=point.feeder))
        self._stirred.set()
        return True


@asynccontextmanager
async def serve_scada(agent: "LiveAgent", settings: ScadaSettings) -> AsyncIterator[str]:
    """For the length of the block. Yields where it listens."""
    protocol, outstation = installed(settings.listen.scheme), _AgentOutstation(agent, settings)
    tls = server_context(settings) if settings.listen.tls else None
    listener = Listener(settings.listen, tls, settings.allow, on_junk=lambda: agent.metrics.count_drop("scada_junk"))
    options = {"time_zone": settings.time_zone} | ({} if settings.master is None else {"master": str(settings.master)})
    async with protocol.serve([outstation.station], listener, options) as url, in_background(outstation.run()):
        yield url
