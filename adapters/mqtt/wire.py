"""MQTT's entry in the register."""

from collections.abc import Collection

from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.runtime.ports import FieldLink
from ..field.observed import SiteSurvey
from ..field.wire import ProbeTerms, SimulatedEnd, SimulatorHooks, Site, Wire
from ..points import field_devices
from .settings import MqttSettings


class MqttWire(Wire[MqttSettings]):
    name, title, settings_type = "mqtt", "MQTT", MqttSettings
    flag_help = "The broker, as mqtt://HOST:PORT. Default, with no other link: the one that `run` starts on loopback."
    uses_broker = True
    transit_s = 0.1

    def __init__(self, grid: Grid, settings: MqttSettings, among: Collection[Device] | None = None) -> None:
        super().__init__(grid, settings)
        self.devices = tuple(field_devices(grid) if among is None else among)

    async def link(self, site: Site) -> FieldLink:
        from .link import MqttLink

        return MqttLink(self.grid, await self.settings.on_broker(site), self.devices)

    async def probe(self, survey: SiteSurvey, terms: ProbeTerms) -> None:
        from .probe import MqttSurvey
        from .routes import TopicRoutes

        settings = self.settings.model_copy(update={"polls": self.settings.polls and terms.may_publish})
        wait_s = terms.listen_s or max((terms.timings[device].recent_s for device in self.devices), default=0.0)
        await MqttSurvey(survey, settings, TopicRoutes(self.grid, settings, self.devices), terms.timings, wait_s).run()

    def simulated(self, hooks: SimulatorHooks) -> SimulatedEnd:
        from .devices import MqttDevices

        return MqttDevices(self.grid, self.settings, hooks.on_command, self.devices, hooks.on_poll)
