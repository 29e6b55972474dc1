"""The simulator on real sockets: as a process, and with outside equipment in the loop."""

import json
import time

import pytest

from feedermend.adapters.modbus.devices import ModbusDevices
from feedermend.adapters.modbus.endpoints import TcpEndpoint
from feedermend.adapters.modbus.link import ModbusLink
from feedermend.adapters.modbus.pointmap import default_point_map
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.adapters.modbus.wire import ModbusWire
from feedermend.adapters.mqtt.link import MqttLink
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.wire import MqttWire
from feedermend.agent.control.effects import Poll
from feedermend.agent.control.events import LinkChanged, SwitchReport
from feedermend.agent.grid.state import Device
from feedermend.sim.live import Wiring, live_feeder
from feedermend.sim.scenario import Scenario
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimuli import Fail, HandOpen, Recover
from tests.runtime.site import Site
from tests.support.brokers import Mosquitto
from tests.support.cli import cli_json, run_cli
from tests.support.links import running
from tests.support.shared import grid_named, network_data, network_path, referee_verdict
from tests.support.waiting import until


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def test_run_and_sim_heal_tpc84_through_mosquitto(tmp_path, broker):
    with Site(tmp_path, broker, network_path("tpc84")) as site:
        publish = site.watcher.client.publish
        publish("feedermend/tpc84/sim/inject", '{"do": "fault", "place": "bus:20"}', retain=True).wait_for_publish()
        site.start_sim("--set", "report_s=1")
        site.start_agent()
        site.settle()
        site.wait_for(lambda: site.watcher.last("sim/truth"))
        publish("feedermend/tpc84/sim/inject", '{"do": "fault", "place": "bus:0003"}')
        site.wait_for(lambda: "there is no bus" in site.watcher.last("sim/log").get("text", ""))
        publish("feedermend/tpc84/sim/inject", '{"do": "fault", "place": "bus:3"}')
        site.wait_for(lambda: site.watcher.last("sim/truth")["dark_buses"] == ["3"])
        truth = site.outcome()
    assert (truth["faults"], truth["dark_buses"], truth["refused"]) == (["bus:3"], ["3"], 0)
    assert referee_verdict(network_data("tpc84"), truth)["broken"] == []


def test_an_outside_recloser_clears_a_scripted_fault_and_obeys_the_agent(tmp_path, broker):
    scenario = tmp_path / "drill.toml"
    scenario.write_text(
        'format = 1\noutside = ["S2"]\nsettings.backup_s = 60\n[[events]]\nat_s = 0\ndo = "local"\ndevice = "S9"'
    )
    state = {"closed": True, "fault": False, "lockout": False}
    sensed = []
    with Site(tmp_path, broker) as site:

        def recloser(topic, message):
            if topic == "sim/switch/S2/inputs":
                sensed.append(message)
                if message["fault_a"] > 1000:
                    state.update(closed=False, fault=True, lockout=True)
            elif topic == "switch/S2/command":
                state.update(
                    {"close": {"closed": True, "lockout": False}, "reset": {"fault": False}}[message["action"]]
                )
            else:
                return
            site.watcher.client.publish("feedermend/cui9/switch/S2/state", json.dumps({"ts": time.time(), **state}))

        site.watcher.on_message = recloser
        site.start_sim("--scenario", scenario)
        site.start_agent()
        site.fault("bus:5")
        truth = site.outcome()
        assert site.watcher.last("switch/S9/state")["local"]
    assert (truth["dark_buses"], truth["counts"]["outside"], "trip" in truth["counts"]) == (["5"], 2, False)
    assert "S2" not in {step["switch"] for step in truth["steps"]}
    assert sensed[0]["p_kw"] == pytest.approx(25_000, rel=0.1)


async def test_outside_equipment_on_modbus_is_read_and_never_written():
    grid, written = grid_named("cui9"), []
    (line,) = (line for line in default_point_map(grid, TcpEndpoint("127.0.0.1", 0)) if line.device.id == "S6")
    async with ModbusDevices((line,), written.append) as relay:
        relay.publish(SwitchReport(0, "S6", closed=False))
        async with live_feeder(grid, Scenario(), Wiring(polled=relay.point_map)) as live:
            await until(lambda: live.feeder.dark_buses() == ["7"])
            relay.publish(SwitchReport(0, "S6", closed=True))
            await until(lambda: live.feeder.dark_buses() == [])
    assert written == []


async def test_a_silent_device_stops_answering_on_modbus_until_it_recovers():
    grid, device = grid_named("cui9"), Device("switch", "S6")
    served = ModbusWire(grid, ModbusSettings(url="127.0.0.1:0"))
    async with live_feeder(grid, Scenario(), Wiring([served])) as live:
        link = ModbusLink(live.ends["modbus"].point_map, ModbusSettings(poll_s=0.05, timeout_s=0.3))
        async with running(link) as heard:
            await heard.first(SwitchReport, switch="S6")
            live.inject(Fail(device, "silent"))
            await heard.first(LinkChanged, up=False, devices=(device,))
            live.inject(HandOpen("S6"))
            live.inject(Recover(device))
            await heard.first(SwitchReport, switch="S6", closed=False)


async def test_a_device_that_reports_by_exception_answers_a_poll(broker):
    grid, mqtt = grid_named("cui9"), MqttSettings(url=broker.url)
    quiet = Scenario(settings=SimSettings(report_s=3600))
    async with running(MqttLink(grid, mqtt)) as heard, live_feeder(grid, quiet, Wiring([MqttWire(grid, mqtt)])):
        await until(lambda: {report.switch for report in heard.all(SwitchReport)} == set(grid.switches))
        heard.events.clear()
        await heard.link.poll(Poll("1", (Device("switch", "S6"),)))
        await heard.first(SwitchReport, switch="S6")


async def test_the_scenario_waits_for_the_broker(broker):
    broker.kill()
    waits, scenario = [], Scenario(((0, HandOpen("S6")),))
    wiring = Wiring([MqttWire(grid_named("cui9"), MqttSettings(url=broker.url))])

    def start_it(why):
        waits.append((time.time(), why))
        broker.restart()

    async with live_feeder(grid_named("cui9"), scenario, wiring, on_waiting=start_it) as live:
        await until(lambda: live.feeder.log)
    assert f"waiting for the broker at {broker.url}" in waits[0][1]
    assert live.feeder.log[0].at > waits[0][0]


def test_with_a_duration_it_ends_by_itself_and_survives_bad_lines(tmp_path):
    (config := tmp_path / "sim.toml").write_text('network = "cui9"\nmodbus.url = "modbus://127.0.0.1:0"')
    options = "--config", config, "--set", "recloser_dead_s=", "--fault", "bus:5", "--after", 0
    truth = cli_json("sim", *options, "--duration", 2, input="nonsense\n\nopen S8")
    assert (truth["open"], truth["counts"]["bad_input"]) == (["S2", "S7", "S8"], 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--set", "report=1"), "report: is not a known key"),
        (("--do", "fail S99 stuck"), "there is no simulated switch 'S99'"),
        (("--outside", "S2"), "give --mqtt"),
    ],
)
def test_bad_options(options, cause):
    done = run_cli("sim", "cui9", "--modbus", "modbus://127.0.0.1:0", *options)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr
