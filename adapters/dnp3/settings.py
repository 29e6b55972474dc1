"""The [dnp3] table of the configuration, and the protocol's words in point maps and profiles."""

from typing import Annotated

from pydantic import Field, PlainSerializer, PlainValidator

from ..field.sheets import whole_number
from ..field.sockets import LinkUrl, Scheme
from ..field.stations.addressed import Addressing
from ..field.stations.points import DOUBLE
from ..field.stations.settings import StationSettings

SCHEME = Scheme("dnp3", 20000, 19999)
LAST_STATION = 65519  # the addresses above are reserved, or broadcasts that every station would obey
CONTROL_CODES = ("trip", "close", "latch_on", "latch_off", "pulse_on", "pulse_off")
SET_POINT_VARIATIONS = {"float32": 3, "int32": 1, "int16": 2}

ADDRESSING = Addressing(
    title="DNP3",
    package=__package__,
    scheme=SCHEME,
    station_word="outstation address",
    stations=range(LAST_STATION + 1),
    first_station=10,
    last_address=0xFFFF,
    bits=("binary", DOUBLE, "binary_output"),
    numbers=("analog", "counter", "analog_output"),
    commands={"binary_output": CONTROL_CODES},
    set_points={"analog_output": tuple(SET_POINT_VARIATIONS)},
    command_column="pulse_s",
    link_options={"master": lambda row: whole_number(row, "master", 0, LAST_STATION)},
)


class Dnp3Settings(StationSettings):
    table = "dnp3"

    url: Annotated[LinkUrl, PlainValidator(SCHEME.parse), PlainSerializer(str, when_used="json")] | None = None
    master: Annotated[int, Field(ge=0, le=LAST_STATION)] = 1
    """The agent's own address, on a link that states none."""
    unsolicited: bool = True
    """Whether to ask outstations to send their events unasked."""
    poll_s: Annotated[float, Field(ge=0.01, le=3600)] = 1.0
    """Between polls for events, where an outstation does not send them unasked."""
