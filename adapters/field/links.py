"""From a site's wires to the agent's links."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from ...agent.control.settings import ControlSettings
from ...agent.control.timing import timing_key
from ...agent.runtime.ports import FieldLink
from ..mqtt.broker import embedded_broker
from .wire import Wire


class FieldLinks:
    def __init__(self, stack: AsyncExitStack, state_dir: Path | None) -> None:
        self.links: list[FieldLink] = []
        self.broker_url: str | None = None
        self.state_dir = state_dir
        self._stack = stack
        self._brokers: dict[int, str] = {}

    async def own_broker(self, port: int) -> str:
        if port not in self._brokers:
            self._brokers[port] = await self._stack.enter_async_context(embedded_broker(port))
        return self._brokers[port]


@asynccontextmanager
async def open_links(wires: Sequence[Wire[Any]], state_dir: Path | None = None) -> AsyncIterator[FieldLinks]:
    """The links are not yet running."""
    async with AsyncExitStack() as stack:
        field = FieldLinks(stack, state_dir)
        for wire in wires:
            field.links.append(await wire.link(field))
            if wire.uses_broker:
                field.broker_url = str(wire.settings.url or await field.own_broker(wire.settings.embedded_port))
        yield field


def with_report_periods(control: ControlSettings, wires: Sequence[Wire[Any]]) -> ControlSettings:
    """Where the site states no period, silence on a link that reports by exception is no reason to poll."""
    if control.report_s is not None:
        return control
    periods = {timing_key(device): period for wire in wires if (period := wire.report_s) for device in wire.devices}
    return control.model_copy(update={"device_report_s": periods | control.device_report_s})
