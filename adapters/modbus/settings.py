"""The [modbus] table of the configuration."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator, model_validator

from .endpoints import Endpoint, TcpEndpoint, parse_endpoint

SIMULATOR = TcpEndpoint("127.0.0.1", 5020)


class ModbusSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    point_map: Path | None = None
    """A CSV file or an Excel workbook that says where each device is. Give this or `url`."""
    url: Annotated[Endpoint, PlainValidator(parse_endpoint), PlainSerializer(str, when_used="json")] | None = None
    """In place of a point map: every device is there, laid out as the simulator does. Default: 127.0.0.1:5020."""
    poll_s: Annotated[float, Field(ge=0.01, le=3600)] = 1.0
    """How often each device is read."""
    timeout_s: Annotated[float, Field(ge=0.01, le=60)] = 1.0
    """How long to wait for an answer, and for a connection. It grows up to fourfold if an endpoint proves slow."""
    connections: Annotated[int, Field(ge=1, le=16)] = 4
    """The most that are opened to one TCP gateway. A single unit, a serial line, or any with a pause gets one."""
    pause_s: Annotated[float, Field(ge=0, le=10)] = 0.0
    """From an answer to the next request, for devices that are deaf for a moment after they have spoken."""
    read_gaps: bool = True
    """Whether one read may span addresses that are not in the profile."""

    @model_validator(mode="after")
    def _has_one_map(self) -> Self:
        if self.point_map and self.url:
            raise ValueError("give point_map or url, not both")
        return self
