"""A live agent and a simulated feeder in one process, joined with no wire."""

import asyncio
import time
from contextlib import asynccontextmanager

from feedermend.adapters.config import load_config
from feedermend.adapters.points import field_devices
from feedermend.adapters.service import live_agent
from feedermend.agent.control.effects import Notice
from feedermend.agent.control.events import LinkChanged, OperatorAction
from feedermend.sim.feeder import SimulatedFeeder
from feedermend.sim.settings import SimSettings
from tests.support.shared import grid_named
from tests.support.waiting import until

QUICK = SimSettings(report_s=0.1, latency_s=0.005, operate_s=0.02, recloser_dead_s=(), breaker_dead_s=())


class Bench:
    """It is the agent's link, and outlives the agent's restarts."""

    def __init__(self, folder, grid=None, sim=QUICK):
        self.folder = folder
        self.grid = grid or grid_named("cui9")
        self.feeder = SimulatedFeeder(self.grid, sim, start=time.time())
        self.commands = []
        self.notices = []
        self.on_command = lambda command: None
        self.deliver = None

    @asynccontextmanager
    async def agent(self, **overrides):
        """Keys of the configuration, with __ for a dot."""
        keys = {"state_dir": self.folder, "control.mode": "automatic", "control.planner.effort": 2000}
        config = load_config(None, keys | {key.replace("__", "."): value for key, value in overrides.items()})
        async with live_agent(self.grid, config, [self], listener=self._hear) as agent:
            await self.until(lambda: not any(switch.stale for switch in agent.view().switches.values()))
            yield agent

    async def until(self, condition):
        return await until(condition, explain=lambda: "\n".join(notice.text for notice in self.notices))

    def operations(self):
        return [str(operation.step) for operation in self.feeder.operations]

    def carries(self, device):
        return True

    async def run(self, deliver, count_drop):
        self.deliver = deliver
        self.feeder.advance(time.time())
        deliver(LinkChanged(0, "bench", True, tuple(field_devices(self.grid))))
        while True:
            for event in self.feeder.advance(time.time()):
                deliver(event)
            await asyncio.sleep(0.01)

    async def send(self, command):
        self.commands.append(command)
        self.on_command(command)
        self.feeder.take(command)

    async def poll(self, poll):
        pass

    async def announce(self, news):
        pass

    def _hear(self, effect):
        if isinstance(effect, Notice):
            self.notices.append(effect)


def act(agent, verb, **fields):
    return agent.submit(OperatorAction(0, "dispatcher", verb, **fields))
