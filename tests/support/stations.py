"""A link to simulated stations of cui4, through a relay that a test can interfere with."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from feedermend.adapters.field.register import PROTOCOLS
from feedermend.adapters.field.wire import SimulatorHooks
from feedermend.agent.control.effects import Poll
from feedermend.agent.control.events import CommandResult, SwitchReport
from tests.support.links import command, running, switch
from tests.support.relay import relay_to
from tests.support.shared import grid_named
from tests.support.waiting import until

GRID = grid_named("cui4")


def at_rest(name):
    return SwitchReport(0, name, True, None, False, None, False, False, False, 1.0, 100.0)


class Yard:
    """`end` is the devices' side, and `heard` the agent's."""

    def __init__(self):
        self.commands, self.reads = [], []

    def station(self, name="S1"):
        return next(station for (_, at), station in self.end.stations.items() if at == self.line(name).station)

    def line(self, name):
        return next(line for line in self.wire.lines if line.device == switch(name))

    def key(self, point, name="S1"):
        return self.line(name).profile.named(point)[0].key

    def show(self, name="S1", **fields):
        self.end.publish(replace(at_rest(name), **fields))

    async def result_of(self, action, name="S1", life_s=30):
        self.heard.events[:] = [event for event in self.heard.events if not isinstance(event, CommandResult)]
        await self.heard.link.send(command(name, action, life_s=life_s))
        return next(iter(self.heard.all(CommandResult)), None)

    async def polled(self, name="S1"):
        """Its answer to a poll."""
        before = len(self.heard.all(SwitchReport, switch=name))
        await self.heard.link.poll(Poll("p", (switch(name),)))
        return (await until(lambda: self.heard.all(SwitchReport, switch=name)[before:]))[0]


@asynccontextmanager
async def yard_on(protocol, point_map=None, **settings):
    """`point_map` takes a link's URL, and writes a map for it."""

    def wire_at(port, **more):
        url = f"{protocol}://127.0.0.1:{port}"
        place = {"point_map": point_map(url)} if point_map else {"url": url}
        return PROTOCOLS[protocol](GRID, PROTOCOLS[protocol].settings_type(**place, **more))

    yard = Yard()
    yard.wire = wire_at(0)
    async with AsyncExitStack() as stack:
        hooks = SimulatorHooks(yard.commands.append, on_read=lambda device: yard.reads.append(device.id))
        yard.end = await stack.enter_async_context(yard.wire.simulated(hooks))
        for device in yard.wire.devices:
            yard.show(device.id)
        yard.relay = await stack.enter_async_context(relay_to(int(yard.end.url.rpartition(":")[2])))
        link = await wire_at(yard.relay.port, **{"timeout_s": 10} | settings).link(None)
        yard.heard = await stack.enter_async_context(running(link))
        for device in yard.wire.devices:
            await yard.heard.first(SwitchReport, switch=device.id)
        await asyncio.sleep(0.2)  # for the setting up that follows a first read
        yard.heard.events.clear()
        yard.reads.clear()
        yield yard
