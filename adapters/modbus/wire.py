"""Modbus's entry in the register."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.runtime.ports import FieldLink
from ..field.observed import SiteSurvey
from ..field.sockets import Listener
from ..field.stations.served import ServedStation
from ..field.wire import ProbeTerms, SimulatedEnd, SimulatorHooks, Site, Wire
from .pointmap import point_map_of, starter_map
from .settings import ModbusSettings


class ModbusWire(Wire[ModbusSettings]):
    name, title, settings_type = "modbus", "Modbus", ModbusSettings
    flag_help = "A Modbus point map, or modbus://HOST:PORT for the default map."
    point_map_name = "points.csv"

    def __init__(self, grid: Grid, settings: ModbusSettings, among: Collection[Device] | None = None) -> None:
        super().__init__(grid, settings)
        self.lines = self.keep(point_map_of(grid, settings), among)

    async def link(self, site: Site) -> FieldLink:
        from .link import ModbusLink

        return ModbusLink(self.lines, self.settings, site.state_dir)

    async def probe(self, survey: SiteSurvey, terms: ProbeTerms) -> None:
        from .poller import units_of
        from .probe import survey_modbus

        await survey_modbus(survey, units_of(self.lines, self.settings), self.settings.poll_s)

    def simulated(self, hooks: SimulatorHooks) -> SimulatedEnd:
        from .devices import ModbusDevices

        return ModbusDevices(self.lines, hooks.on_command)

    @classmethod
    def starter_map(cls, grid: Grid) -> str:
        return starter_map(grid)

    @classmethod
    def hurried(cls, report_s: float) -> dict[str, Any]:
        return {"poll_s": report_s / 5, "timeout_s": 5}

    @classmethod
    def serve(
        cls, stations: Sequence[ServedStation], listener: Listener, options: Mapping[str, str]
    ) -> AbstractAsyncContextManager[str]:
        from .outstation import serving

        return serving(stations, listener)
