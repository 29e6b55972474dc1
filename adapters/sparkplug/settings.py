"""The [sparkplug] table of the configuration."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from ..mqtt.settings import BrokerSettings


def checked_id(name: str) -> str:
    """Raises ValueError unless it can stand as one level of a topic."""
    if not (0 < len(name) <= 200 and name.isprintable()) or any(mark in name for mark in "/+#"):
        raise ValueError("should be a short name with no /, + or #")
    return name


class SparkplugSettings(BrokerSettings):
    table = "sparkplug"

    point_map: Path | None = None
    """A table that says where each device is. Default: every device is behind one edge node, laid out as the simulator
    does."""
    host_id: Annotated[str, AfterValidator(checked_id)] | None = None
    """The agent's host application id. Default: `feedermend-NETWORK`. Never use SCADA's, since edge nodes leave the
    broker when their primary host does."""
    timeout_s: Annotated[float, Field(ge=0.05, le=600)] = 5.0
    """How long to wait for the birth messages after asking for them."""
    reorder_s: Annotated[float, Field(ge=0, le=60)] = 0.5
    """How long a gap in a node's sequence may wait to be filled."""
    max_payload_bytes: Annotated[int, Field(ge=256, le=100_000_000)] = 4_000_000
    """A larger message is dropped."""
