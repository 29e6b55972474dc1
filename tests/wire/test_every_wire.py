"""What must hold whichever wire carries it."""

from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

import pytest

from feedermend.adapters.field.links import open_links
from feedermend.adapters.field.register import PROTOCOLS, wires_of
from feedermend.adapters.field.wire import SimulatorHooks
from feedermend.adapters.modbus.devices import ModbusDevices
from feedermend.adapters.modbus.pointmap import point_map_of
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.adapters.mqtt.broker import embedded_broker
from feedermend.adapters.mqtt.devices import MqttDevices
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.agent.control.events import CommandResult, SettingReport, SwitchReport
from feedermend.agent.grid.state import Device, Setting
from feedermend.agent.grid.validation import build_grid
from tests.support.links import awkward_network, command, running, switch
from tests.support.shared import grid_named
from tests.support.waiting import until


@pytest.fixture(params=PROTOCOLS)
def wired(request):
    protocol, grid = PROTOCOLS[request.param], build_grid(awkward_network(), "test")
    patience = {} if request.param == "mqtt" else {"timeout_s": 30}

    def wire_at(url):
        return protocol(grid, protocol.settings_type(url=url, **protocol.hurried(0.25) | patience))

    @asynccontextmanager
    async def connect(on_command):
        async with AsyncExitStack() as stack:
            url = await stack.enter_async_context(embedded_broker()) if protocol.uses_broker else "127.0.0.1:0"
            end = await stack.enter_async_context(wire_at(url).simulated(SimulatorHooks(on_command)))
            await until(lambda: end.problem is None)
            field = await stack.enter_async_context(open_links([wire_at(end.url)]))
            yield end, await stack.enter_async_context(running(field.links[0]))

    return connect


async def test_every_field_of_a_report_arrives(wired):
    full = SwitchReport(0, "S1", False, None, True, "reverse", True, True, True, 0.98, 120.5, -2500.25, 80, -0.9, True)
    async with wired(print) as (wire, heard):
        wire.publish(full)
        assert replace(await heard.first(SwitchReport, v_pu=0.98), at=0, ts=None) == full


async def test_what_a_device_does_not_say_stays_unknown(wired):
    async with wired(print) as (wire, heard):
        wire.publish(SwitchReport(0, "S1", True))
        report = await heard.first(SwitchReport)
    assert report.closed is True
    assert (report.fault, report.direction, report.lockout, report.v_pu, report.p_kw) == (None,) * 5


async def test_each_command_reaches_its_own_switch_once_whatever_its_id(wired):
    asked = [("a/b", "open"), ("a%2Fb", "close"), ("+#", "reset"), ("a/b", "open")]
    received = []
    async with wired(received.append) as (wire, heard):
        for name, action in asked:
            wire.publish(SwitchReport(0, name, True))
            await heard.first(SwitchReport, switch=name)
            await heard.link.send(command(name, action))
        await until(lambda: len(received) >= len(asked))
    assert [(got.device.id, got.action) for got in received] == asked


@pytest.mark.parametrize(
    ("device", "before", "after"),
    [
        (Device("tap", "R"), Setting(position=0), Setting(position=-3)),
        (Device("capacitor", "=C"), Setting(position=2), Setting(position=0)),
        (Device("generator", "G"), Setting(p_kw=100, q_kvar=0), Setting(p_kw=812.5, q_kvar=-40.1)),
        (Device("load", "L2"), Setting(shed=0), Setting(shed=0.3)),
    ],
)
async def test_a_setting_is_reported_sent_and_read_back(wired, device, before, after):
    received = []

    def obey(got):
        received.append(got.setting)
        wire.publish(SettingReport(0, got.device, got.setting))

    async with wired(obey) as (wire, heard):
        wire.publish(SettingReport(0, device, before))
        await heard.first(SettingReport, device=device, setting=before)
        await heard.link.send(command(device, "set", after))
        await heard.first(SettingReport, device=device, setting=after)
    assert received == [after]


@pytest.mark.parametrize("wired", ["mqtt", "modbus", "dnp3"], indirect=True)
async def test_a_refusal_comes_back_as_the_devices_own(wired):
    async with wired(lambda got: wire.publish(CommandResult(0, got.device, got.id, False, "local"))) as (wire, heard):
        wire.publish(SwitchReport(0, "S1", True))
        await heard.first(SwitchReport)
        await heard.link.send(command("S1", "open"))
        result = await heard.first(CommandResult)
    assert (result.device, result.command_id, result.ok, result.unsent) == (switch("S1"), "open-1", False, False)


async def test_an_expired_command_never_leaves(wired):
    received = []
    async with wired(received.append) as (wire, heard):
        wire.publish(SwitchReport(0, "S1", True))
        await heard.first(SwitchReport)
        await heard.link.send(command("S1", "close", life_s=-1))
        assert (await heard.first(CommandResult, command_id="close-1")).unsent
        await heard.link.send(command("S1", "reset"))
        await until(lambda: received)
    assert [got.action for got in received] == ["reset"]


async def test_one_feeder_mixes_both_and_mqtt_cannot_speak_for_a_modbus_device(tmp_path):
    grid = grid_named("cui4")
    served = point_map_of(grid, ModbusSettings(url="127.0.0.1:0"), [switch("S2")])
    async with AsyncExitStack() as stack:
        modbus = await stack.enter_async_context(ModbusDevices(served, print))
        (tmp_path / "points.csv").write_text(f"device,profile,link,unit\nS2,feedermend-switch,{modbus.url},2\n")
        settings = ModbusSettings(point_map=tmp_path / "points.csv", poll_s=0.05, timeout_s=30)
        tables = {"modbus": settings, "mqtt": MqttSettings(embedded_port=0)}
        field = await stack.enter_async_context(open_links(wires_of(grid, tables)))
        mqtt = await stack.enter_async_context(MqttDevices(grid, MqttSettings(url=field.broker_url), print))
        polled, told = [await stack.enter_async_context(running(link)) for link in field.links]
        await mqtt.connected()
        modbus.publish(SwitchReport(0, "S2", True))
        mqtt.publish(SwitchReport(0, "S2", False))
        mqtt.publish(SwitchReport(0, "S1", True))
        await polled.first(SwitchReport, switch="S2", closed=True)
        await told.first(SwitchReport, switch="S1")
    assert [link.carries(switch("S2")) for link in field.links] == [True, False]
    assert not told.all(SwitchReport, switch="S2")
    assert told.drops == {"unknown_device": 1}
