"""Thousands of devices report every second. Memory must stay flat, and faults half way be handled nearly as fast.

The quiet baseline is the same network and the same faults, with each device reporting once a minute.
"""

import argparse
import asyncio
import statistics
import time

from benchmarks.live import Agent, Field, mosquitto, running_agent, running_field
from feedermend.agent.grid.model import Grid
from tests.support.utility import many_feeders

_FAULTS = 9
_QUIET_REPORT_S = 60


async def faults_ms(grid: Grid, agent: Agent, field: Field) -> list[float]:
    """On feeders that are not neighbours, each once the one before is healed."""
    times = []
    for number, feeder in enumerate(range(0, len(grid.sources) - 2, 3)[:_FAULTS], 1):
        times.append(await field.first_command_ms(f"bus:{feeder}.8"))
        await agent.logs("restored", times=number)
        await asyncio.sleep(6.37)  # out of step with the reports and the estimates
    print(f"{len(times)} faults, each at one bus, left {len(field.live.feeder.dark_buses())} buses dark")
    return times


async def quiet(grid: Grid) -> list[float]:
    config = f"[control]\nstale_s = {3 * _QUIET_REPORT_S}"
    with mosquitto() as broker, running_agent(grid, broker, config) as agent:
        await agent.warm()
        await agent.logs("link")
        async with running_field(grid, broker, _QUIET_REPORT_S) as field:
            await asyncio.sleep(15)
            return await faults_ms(grid, agent, field)


async def loaded(grid: Grid, seconds: float, journal_mb: float) -> list[float]:
    with mosquitto() as broker, running_agent(grid, broker, f"[journal]\nmax_mb = {journal_mb}") as agent:
        await agent.warm()
        await agent.logs("link")
        journal = agent.folder / "state/journal.sqlite"

        async def later_faults() -> list[float]:
            await asyncio.sleep(max(seconds / 2 - 30, 15))
            return await faults_ms(grid, agent, field)

        async with running_field(grid, broker, report_s=1) as field:
            began, faults, totals = time.monotonic(), asyncio.create_task(later_faults()), []
            print(f"{'s':>5}{'agent MB':>10}{'in all MB':>11}{'journal MB':>12}")
            for _ in range(10):
                await asyncio.sleep(seconds / 10)
                used = agent.megabytes()
                totals.append(sum(used.values()))
                size_mb = journal.stat().st_size / 1e6
                print(f"{time.monotonic() - began:5.0f}{used['agent']:10.1f}{totals[-1]:11.1f}{size_mb:12.1f}")
            times = await faults
            rate = field.reports / (time.monotonic() - began)
        await asyncio.sleep(2)
        handled = agent.journalled()
    print(f"{field.reports:,} messages sent, {rate:,.0f} a second; {handled:,} events journalled")
    print(f"memory at the end is {totals[-1] / totals[1]:.3f} times that after a fifth of the run")
    return times


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--journal-mb", type=float, default=100, help="small enough for retention to be at work")
    arguments = parser.parse_args()
    grid = many_feeders(arguments.devices)
    runs = {"quiet": await quiet(grid), "loaded": await loaded(grid, arguments.seconds, arguments.journal_mb)}
    medians = {name: statistics.median(times) for name, times in runs.items()}
    for name, times in runs.items():
        print(f"{name}: first command after {medians[name]:.1f} ms (median of {' '.join(f'{t:.0f}' for t in times)})")
    print(f"loaded over quiet: {medians['loaded'] / medians['quiet']:.2f}; target 2")


if __name__ == "__main__":
    asyncio.run(main())
