"""The agent as an outstation, read and written by other people's masters."""

import asyncio
import random
import re
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager
from typing import get_args

import pytest

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.config import Config, load_config
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.wire import MqttWire
from feedermend.adapters.scada.points import MODES, PHASES
from feedermend.adapters.service import live_agent
from feedermend.agent.control.effects import Notice
from feedermend.agent.control.events import Mode
from feedermend.agent.control.incidents.phases import Phase
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.errors import InputError
from feedermend.sim.live import Wiring, live_feeder
from feedermend.sim.scenario import Scenario
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimuli import Fault
from tests.support.certificates import certified_site, tls_files
from tests.support.cli import cli_json, run_cli
from tests.support.peers import peer
from tests.support.relay import dissected, relay_to
from tests.support.shared import grid_named, tool
from tests.support.waiting import until

GRID = grid_named("cui9")
QUICK = SimSettings(report_s=0.3, operate_s=0.05, recloser_dead_s=(), breaker_dead_s=())
HEALTHY, INHIBIT = ("binary", 0), ("binary", 1)


def agent_with(folder, scada, listener=None):
    config = Config(state_dir=folder, control=ControlSettings(mode="automatic"), mqtt={"embedded_port": 0}, scada=scada)
    return live_agent(GRID, config, listener=listener)


def port_of(agent):
    return int(agent.scada_url.rpartition(":")[2])


@asynccontextmanager
async def master(protocol, port):
    """Yields the values that it holds, and a way to write."""
    values = {}

    async def mbpoll(*arguments):
        line = [tool("mbpoll"), "-1", "-0", "-p", str(port), *map(str, arguments)]
        return (await asyncio.to_thread(subprocess.run, line, capture_output=True, text=True)).stdout

    async def poll():
        while True:
            for table, kind, count in (("binary", 1, 5), ("analog", 3, 6)):
                found = re.findall(r"\[(\d+)\]:\s+(\d+)", await mbpoll("-t", kind, "-r", 0, "-c", count, "127.0.0.1"))
                values.update(((table, int(index)), int(value)) for index, value in found)

    async def listen(process):
        async for table, index, value in (line.decode().split() async for line in process.stdout):
            values[table, int(index)] = int(value)

    async def write(verb, index, value):
        if protocol == "modbus":
            await mbpoll("-t", 0 if verb == "latch" else 4, "-r", index, "127.0.0.1", value)
        else:
            process.stdin.write(f"{verb} {index} {value}\n".encode())
            await until(lambda: values.pop(("done", 0), None) is not None)

    async with AsyncExitStack() as stack:
        process = protocol != "modbus" and await stack.enter_async_context(peer(f"{protocol}_master", port))
        await stack.enter_async_context(in_background(listen(process) if process else poll()))
        yield values, write


@pytest.mark.parametrize("protocol", ["dnp3", "iec104", "modbus"])
async def test_scada_watches_an_incident_holds_it_by_the_inhibit_and_sets_only_the_modes_it_may(protocol, tmp_path):
    notices = []
    scada = {"listen": f"{protocol}://:0", "feeders": ["S9", "S1"], "modes": ["advisory"]}
    async with AsyncExitStack() as stack:
        agent = await stack.enter_async_context(agent_with(tmp_path, scada, notices.append))
        wiring = Wiring([MqttWire(GRID, MqttSettings(url=agent.broker_url))])
        field = await stack.enter_async_context(live_feeder(GRID, Scenario(settings=QUICK), wiring))
        relay = await stack.enter_async_context(relay_to(port_of(agent)))
        values, write = await stack.enter_async_context(master(protocol, relay.port))

        async def shows(wanted):
            await until(lambda: wanted.items() <= values.items(), 30, lambda: f"{values}\n{agent.view().reason}")

        assert agent.scada_url.startswith(f"{protocol}://127.0.0.1:")
        await agent.ready()
        await shows({HEALTHY: 1, INHIBIT: 0, ("analog", 0): 3, ("analog", 5): 0, ("binary", 4): 0})
        await write("latch", 1, 1)
        await shows({INHIBIT: 1})
        await asyncio.sleep(1)
        field.inject(Fault("bus:5"))
        await shows({("analog", 1): 6, ("analog", 5): 6, ("binary", 2): 1, ("binary", 4): 1})
        assert not field.feeder.operations
        await write("latch", 1, 0)
        await shows({INHIBIT: 0})
        await write("set", 0, 0)
        await write("set", 2, 1)
        await shows({("analog", 2): 1, ("analog", 4): 3, ("analog", 0): 3})
    asked = [said.text for said in notices if isinstance(said, Notice) and said.text.startswith("SCADA:")]
    assert set(asked) == {"SCADA: set mode S9 advisory"}
    assert protocol == "modbus" or dissected(protocol, relay.connections, tmp_path)[0] == []


