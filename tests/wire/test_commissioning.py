"""`feedermend init` and `feedermend doctor`."""

import asyncio
import json
import re
import time
from dataclasses import replace

import aiomqtt
import pytest

from feedermend.adapters.cancelling import in_background, raise_if_cancelled
from feedermend.adapters.commissioning.findings import device_findings, link_findings
from feedermend.adapters.commissioning.plausibility import model_findings
from feedermend.adapters.commissioning.starter import write_starter_files
from feedermend.adapters.commissioning.survey import take_survey
from feedermend.adapters.config import load_config
from feedermend.adapters.field.observed import Observed, ObservedEndpoint, SiteSurvey
from feedermend.adapters.files.networks import load_grid
from feedermend.adapters.modbus.devices import ModbusDevices
from feedermend.adapters.modbus.pointmap import default_point_map, point_map_of
from feedermend.adapters.modbus.settings import ModbusSettings
from feedermend.adapters.modbus.wire import ModbusWire
from feedermend.adapters.mqtt.routes import TopicRoutes
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.adapters.mqtt.wire import MqttWire
from feedermend.agent.control.events import SettingReport, SwitchReport
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.errors import InputError
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.state import Device, Setting
from feedermend.agent.grid.validation import build_grid
from tests.support.brokers import Mosquitto
from tests.support.cli import cli_json, run_cli
from tests.support.gateway import Gateway, point_map_for
from tests.support.links import awkward_network, switch
from tests.support.shared import CHECKOUT, grid_named, network_data


def true_reports(grid, load_level=1.0):
    loads = {name: load_level * complex(load.p_kw, load.q_kvar) for name, load in grid.loads.items()}
    flow = power_flow(grid, replace(grid.normal, load_kva=loads))
    reports = {}
    for name, element in grid.switches.items():
        kva = flow.switch_kva.get(name, 0j)
        readings = {"v_pu": flow.v_pu[element.bus], "i_a": flow.switch_a(name), "p_kw": kva.real, "q_kvar": kva.imag}
        reports[switch(name)] = SwitchReport(0, name, element.closed, fault=False, **readings)
    return reports


@pytest.mark.parametrize("transport", ["mqtt", "modbus"])
def test_what_init_writes_loads_as_written_from_another_folder(tmp_path, transport):
    (tmp_path / 'Süd "1".json').write_text(json.dumps(awkward_network()))
    written = cli_json("init", 'Süd "1".json', "--dir", "a/b", "--transport", transport, cwd=tmp_path)
    config = load_config(tmp_path / written["config"])
    grid = load_grid(config.network)
    assert config.control.mode == "advisory"
    assert (config.mqtt is not None, config.modbus is not None) == (transport == "mqtt", transport == "modbus")
    read_back = point_map_of(grid, ModbusSettings(point_map=tmp_path / written["point_map"]))
    assert tuple(replace(line, row=0) for line in read_back) == default_point_map(grid)


def test_every_commented_setting_is_real_and_shows_its_default(tmp_path):
    path, _ = write_starter_files(grid_named("cui4"), "cui4", tmp_path, "mqtt")
    path.write_text(re.sub(r"(?m)^# (?=\[|[\w.]+ = )", "", path.read_text()))
    config = load_config(path)
    examples = {"latency_s": 2, "report_s": 900, "operate_s": 10, "flag_delay_s": 5, "trip_a": 600}
    assert config.control == ControlSettings(**examples)
    assert config.mqtt.polls
    assert config.modbus == ModbusSettings(point_map=tmp_path / "points.csv")
    assert TopicRoutes(grid_named("cui4"), config.mqtt).state_topic(switch("S1")) == "scada/rtu-17/status"


@pytest.mark.parametrize("existing", ["feedermend.toml", "points.csv"])
def test_init_never_overwrites_and_leaves_nothing_half_done(tmp_path, existing):
    (tmp_path / existing).write_text("mine")
    with pytest.raises(InputError, match=f"{existing}: exists already"):
        write_starter_files(grid_named("cui4"), "cui4", tmp_path, "mqtt")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {existing: "mine"}


@pytest.mark.parametrize("load_level", [0.25, 1.0, 1.5])
@pytest.mark.parametrize("name", ["cui9", "cui49", "baran33"])
def test_sound_readings_give_no_finding_at_light_or_heavy_load(name, load_level):
    assert list(model_findings(grid_named(name), true_reports(grid_named(name), load_level))) == []


