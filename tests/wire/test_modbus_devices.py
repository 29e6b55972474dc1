"""Simulated devices, operated by mbpoll and by the agent's link, over TCP and over RTU on a pseudo-terminal."""

import asyncio
import os
import re
import tty
from contextlib import asynccontextmanager

import pytest

from feedermend.adapters.modbus.devices import ModbusDevices
from feedermend.adapters.modbus.link import ModbusLink
from feedermend.adapters.modbus.pointmap import point_map_of, read_point_map
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.agent.control.events import CommandResult, LinkChanged, SwitchReport
from feedermend.agent.errors import InputError
from feedermend.agent.grid.validation import build_grid
from tests.support.links import command, running, switch
from tests.support.shared import grid_named, network_data, tool
from tests.support.waiting import until


@pytest.fixture
async def cable():
    """Two pseudo-terminals, each of which reads what is written to the other."""
    loop, (a, b) = asyncio.get_running_loop(), (os.openpty(), os.openpty())
    for (master, terminal), (far, _) in ((a, b), (b, a)):
        tty.setraw(terminal)
        loop.add_reader(master, lambda master=master, far=far: os.write(far, os.read(master, 4096)))
    yield os.ttyname(a[1]), os.ttyname(b[1])
    for master, terminal in (a, b):
        loop.remove_reader(master)
        os.close(master)
        os.close(terminal)


@asynccontextmanager
async def obedient(point_map):
    """Every switch starts closed, and S4 refuses."""
    actions = []

    def obey(got):
        actions.append((got.device.id, got.action))
        if got.device.id == "S4":
            wire.publish(CommandResult(0, got.device, got.id, ok=False))
        else:
            wire.publish(SwitchReport(0, got.device.id, got.action == "close"))

    async with ModbusDevices(point_map, obey) as wire:
        for line in point_map:
            wire.publish(SwitchReport(0, line.device.id, True, fault=False, v_pu=0.98, i_a=123.5, p_kw=-40))
        yield wire, actions


def default_map(url, grid=None):
    return point_map_of(grid or grid_named("cui4"), ModbusSettings(url=url))


@pytest.mark.parametrize("medium", ["tcp", "rtu"])
async def test_mbpoll_reads_and_operates_a_switch(cable, medium):
    program = tool("mbpoll")
    async with obedient(default_map("127.0.0.1:0" if medium == "tcp" else f"rtu://{cable[0]}?parity=N")) as served:
        wire, actions = served
        reach = f"-p {wire.url.rpartition(':')[2]} 127.0.0.1" if medium == "tcp" else f"-P none {cable[1]}"

        async def mbpoll(options, value=""):
            arguments = f"-m {medium} -0 -1 -o 10 {options} {reach} {value}".split()
            process = await asyncio.create_subprocess_exec(program, *arguments, stdout=-1, stderr=-2)
            printed = (await process.communicate())[0].decode()
            return process.returncode, [float(found) for found in re.findall(r"^\[\d+\]:\s+(\S+)", printed, re.M)]

        assert await mbpoll("-a 2 -t 3:float -B -r 1 -c 3") == (0, [0.98, 123.5, -40])
        assert await mbpoll("-a 2 -t 3 -r 0") == (0, [0b10_0000_0001])
        assert await mbpoll("-a 2 -t 0 -r 0", "1") == (0, [])
        assert await mbpoll("-a 2 -t 3 -r 0") == (0, [0b10])
        assert (await mbpoll("-a 4 -t 0 -r 1", "1"))[0] != 0
        assert (await mbpoll("-a 2 -t 3 -r 50"))[0] != 0
    assert actions == [("S2", "open"), ("S4", "close")]


@pytest.mark.parametrize("medium", ["rtu", "rtu+tcp"])
async def test_the_link_shares_a_serial_line_with_a_unit_that_falls_silent(cable, medium):
    ends = [f"rtu://{end}?parity=N&baud=38400" for end in cable]
    async with obedient(default_map(ends[0] if medium == "rtu" else "rtu+tcp://127.0.0.1:0")) as (wire, actions):
        settings = ModbusSettings(poll_s=0.05, timeout_s=0.3)
        async with running(ModbusLink(default_map(ends[1] if medium == "rtu" else wire.url), settings)) as heard:
            await heard.first(SwitchReport, switch="S1", i_a=123.5)
            wire.silence(switch("S1"))
            await heard.first(LinkChanged, up=False, devices=(switch("S1"),))
            await heard.link.send(command("S3", "open"))
            await heard.first(SwitchReport, switch="S3", closed=False)
            wire.publish(SwitchReport(0, "S1", False))
            await heard.first(SwitchReport, switch="S1", closed=False)
    assert actions == [("S3", "open")]


async def test_a_serial_port_that_is_not_there_is_a_link_that_is_down(tmp_path, caplog):
    point_map = default_map(f"rtu://{tmp_path}/absent")
    async with running(ModbusLink(point_map, ModbusSettings()), wait=False) as heard:
        assert not (await heard.first(LinkChanged)).up
    assert "No such file" in caplog.text
    with pytest.raises(InputError, match="absent: cannot be served"):
        await ModbusDevices(point_map, print).__aenter__()


async def test_a_sites_own_profile_is_served_with_its_select_step(tmp_path):
    rows = "closed,coil,0\nselect_open,coil,1\nselected,coil,2\nopen,coil,3,,,0.01\nv_kv,input_register,0,uint16,0.01"
    (tmp_path / "own.csv").write_text(f"point,table,address,type,scale,pulse_s\n{rows}")
    (tmp_path / "hasty.csv").write_text("point,table,address\nclosed,coil,0\nopen,coil,3")

    def site(profile, url):
        lines = f"S1,{profile},{url},1\nS2,sel-751a,{url},2"
        (tmp_path / "points.csv").write_text(f"device,profile,link,unit\n{lines}")
        return read_point_map(tmp_path / "points.csv", grid_named("cui4"))

    async with obedient(site("own.csv", "127.0.0.1:0")) as (wire, actions):
        async with running(ModbusLink(site("hasty.csv", wire.url), ModbusSettings(timeout_s=30))) as heard:
            await heard.link.send(command("S1", "open"))
        assert heard.all(CommandResult, ok=False)
        async with running(ModbusLink(site("own.csv", wire.url), ModbusSettings(timeout_s=30))) as heard:
            for name in ("S1", "S2"):
                assert (await heard.first(SwitchReport, switch=name)).v_pu == pytest.approx(0.98, abs=1e-3)
                await heard.link.send(command(name, "open"))
                await heard.first(SwitchReport, switch=name, closed=False)
    assert actions == [("S1", "open"), ("S2", "open")]


async def test_more_devices_than_unit_ids_fit_one_port():
    data = network_data("cui4")
    for number in range(300):
        data["buses"].append({"id": f"b{number}"})
        data["switches"].append({"id": f"T{number}", "bus": "2", "to_bus": f"b{number}", "kind": "load_break"})
        data["switches"][-1]["closed"] = True
    grid = build_grid(data, "test")
    async with obedient(default_map("127.0.0.1:0", grid)) as (wire, actions):
        async with running(ModbusLink(default_map(wire.url, grid), ModbusSettings(timeout_s=30))) as heard:
            await until(lambda: len({report.switch for report in heard.all(SwitchReport)}) == 304)
            await heard.link.send(command("T299", "open"))
        assert actions == [("T299", "open")]
