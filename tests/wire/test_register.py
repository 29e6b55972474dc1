"""The commands take every protocol from the register, and its point maps and profiles are checked alike."""

import json
import re
from contextlib import ExitStack

import pytest

from feedermend.adapters.commissioning.findings import device_findings
from feedermend.adapters.commissioning.survey import take_survey
from feedermend.adapters.config import Config, load_config
from feedermend.adapters.field import register
from feedermend.adapters.field.links import with_report_periods
from feedermend.adapters.field.register import PROTOCOLS, wires_of
from feedermend.adapters.field.wire import SimulatorHooks
from feedermend.adapters.modbus import link as modbus_link
from feedermend.adapters.service import live_agent
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.control.timing import stated_timing
from feedermend.agent.errors import InputError
from feedermend.agent.grid.validation import build_grid
from tests.runtime.site import QUICK_SIM, Program
from tests.support.brokers import Mosquitto, free_port
from tests.support.cli import cli_json
from tests.support.links import awkward_network, switch
from tests.support.stations import GRID, at_rest
from tests.support.waiting import wait_for

NEWER = ["dnp3", "iec104", "sparkplug"]


@pytest.mark.parametrize("protocol", NEWER)
def test_inits_point_map_is_the_default_one_whatever_the_ids(protocol, tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(awkward_network()))
    written = cli_json("init", "net.json", "--transport", protocol, cwd=tmp_path)
    grid, kind = build_grid(awkward_network(), "test"), PROTOCOLS[protocol]
    (wire,) = wires_of(grid, load_config(tmp_path / written["config"]).field_tables)
    assert [vars(line) | {"row": 0} for line in wire.lines] == list(map(vars, kind(grid, kind.settings_type()).lines))


@pytest.mark.parametrize("protocol", NEWER)
def test_sim_doctor_and_run_work_together_as_processes_and_the_journal_replays(protocol, tmp_path):
    with ExitStack() as stack:
        url = stack.enter_context(Mosquitto(tmp_path)).url if protocol == "sparkplug" else f"127.0.0.1:{free_port()}"
        link, quick = ("cui9", f"--{protocol}", url), [word for setting in QUICK_SIM for word in ("--set", setting)]
        sim = Program(tmp_path / "sim.log", "sim", *link, "--json", *quick)
        stack.callback(sim.kill)
        wait_for(lambda: "simulating" in sim.log.read_text(), explain=sim.log.read_text)
        checked = cli_json("doctor", *link)
        assert (checked["read"], checked["findings"], checked["suggested"]["control"]) == (9, [], {})
        agent = Program(tmp_path / "agent.log", "run", *link, "--mode", "automatic", "--state-dir", tmp_path, "--json")
        stack.callback(agent.kill)
        wait_for(lambda: len(agent.lines("worker_ready")) == 2 and agent.lines("link"), explain=agent.log.read_text)
        print("fault bus:5", file=sim.process.stdin, flush=True)
        wait_for(lambda: "switching is complete" in agent.log.read_text(), explain=agent.log.read_text)
        assert agent.stop()["phase"] == "restored"
        truth = sim.stop()
    assert (truth["unserved_kw"], truth["violations"]) == (5000, [])
    assert cli_json("replay", "cui9", tmp_path)["incidents"][0]["faulted_buses"] == ["5"]


@pytest.mark.parametrize("protocol", ["dnp3", "iec104"])
async def test_doctor_names_a_wrong_address_a_bad_point_and_a_silent_station_and_operates_nothing(protocol, tmp_path):
    kind, commands = PROTOCOLS[protocol], []
    async with kind(GRID, kind.settings_type(url="127.0.0.1:0")).simulated(SimulatorHooks(commands.append)) as end:
        for name in GRID.switches:
            end.publish(at_rest(name))
        first, second, third, _ = end.stations.values()
        del first.values[next(key for key in first.values if key[0] in ("analog", "float"))]
        second.values[next(key for key in second.values if key[0] == "double")] = None
        third.silent = True
        survey = await take_survey([kind(GRID, kind.settings_type(url=end.url, timeout_s=1))], ControlSettings())
    errors = [str(found) for found in device_findings(GRID, survey, ControlSettings()) if found.level == "error"]
    assert (len(errors), commands) == (3, [])
    for error, said in zip(
        errors, [r"S1.* v_pu \(", r"S2.* closed \(double \d\) has bad quality", "S3.* no answer"], strict=True
    ):
        assert re.search(said, error)


