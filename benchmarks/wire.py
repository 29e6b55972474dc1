"""The links under load, each beside a baseline in the same run: `python -m benchmarks.wire`. It needs Mosquitto."""

import argparse
import asyncio
import json
import multiprocessing
import socket
import statistics
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import aiomqtt

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.logs import LogSettings, configure_logging
from feedermend.adapters.modbus.devices import ModbusDevices
from feedermend.adapters.modbus.link import ModbusLink
from feedermend.adapters.modbus.pointmap import point_map_of
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.adapters.mqtt.link import MqttLink
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.agent.control.events import SwitchReport
from tests.support.brokers import Mosquitto
from tests.support.links import running, switch
from tests.support.shared import grid_named
from tests.support.waiting import until

GRID = grid_named("cui49")
TOPIC = "feedermend/cui49/switch/S1/state"
STATE = json.dumps({"ts": 1.5, "closed": True, "fault": False, "v_pu": 0.98, "i_a": 101.2, "p_kw": 2e3, "q_kvar": 4e2})


def publish(port, payload, count):
    """Raw packets, so that the publisher is not what limits the rate."""
    body = len(TOPIC).to_bytes(2) + TOPIC.encode() + payload.encode()
    length = bytes([len(body)]) if len(body) < 128 else bytes([len(body) % 128 | 128, len(body) // 128])
    with socket.create_connection(("127.0.0.1", port)) as broker:
        broker.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        broker.recv(4)
        broker.sendall((b"\x30" + length + body) * count + b"\xe0\x00")
        broker.recv(1)


async def microseconds_each(port, payload, count, received):
    publisher = multiprocessing.get_context("fork").Process(target=publish, args=(port, payload, count))
    goal, began = received() + count, time.process_time()
    publisher.start()
    await until(lambda: received() >= goal)
    publisher.join()
    return (time.process_time() - began) / count * 1e6


async def mqtt_intake(broker, count):
    messages = []
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:

        async def iterate():
            async for message in client.messages:
                messages.append(json.loads(message.payload))

        await client.subscribe(TOPIC)
        async with in_background(iterate()):
            baseline = await microseconds_each(broker.port, STATE, count, messages.__len__)
    async with running(MqttLink(GRID, MqttSettings(url=broker.url))) as heard:
        sound = await microseconds_each(broker.port, STATE, count, heard.events.__len__)
        junk = await microseconds_each(broker.port, STATE[:-9], count, heard.drops.total)
    print(f"MQTT, processor time for each of {count:,} messages")
    for name, each in (("aiomqtt's iterator and json.loads", baseline), ("link, sound", sound), ("link, junk", junk)):
        print(f"  {name:<36}{each:7.1f} us  {1e6 / each:9,.0f} a second")


async def modbus_polling(seconds):
    print(f"Modbus, {len(GRID.switches)} units behind one gateway, polled every 0.1 s: the living units' gaps")
    async with ModbusDevices(point_map_of(GRID, ModbusSettings(url="127.0.0.1:0")), print) as wire:
        for dead, connections in ((0, 4), (1, 4), (1, 1)):
            for name in GRID.switches:
                wire.publish(SwitchReport(0, name, True))
            settings = ModbusSettings(url=wire.url, poll_s=0.1, connections=connections)
            async with running(ModbusLink(point_map_of(GRID, settings), settings)) as heard:
                await asyncio.sleep(0.5)
                if dead:
                    wire.silence(switch("S1"))
                await asyncio.sleep(seconds)
            living = [heard.all(SwitchReport, switch=name) for name in GRID.switches if name != "S1"]
            gaps = [1000 * (b.at - a.at) for reports in living for a, b in pairwise(reports)]
            figures = f"mean {statistics.mean(gaps):4.0f} ms, longest {max(gaps):4.0f} ms"
            print(f"  {dead} dead, {connections} connections: {figures}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=50_000)
    parser.add_argument("--seconds", type=float, default=15)
    options = parser.parse_args()
    configure_logging(LogSettings(level="error"))
    unbounded = "allow_anonymous true\nmax_queued_messages 0"
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder), unbounded) as broker:
        asyncio.run(mqtt_intake(broker, options.messages))
    asyncio.run(modbus_polling(options.seconds))


if __name__ == "__main__":
    main()