@pytest.mark.parametrize(
    ("name", "factors", "kind", "said"),
    [
        ("S2", {"v_pu": 1 / 3**0.5}, "mis_scaled", "phase-to-neutral"),
        ("S2", {"v_pu": 1000}, "mis_scaled", "about 1,000"),
        ("S2", {"v_pu": 1e-40}, "mis_scaled", "word order"),
        ("S2", {"i_a": 10}, "mis_scaled", "about 10,"),
        ("S2", {"p_kw": 1 / 3, "q_kvar": 1 / 3}, "mis_scaled", "one phase for all three"),
        ("S2", {"i_a": 0.01, "p_kw": 0.01, "q_kvar": 0.01}, "mis_scaled", "about 100,"),
        ("S2", {"p_kw": -1, "q_kvar": -1}, "at_odds", "reversed"),
        ("S2", {"closed": 0}, "at_odds", "open and carries current"),
        ("S4", {"v_pu": 0}, "at_odds", "should be live"),
    ],
)
def test_one_spoiled_device_is_named_and_no_other(name, factors, kind, said):
    reports = true_reports(grid_named("cui4"))
    sound = reports[switch(name)]
    reports[switch(name)] = replace(sound, **{key: getattr(sound, key) * factor for key, factor in factors.items()})
    (finding,) = model_findings(grid_named("cui4"), reports)
    assert (finding.level, finding.kind, finding.subject) == ("error", kind, switch(name))
    assert said in finding.text


def test_a_loop_and_a_tap_out_of_range_are_errors(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(awkward_network()))
    tap = Device("tap", "R")
    reports = {switch("+#"): SwitchReport(0, "+#", True), tap: SettingReport(0, tap, Setting(position=17))}
    texts = " ".join(found.text for found in model_findings(load_grid(tmp_path / "net.json"), reports))
    assert "closed loop" in texts
    assert "allows -8 to 8" in texts


async def test_doctor_passes_a_sound_site_from_inits_files(tmp_path):
    grid = grid_named("cui9")
    _, points = write_starter_files(grid, "cui9", tmp_path, "modbus")
    async with ModbusDevices(point_map_of(grid, ModbusSettings(url="127.0.0.1:0")), print) as wire:
        points.write_text(points.read_text().replace("modbus://127.0.0.1:5020", wire.url))
        for report in true_reports(grid).values():
            wire.publish(report)
        result = await asyncio.to_thread(cli_json, "doctor", cwd=tmp_path)
    assert (result["devices"], result["read"], result["findings"]) == (9, 9, [])


async def test_doctor_names_each_modbus_trouble_exits_1_and_never_writes(tmp_path):
    async with Gateway() as gateway:
        gateway.misbehave = lambda unit, *_: {2: "silent", 3: 2}.get(unit)
        gateway.put(1, "holding_register", 1806, 1)
        gateway.put(1, "holding_register", 667, 1380)
        lines = "".join(f"S{unit},sel-751a,{gateway.url},{unit}\n" for unit in (1, 2, 3))
        (tmp_path / "points.csv").write_text(f"device,profile,link,unit\n{lines}")
        done = await asyncio.to_thread(run_cli, "doctor", "cui4", "--point-map", tmp_path / "points.csv")
    assert (done.returncode, gateway.writes, done.stderr) == (1, [], "")
    for said in ("S1: v_pu is 0.1", "S2: .*no answer", "S3: .*illegal address.*register 1780", "S4: it is on no link"):
        assert re.search(said, done.stdout), done.stdout
    assert re.findall(r"(S\d): .*addresses count from 0", done.stdout) == ["S3"]


@pytest.mark.parametrize(
    ("silence_s", "report_s", "levels"),
    [(5, None, []), (10, None, ["warning"] * 2), (20, None, ["error"] * 2), (20, 22, []), (40, 22, ["error"] * 2)],
)
def test_slow_reports_and_slow_polls_are_held_against_each_devices_own_timing(silence_s, report_s, levels):
    data = network_data("cui4")
    data["switches"][0]["report_s"] = report_s
    grid, control = build_grid(data, "test"), ControlSettings(report_wait_s=8, stale_s=15)
    seen = Observed("there", frozenset(["open", "close"]), report=SwitchReport(0, "S1", True), silence_s=silence_s)
    survey = SiteSurvey({switch("S1"): seen}, endpoints={"line": ObservedEndpoint(silence_s, (switch("S1"),))})
    findings = [*link_findings(grid, survey, control), *device_findings(grid, survey, control)]
    assert [found.level for found in findings if found.kind == "stale"] == levels