def test_a_device_cannot_be_on_two_protocols():
    with pytest.raises(InputError, match="switch 'S1': is on dnp3 too"):
        wires_of(GRID, Config(dnp3={}, iec104={}).field_tables)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(register, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"pip install 'feedermend\[iec104\]'"):
        wires_of(GRID, Config(iec104={}).field_tables)


def test_a_link_that_reports_by_exception_gives_its_period_unless_the_site_states_one():
    wires = [PROTOCOLS["dnp3"](GRID, Config(dnp3={"read_s": 600}).dnp3, [switch("S1")])]

    def periods(**control):
        settings = with_report_periods(ControlSettings(**control), wires)
        return [stated_timing(GRID, settings, switch(name)).report_s for name in ("S1", "S2")]

    assert (periods(), periods(report_s=5), periods(device_report_s={"switch/S1": 7})) == ([600, 0], [5, 5], [7, 0])


async def test_a_live_agent_keeps_its_modbus_pulses_in_the_state_folder(tmp_path, monkeypatch):
    folders, pulses = [], modbus_link.Pulses
    monkeypatch.setattr(modbus_link, "Pulses", lambda folder, tell: folders.append(folder) or pulses(folder, tell))
    async with live_agent(GRID, Config(state_dir=tmp_path, modbus={"url": f"127.0.0.1:{free_port()}"})):
        assert folders == [tmp_path / "pulses"]


@pytest.mark.parametrize(
    ("protocol", "rows", "why"),
    [
        ("dnp3", "open,binary_output,8", "row 3, code: is empty; a command needs one of trip"),
        ("dnp3", "open,binary_output,8,trip\nclose,binary_output,8,trip", "open and close send the same thing"),
        ("dnp3", "open,binary,8,trip", "row 3, type"),
        ("dnp3", "i_a,double,1", "row 3, type"),
        ("dnp3", "fault,binary,70000", "from 0 to 65535"),
        ("dnp3", "fault,binary,1,trip", "code: is for commands"),
        ("iec104", "open,double,8,trip", "should be one of on, off"),
        ("iec104", "set_position,scaled,8,on", "not for a set point"),
    ],
)
def test_a_wrong_profile_is_refused_under_its_own_name(protocol, rows, why, tmp_path):
    (tmp_path / "rtu.csv").write_text(f"point,type,address,code\nclosed,double,0\n{rows}\n")
    (tmp_path / "map.csv").write_text("device,profile,link,station\nS1,rtu.csv,127.0.0.1,5\n")
    with pytest.raises(InputError, match=f"rtu.csv: .*{why}"):
        wires_of(GRID, Config(**{protocol: {"point_map": tmp_path / "map.csv"}}).field_tables)


@pytest.mark.parametrize(
    ("protocol", "columns", "first", "second", "why"),
    [
        (
            "dnp3",
            "link,station",
            "a.invalid,5",
            "a.invalid:20000,5",
            "row 3: .* same link, station and address .* row 2",
        ),
        ("dnp3", "link,station", "a.invalid,5", "a.invalid,65535", "row 3, station: should be from 0 to 65519"),
        ("dnp3", "link,station", "a.invalid,5", "iec104://a.invalid,6", "should be dnp3://"),
        ("dnp3", "link,station,master", "a.invalid,5,1", "a.invalid,6,2", "row 3, master: .* also has 1"),
        ("iec104", "link,station,time_zone", "a.invalid,5,", "a.invalid,6,Mars", "'Mars' is not a time zone"),
        ("iec104", "link,station,offset", "a.invalid,5,0", "a.invalid,5,-9", "row 3, offset"),
        ("sparkplug", "group,node,address", "g,e,1", "g,e,1", "same node, address and metric"),
        ("sparkplug", "group,node", "g,e", "g,e/#", "row 3, node: should be a short name"),
    ],
)
def test_a_wrong_map_is_refused_with_its_place(protocol, columns, first, second, why, tmp_path):
    rows = f"device,profile,{columns}\nS1,feedermend-switch,{first}\nS2,feedermend-switch,{second}\n"
    (tmp_path / "map.csv").write_text(rows)
    with pytest.raises(InputError, match=why):
        wires_of(GRID, Config(**{protocol: {"point_map": tmp_path / "map.csv"}}).field_tables)
