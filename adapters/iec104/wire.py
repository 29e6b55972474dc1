"""IEC 104's entry in the register."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager

from ..field.sockets import Listener
from ..field.stations.polled import TcpChannel
from ..field.stations.served import ServedStation
from ..field.stations.wire import TcpStationsWire
from .settings import ADDRESSING, Iec104Settings, zone_named


class Iec104Wire(TcpStationsWire[Iec104Settings]):
    name, title, settings_type = "iec104", "IEC 104", Iec104Settings
    flag_help = "An IEC 104 point map, or iec104://HOST:PORT for the default map."
    libraries = ("hat.drivers",)
    point_map_name = "iec104-points.csv"
    addressing = ADDRESSING

    @property
    def link_defaults(self) -> dict[str, str]:
        return {"time_zone": self.settings.time_zone, "timed_commands": str(self.settings.timed_commands)}

    @classmethod
    def channel_type(cls) -> type[TcpChannel[Iec104Settings]]:
        from .client import Iec104Channel

        return Iec104Channel

    @classmethod
    def serve(
        cls, stations: Sequence[ServedStation], listener: Listener, options: Mapping[str, str]
    ) -> AbstractAsyncContextManager[str]:
        from .server import serving

        return serving(stations, listener, zone_named(options["time_zone"]))
