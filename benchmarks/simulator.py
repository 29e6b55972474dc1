"""The simulator's cost in virtual time, and whether it keeps up in real time.

python -m benchmarks.simulator [--devices 2000] [--seconds 20]
"""

import argparse
import asyncio
import statistics
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from feedermend.adapters.files.networks import load_grid
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.wire import MqttWire
from feedermend.agent.control.effects import Command
from feedermend.agent.restoration.planner import plan_restoration
from feedermend.agent.restoration.request import after_faults
from feedermend.sim.feeder import SimulatedFeeder
from feedermend.sim.live import Wiring, live_feeder
from feedermend.sim.physics import Physics
from feedermend.sim.random_networks import random_grid
from feedermend.sim.scenario import Scenario
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimuli import Fault
from tests.support.brokers import Mosquitto


def incident_ms(grid, fault, steps):
    """A minute of reports, with a fault and the steps that heal it."""
    began = time.process_time()
    feeder = SimulatedFeeder(grid)
    feeder.inject(Fault(fault), at=5)
    feeder.advance(10)
    for number, step in enumerate(steps):
        feeder.take(Command(str(number), step.device, step.action, feeder.now + 5))
        feeder.advance(feeder.now + 1)
    feeder.advance(60)
    assert len(feeder.operations) == len(steps)
    return (time.process_time() - began) * 1000


def virtual_time():
    follow_demand = Physics.follow_demand

    def forgetful(physics, now, **options):
        physics._forget_flows(only_switching=False)
        follow_demand(physics, now, **options)

    for name, fault in (("cui9", "bus:5"), ("cui49", "bus:4")):
        grid = load_grid(name)
        steps = plan_restoration(grid, after_faults(grid, [fault])).steps
        kept_ms = statistics.median(incident_ms(grid, fault, steps) for _ in range(9))
        with patch.object(Physics, "follow_demand", forgetful):
            afresh_ms = incident_ms(grid, fault, steps)
        print(f"{name}: {kept_ms:.1f} ms for a minute with an incident; {afresh_ms:.0f} ms solving for every report")


async def real_time(devices, seconds, url):
    grid = random_grid(1, devices - devices // 20, ties=devices // 20, switched_share=1)
    scenario = Scenario(((seconds / 2, Fault(f"bus:{devices // 2}")),), SimSettings(report_s=1))
    delays_s = []
    async with live_feeder(grid, scenario, Wiring([MqttWire(grid, MqttSettings(url=url))])) as live:
        await asyncio.sleep(1)
        publish = live.ends["mqtt"].publish
        live.ends["mqtt"].publish = lambda event: (delays_s.append(live.now() - event.at), publish(event))
        began = time.process_time()
        await asyncio.sleep(seconds)
        core_share = (time.process_time() - began) / seconds
    usual_ms, worst_ms = statistics.median(delays_s) * 1000, max(delays_s) * 1000
    print(f"{len(grid.switches)} devices on Mosquitto: {len(delays_s) / seconds:,.0f} reports a second")
    print(f"  {core_share:.0%} of a core; sent a median of {usual_ms:.1f} ms late, and {worst_ms:.0f} ms at worst")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=2000)
    parser.add_argument("--seconds", type=float, default=20)
    options = parser.parse_args()
    virtual_time()
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        asyncio.run(real_time(options.devices, options.seconds, broker.url))


if __name__ == "__main__":
    main()
