"""The keys that the [dnp3] and [iec104] tables share."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ..sockets import LinkUrl
from ..tls import TlsFiles


class StationSettings(TlsFiles):
    point_map: Path | None = None
    """A CSV file or an Excel workbook that says where each device is. Give this or `url`."""
    url: LinkUrl | None = None
    """In place of a point map: every device is there, laid out as the simulator does."""
    timeout_s: Annotated[float, Field(ge=0.05, le=255)] = 5.0
    """How long to wait for each answer."""
    keepalive_s: Annotated[float, Field(ge=0.05, le=3600)] = 10.0
    """How often a quiet link is tested."""
    read_s: Annotated[float, Field(ge=0.1, le=86_400)] = 900.0
    """The longest time between two whole reads of a station."""
    refresh_s: Annotated[float, Field(ge=0.1, le=86_400)] = 10.0
    """A measurement that moves brings a whole read, this long after the last at the soonest."""

    @model_validator(mode="after")
    def _has_one_map(self) -> Self:
        if self.point_map and self.url:
            raise ValueError("give point_map or url, not both")
        return self
