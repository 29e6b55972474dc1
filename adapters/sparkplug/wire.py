"""Sparkplug's entry in the register."""

from collections.abc import Collection

from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..field.observed import SiteSurvey
from ..field.stations.link import StationLink
from ..field.stations.probe import probe_stations
from ..field.wire import ProbeTerms, SimulatedEnd, SimulatorHooks, Site, Wire
from ..mqtt.topics import topic_level
from .pointmap import default_map, read_map, starter_map
from .settings import SparkplugSettings

# Nothing is sent while nothing changes, and a death tells of a node that has gone. This is only a check on that.
_REBIRTH_EVERY_S = 3600.0


class SparkplugWire(Wire[SparkplugSettings]):
    name, title, settings_type = "sparkplug", "Sparkplug B", SparkplugSettings
    flag_help = "A Sparkplug point map, or the broker as mqtt://HOST:PORT. Give it twice for both."
    libraries = ("google.protobuf",)
    point_map_name = "sparkplug-points.csv"
    uses_broker = True
    transit_s = 0.1

    def __init__(self, grid: Grid, settings: SparkplugSettings, among: Collection[Device] | None = None) -> None:
        super().__init__(grid, settings)
        self.lines = self.keep(read_map(settings.point_map, grid) if settings.point_map else default_map(grid), among)

    @property
    def report_s(self) -> float:
        return _REBIRTH_EVERY_S

    async def link(self, site: Site) -> StationLink:
        host_id = self.settings.host_id or f"feedermend-{topic_level(self.grid.name)}"
        return self._link(await self.settings.on_broker(site), host_id)

    async def probe(self, survey: SiteSurvey, terms: ProbeTerms) -> None:
        link = self._link(self.settings, None, asks=terms.may_publish)
        wait_s = terms.listen_s or 2 * self.settings.timeout_s
        # Each round is a rebirth, which every other host must take in too.
        await probe_stations(survey, link, wait_s, rounds=int(terms.may_publish))
        survey.polls_sent += sum(getattr(channel, "rebirths_asked", 0) for channel in link.channels)

    def simulated(self, hooks: SimulatorHooks) -> SimulatedEnd:
        from .edge import SimulatedNodes

        return SimulatedNodes(self.lines, hooks, self.settings)

    @classmethod
    def starter_map(cls, grid: Grid) -> str:
        return starter_map(grid)

    def _link(self, settings: SparkplugSettings, host_id: str | None, *, asks: bool = True) -> StationLink:
        from .host import Host

        host = Host(settings, [str(line.station) for line in self.lines], host_id, asks=asks)
        return StationLink((line, host.nodes[str(line.station)]) for line in self.lines)