@pytest.mark.parametrize(("absent_is_clear", "level"), [(False, "warning"), (True, "error")])
async def test_a_relay_with_only_trip_targets_is_named(tmp_path, absent_is_clear, level):
    grid, control = grid_named("cui4"), ControlSettings(absent_flag_is_clear=absent_is_clear)
    async with Gateway() as gateway:
        modbus = ModbusSettings(point_map=point_map_for(tmp_path, gateway, lines=["S1,sel-751a,1"]))
        survey = await take_survey([ModbusWire(grid, modbus)], control)
    assert [found.level for found in device_findings(grid, survey, control) if "trip targets" in found.text] == [level]


async def test_doctor_names_each_mqtt_trouble_and_with_no_polls_never_publishes(tmp_path):
    grid, control = grid_named("cui9"), ControlSettings()

    async def devices():
        while True:
            sound = {"ts": time.time(), "closed": True, "fault": False}
            changes = {"S1": {}, "S2": {"ts": time.time() * 1000}, "S3": {"closed": "yes"}, "S4": {"local": True}}
            for name, change in (changes | {"s5": {}}).items():
                await client.publish(f"feedermend/cui9/switch/{name}/state", json.dumps(sound | change))
                raise_if_cancelled()
            await asyncio.sleep(0.05)

    with Mosquitto(tmp_path, "allow_anonymous true\nlog_type all") as broker:
        async with aiomqtt.Client("127.0.0.1", broker.port, identifier="field") as client:
            await client.publish("feedermend/cui9/switch/S6/state", '{"ts": 1, "closed": true}', 1, retain=True)
            await client.publish("feedermend/cui9/system/inhibit/state", '{"active": true}', 1, retain=True)
            async with in_background(devices()):
                survey = await take_survey([MqttWire(grid, MqttSettings(url=broker.url, polls=False))], control, 1.5)
    findings = [*link_findings(grid, survey, control), *device_findings(grid, survey, control)]
    assert {(str(found).split(": ")[0], found.kind) for found in findings} == {
        ("switch S2", "clock"),
        ("switch S3", "unreadable"),
        ("switch S4", "blocked"),
        ("feedermend/cui9/switch/s5/state", "unmapped"),
        ("switch S6", "stale"),
        ("the inhibit input", "blocked"),
        *((f"switch S{number}", "unreachable") for number in (5, 7, 8, 9)),
    }
    assert set(re.findall(r"Received PUBLISH from (\S+)", broker.log.read_text())) == {"field"}
    assert "Will message specified" not in broker.log.read_text()


@pytest.mark.parametrize(("open_to_all", "said"), [("false", "Not authorized"), ("true", "no device reported")])
async def test_a_dead_link_is_one_finding_not_one_for_each_device(tmp_path, open_to_all, said):
    with Mosquitto(tmp_path, f"allow_anonymous {open_to_all}") as broker:
        survey = await take_survey([MqttWire(grid_named("cui9"), MqttSettings(url=broker.url))], ControlSettings(), 0.5)
    (finding,) = link_findings(grid_named("cui9"), survey, ControlSettings())
    assert (finding.subject, said in finding.text) == (broker.url, True)
    assert list(device_findings(grid_named("cui9"), survey, ControlSettings())) == []


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / "docs" / page).read_text(encoding="utf-8"), re.S)


def test_the_examples_in_the_docs_load(tmp_path):
    grid, (point_map, profile) = grid_named("cui4"), examples("modbus.md", "csv")
    (tmp_path / "points.csv").write_text(point_map)
    (tmp_path / "recloser.csv").write_text(profile)
    configs = []
    for text in (*examples("modbus.md", "toml"), *examples("mqtt.md", "toml")):
        (tmp_path / "site.toml").write_text(text)
        configs.append(load_config(tmp_path / "site.toml"))
    assert len(point_map_of(grid, configs[0].modbus)) == 4
    assert TopicRoutes(grid, configs[-2].mqtt).state_topic(switch("S2")) == "scada/rtu-18/status"
    state = examples("mqtt.md", "json")[0].encode()
    assert TopicRoutes(grid, configs[1].mqtt).read(0, "feedermend/cui4/switch/S1/state", state, False)[0][1].lockout