async def test_with_no_modes_allowed_none_can_be_set(tmp_path):
    async with agent_with(tmp_path, {"listen": "modbus://:0"}) as agent, master("modbus", port_of(agent)) as (_, write):
        await write("set", 0, 1)
        await write("latch", 1, 1)
        await until(lambda: agent.view().inhibit)
        assert agent.view().mode == "automatic"
    async with agent_with(tmp_path, None) as restarted:
        assert restarted.view().inhibit


@pytest.mark.parametrize("protocol", ["dnp3", "iec104", "modbus"])
async def test_noise_at_the_listener_is_counted_and_the_next_master_is_served(protocol, tmp_path):
    draw = random.Random(2)
    openings = {
        "dnp3": b"\x05\x64",
        "iec104": b"\x68\x0a\x00\x00\x00\x00",
        "modbus": bytes.fromhex("0001 0000 0003 01 10"),
    }
    async with agent_with(tmp_path, {"listen": f"{protocol}://:0"}) as agent:
        for n in range(20):
            _, writer = await asyncio.open_connection("127.0.0.1", port_of(agent))
            writer.write(openings[protocol] * (n % 2) + draw.randbytes(300))
            await asyncio.sleep(0.01)
            writer.close()
        async with master(protocol, port_of(agent)) as (values, _):
            await until(lambda: HEALTHY in values)
        assert (agent.metrics.dropped["scada_junk"] >= 10, agent.view().inhibit) == (True, None)


@pytest.mark.parametrize(("allowed", "is_served"), [("127.0.0.0/8", True), ("192.0.2.7", False)])
async def test_only_the_listed_addresses_are_served(allowed, is_served, tmp_path):
    async with agent_with(tmp_path, {"listen": "modbus://:0", "allow": [allowed]}) as agent:
        line = [tool("mbpoll"), "-1", "-0", "-p", str(port_of(agent)), "-t", "1", "-r", "0", "127.0.0.1"]
        assert ((await asyncio.to_thread(subprocess.run, line, capture_output=True)).returncode == 0) == is_served


async def test_with_tls_a_master_with_no_certificate_gets_nothing(tmp_path):
    async with agent_with(tmp_path, {"listen": "iec104s://:0", **tls_files(certified_site(tmp_path), "rtu")}) as agent:
        reader, writer = await asyncio.open_connection("127.0.0.1", port_of(agent))
        writer.write(bytes.fromhex("68 04 07 00 00 00"))
        assert not (await reader.read()).startswith(b"\x68")
        writer.close()


@pytest.mark.parametrize(
    ("table", "why"),
    [
        ('listen = "dnp3://0.0.0.0:20000"', "beyond loopback give allow"),
        ('listen = "http://:1"', "should be dnp3://"),
        ('listen = "dnp3s://"', "TLS needs"),
        ('listen = "modbus://"\nstation = 0', "from 1 to 255"),
    ],
)
def test_a_wrong_table_is_refused(table, why, tmp_path):
    (tmp_path / "agent.toml").write_text(f"[scada]\n{table}\n")
    with pytest.raises(InputError, match=why):
        load_config(tmp_path / "agent.toml")


def test_the_list_of_points_is_printed_and_its_numbers_never_change(tmp_path):
    assert (set(MODES), set(PHASES)) == (set(get_args(Mode)), set(get_args(Phase)))
    points = cli_json("scada", "cui9", "--scada", "iec104://")["points"]
    assert [(point["point"], point["feeder"], point["address"], point["write_address"]) for point in points[:8]] == [
        *(("healthy", None, 10_000, None), ("inhibit", None, 10_001, 30_001)),
        *(("alarm", None, 10_002, None), ("mode", None, 20_000, None), ("phase", None, 20_001, None)),
        *(("alarm", "S1", 10_003, None), ("mode", "S1", 20_002, None), ("phase", "S1", 20_003, None)),
    ]
    assert points[3]["codes"] == "0=off 1=advisory 2=approve 3=automatic"
    assert points[4]["codes"] == "0=watching 1=locating 2=planning 3=proposed 4=switching 5=crew 6=holding 7=restored"
    (tmp_path / "agent.toml").write_text('network = "cui9"\n[scada]\nlisten = "dnp3://"\nfeeders = ["S4"]\n')
    done = run_cli("scada", "--config", tmp_path / "agent.toml")
    assert (done.returncode, "'S4' is not the head of a feeder" in done.stderr) == (2, True)
