"""The [iec104] table of the configuration, and the protocol's words in point maps and profiles."""

from datetime import UTC, tzinfo
from typing import Annotated
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator

from ..field.sockets import LinkUrl, Scheme
from ..field.stations.addressed import Addressing
from ..field.stations.points import DOUBLE
from ..field.stations.settings import StationSettings
from ..files.tables import Row

SCHEME = Scheme("iec104", 2404, 19998)
EVERY_STATION = 0xFFFF
SET_POINT_TYPES = ("float", "scaled", "normalized")


def zone_named(name: str) -> tzinfo:
    """Raises ValueError."""
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name[:60]!r} is not a time zone, such as UTC or Europe/Berlin") from None


def _checked_zone(name: str) -> str:
    zone_named(name)
    return name


def _zone_in(row: Row) -> str | None:
    try:
        return (name := row.text("time_zone")) and _checked_zone(name)
    except ValueError as error:
        raise row.error("time_zone", str(error)) from None


ZoneName = Annotated[str, AfterValidator(_checked_zone)]

ADDRESSING = Addressing(
    title="IEC 104",
    package=__package__,
    scheme=SCHEME,
    station_word="common address",
    stations=range(1, EVERY_STATION),
    first_station=1,
    last_address=0xFFFFFF,
    bits=("single", DOUBLE),
    numbers=(*SET_POINT_TYPES, "step"),
    commands=dict.fromkeys(("single", DOUBLE), ("on", "off")),
    set_points=dict.fromkeys(SET_POINT_TYPES, ()),
    command_column="qualifier",
    link_options={"time_zone": _zone_in, "timed_commands": lambda row: row.flag("timed_commands")},
)


class Iec104Settings(StationSettings):
    table = "iec104"

    url: Annotated[LinkUrl, PlainValidator(SCHEME.parse), PlainSerializer(str, when_used="json")] | None = None
    time_zone: ZoneName = "UTC"
    """The time zone of the stations' clocks, on a link that states none."""
    timed_commands: bool = False
    """Whether commands carry a time tag, on a link that does not say."""
    originator: Annotated[int, Field(ge=0, le=255)] = 0
    """The agent's originator address."""
    t1_s: Annotated[float, Field(ge=0.1, le=255)] = 15.0
    """The link is lost once a frame has gone unacknowledged for this long."""
