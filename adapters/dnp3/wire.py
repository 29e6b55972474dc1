"""DNP3's entry in the register."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager

from ..field.sockets import Listener
from ..field.stations.polled import TcpChannel
from ..field.stations.served import ServedStation
from ..field.stations.wire import TcpStationsWire
from .settings import ADDRESSING, Dnp3Settings


class Dnp3Wire(TcpStationsWire[Dnp3Settings]):
    name, title, settings_type = "dnp3", "DNP3", Dnp3Settings
    flag_help = "A DNP3 point map, or dnp3://HOST:PORT for the default map."
    libraries = ("py1815",)
    point_map_name = "dnp3-points.csv"
    addressing = ADDRESSING

    @classmethod
    def channel_type(cls) -> type[TcpChannel[Dnp3Settings]]:
        from .master import Dnp3Channel

        return Dnp3Channel

    @classmethod
    def serve(
        cls, stations: Sequence[ServedStation], listener: Listener, options: Mapping[str, str]
    ) -> AbstractAsyncContextManager[str]:
        from .outstation import serving

        return serving(stations, listener, int(options["master"]) if "master" in options else None)
