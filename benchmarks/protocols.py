"""Hundreds of stations that report by exception: the agent's CPU while all is quiet, and its first command.

Each switch is a station with a connection of its own, and all settings are the defaults. MQTT is the baseline.
"""

import argparse
import asyncio
import gc
import os
import statistics
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from benchmarks.latency import faults_to_isolate
from benchmarks.live import Agent, Field, mosquitto, running_agent
from feedermend.adapters.field.register import PROTOCOLS
from feedermend.agent.grid.model import Grid
from feedermend.sim.live import Wiring, live_feeder
from feedermend.sim.scenario import Scenario
from feedermend.sim.settings import SimSettings
from tests.support.brokers import Mosquitto
from tests.support.shared import grid_named
from tests.support.waiting import until

_FIELD = SimSettings(report_s=900, latency_s=0, operate_s=0.05, recloser_dead_s=(), breaker_dead_s=())
_FIRST_PORT = 21_000  # below those that the system hands out
_SETTLE_S = 6.0


def point_map(grid: Grid, protocol: str) -> str:
    if protocol == "sparkplug":
        columns, places = "group,node", [f"bench,node-{n}" for n in range(len(grid.switches))]
    else:
        columns, places = "link,station", [f"127.0.0.1:{_FIRST_PORT + n},10" for n in range(len(grid.switches))]
    lines = (f"{name},feedermend-switch,{place}" for name, place in zip(grid.switches, places, strict=True))
    return "\n".join([f"device,profile,{columns}", *lines])


@asynccontextmanager
async def site(grid: Grid, protocol: str, broker: Mosquitto) -> AsyncIterator[tuple[Agent, Field]]:
    kind = PROTOCOLS[protocol]
    with tempfile.TemporaryDirectory() as folder:
        table = {"url": broker.url} if kind.uses_broker else {}
        if kind.point_map_name:
            (path := Path(folder, "points.csv")).write_text(point_map(grid, protocol))
            table["point_map"] = str(path)
        config = "".join([f"[{protocol}]\n", *(f'{key} = "{value}"\n' for key, value in table.items())])
        config += "" if kind.point_map_name else f"[control]\nreport_s = {_FIELD.report_s}\n"
        wiring = Wiring([kind(grid, kind.settings_type.model_validate(table))])
        async with live_feeder(grid, Scenario(settings=_FIELD), wiring) as live:
            with running_agent(grid, None, config) as agent:
                await agent.warm()
                links = 1 if kind.uses_broker else len(grid.switches)
                await until(lambda: len(agent.events("link")) >= links, explain=agent.program.log.read_text)
                await asyncio.sleep(_SETTLE_S)
                gc.collect()
                gc.freeze()  # the simulator's own pauses are not the agent's
                yield agent, Field(live)
                gc.unfreeze()
            if live.feeder.checker.unsafe:
                raise SystemExit(f"unsafe: {list(live.feeder.checker.violations)}")


def cpu_s(agent: Agent) -> float:
    """Of the agent and its workers."""
    pids = [agent.program.process.pid, *(worker["pid"] for worker in agent.events("worker_ready"))]
    ticks = (Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:13] for pid in pids)
    return sum(int(user) + int(system) for user, system in ticks) / os.sysconf("SC_CLK_TCK")


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("protocols", nargs="*", default=["mqtt", "dnp3", "iec104", "sparkplug"])
    parser.add_argument("--network", default="kraftringen533")
    parser.add_argument("--quiet-s", type=float, default=95, help="longer than the 90 s between polls of a breaker")
    parser.add_argument("--faults", type=int, default=5)
    arguments = parser.parse_args()
    grid = grid_named(arguments.network)
    print(
        f"{len(grid.switches)} switches\n{'protocol':12}{'quiet CPU %':>12}{'MB':>6}{'median ms':>11}{'worst ms':>10}"
    )
    with mosquitto() as broker:
        for protocol in arguments.protocols:
            times = []
            for fault in faults_to_isolate(grid, arguments.faults):
                async with site(grid, protocol, broker) as (agent, field):
                    if not times:
                        before_s, began = cpu_s(agent), time.monotonic()
                        await asyncio.sleep(arguments.quiet_s)
                        share = (cpu_s(agent) - before_s) / (time.monotonic() - began)
                        megabytes = agent.megabytes()["agent"]
                    times.append(await field.first_command_ms(fault))
            figures = f"{100 * share:12.1f}{megabytes:6.0f}{statistics.median(times):11.0f}{max(times):10.0f}"
            print(f"{protocol:12}{figures}", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
