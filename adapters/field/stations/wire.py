"""What DNP3 and IEC 104 give to the register in the same way."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, ClassVar

from ....agent.grid.model import Grid
from ....agent.grid.state import Device
from ..observed import SiteSurvey
from ..sockets import LinkUrl, Listener
from ..tls import client_context, server_context
from ..wire import ProbeTerms, SimulatorHooks, Site, Wire
from .addressed import Addressing
from .link import StationLink
from .points import StationLine
from .polled import PolledStation, Settings, TcpChannel
from .probe import probe_stations
from .served import ServedStation
from .simulated import SimulatedStations


class TcpStationsWire(Wire[Settings]):
    """The register's entry for a protocol whose stations are reached over TCP."""

    addressing: ClassVar[Addressing]

    def __init__(self, grid: Grid, settings: Settings, among: Collection[Device] | None = None) -> None:
        super().__init__(grid, settings)
        if settings.point_map:
            whole = self.addressing.read_map(settings.point_map, grid)
        else:
            whole = self.addressing.default_map(grid, settings.url or self._simulator())
        self.lines = self.keep(whole, among)

    @classmethod
    @abstractmethod
    def channel_type(cls) -> type[TcpChannel[Any]]: ...

    @property
    def link_defaults(self) -> dict[str, str]:
        """The options of a link that states none."""
        return {}

    @property
    def report_s(self) -> float:
        return self.settings.read_s

    async def link(self, site: Site) -> StationLink:
        return self._link(read_only=False)

    async def probe(self, survey: SiteSurvey, terms: ProbeTerms) -> None:
        # A station that waits for its events to be confirmed puts off a read, and the probe confirms none.
        await probe_stations(survey, self._link(read_only=True), 2 * self.settings.timeout_s + 15)

    def simulated(self, hooks: SimulatorHooks) -> SimulatedStations:
        tls = server_context(self.settings) if self._uses_tls else None

        def serve(lines: Sequence[StationLine], stations: Sequence[ServedStation]) -> AbstractAsyncContextManager[str]:
            url = lines[0].link or self._simulator()
            return self.serve(stations, Listener(url, tls if url.tls else None), self._options(lines))

        return SimulatedStations(self.lines, hooks, serve)

    @classmethod
    def starter_map(cls, grid: Grid) -> str:
        return cls.addressing.starter_map(grid, cls._simulator())

    @classmethod
    def hurried(cls, report_s: float) -> dict[str, Any]:
        return {"refresh_s": report_s}

    @classmethod
    def _simulator(cls) -> LinkUrl:
        return cls.addressing.scheme.parse("127.0.0.1")

    @property
    def _uses_tls(self) -> bool:
        return any(line.link and line.link.tls for line in self.lines)

    def _link(self, *, read_only: bool) -> StationLink:
        tls = client_context(self.settings) if self._uses_tls else None
        links: dict[LinkUrl, list[StationLine]] = {}
        for line in self.lines:
            links.setdefault(line.link or self._simulator(), []).append(line)
        parts: list[tuple[StationLine, PolledStation]] = []
        for url, lines in links.items():
            channel = self.channel_type()(url, self._options(lines), self.settings, tls, read_only)
            addresses = dict.fromkeys(line.station for line in lines)
            stations = {address: channel.station_at(int(address)) for address in addresses}
            parts += [(line, stations[line.station]) for line in lines]
        return StationLink(parts)

    def _options(self, lines: Sequence[StationLine]) -> dict[str, str]:
        """One line may state an option for its whole link."""
        return self.link_defaults | dict(option for line in lines for option in line.options)
