import json
import re
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from feedermend.adapters.field.register import PROTOCOLS
from feedermend.sim.demo import running_demo
from feedermend.sim.stimuli import Fault, Repair
from tests.runtime.site import Program
from tests.support.brokers import free_port
from tests.support.cli import cli_json, run_cli
from tests.support.shared import grid_named, network_data, network_path, referee_verdict
from tests.support.waiting import wait_for


@pytest.mark.parametrize("transport", PROTOCOLS)
@pytest.mark.parametrize(("network", "fault", "left_kw"), [("cui9", "bus:5", 5000), ("cui49", "bus:4", 1000)])
def test_it_heals_over_each_transport(network, fault, left_kw, transport):
    result = cli_json("demo", network, "--fault", fault, "--transport", transport)
    assert (result["faults"], result["unserved_kw"], result["phase"]) == ([fault], left_kw, "restored")
    assert (result["unsafe"], result["refused"]) == (0, 0)


@pytest.mark.parametrize("mixture", ["mixed", "all"])
def test_the_referee_accepts_what_the_devices_carried_out_on_several_wires_at_once(mixture):
    data = network_data("cavalcante44")
    result = cli_json("demo", network_path("cavalcante44"), "--fault", "bus:33", "--transport", mixture)
    verdict = referee_verdict(data, result)
    assert (verdict["broken"], verdict["unserved_kw"]) == ([], result["unserved_kw"])
    assert result["unserved_kw"] < result["unserved_kw_at_lockout"]


@pytest.mark.parametrize("transport", PROTOCOLS)
def test_taps_capacitors_generators_and_loads_are_set_over_the_wire(tmp_path, transport):
    def line(near, far, ohm, **rating):
        return {"id": near + far, "from": near, "to": far, "r_ohm": ohm, "x_ohm": ohm, **rating}

    def switch(bus, line, kind, closed=True):
        return {"id": f"S{line}", "bus": bus, "line": line, "kind": kind, "closed": closed}

    # Fed from the far side, bus c needs all the help there is, and still cannot have all its load.
    data = {
        "format": 1,
        "name": "weak tie",
        "base_kv": 10,
        "v_min_pu": 0.95,
        "v_max_pu": 1.05,
        "buses": [{"id": name} for name in "sbcde"],
        "sources": [{"bus": "s"}],
        "lines": [line("s", "b", 0.1), line("b", "c", 0.1), line("d", "e", 2), line("e", "c", 3)],
        "regulators": [{"id": "sd", "from": "s", "to": "d", "tap": {"step_percent": 1, "min": 0, "max": 2}}],
        "switches": [
            *(switch("s", "sb", "breaker"), switch("c", "bc", "load_break")),
            *(switch("s", "sd", "breaker"), switch("e", "ec", "load_break", closed=False)),
        ],
        "loads": [{"id": "L", "bus": "c", "p_kw": 2000, "q_kvar": 500, "sheddable": 0.9}],
        "capacitors": [{"id": "C", "bus": "e", "step_kvar": 200}],
        "generators": [{"id": "G", "bus": "e", "p_kw": 0, "q_kvar": 0, "dispatchable": True, "p_max_kw": 300}],
    }
    (path := tmp_path / "network.json").write_text(json.dumps(data))
    result = cli_json("demo", path, "--fault", "bus:b", "--transport", transport)
    assert {next(iter(step)) for step in result["sequence"]} == {"switch", "tap", "capacitor", "generator", "load"}
    assert (result["dark_buses"], result["unsafe"], result["phase"]) == (["b"], 0, "restored")


def test_with_no_arguments_it_tells_the_story_and_its_journal_replays(tmp_path):
    done = run_cli("demo", "--state-dir", tmp_path)
    story = "permanent fault at bus:5", "S2 locks out", "the fault is in bus:5", "S7 closes", "Restored 20,000 kW"
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(story, key=done.stdout.index) == list(story)
    replayed = cli_json("replay", "cui9", tmp_path)
    assert (replayed["same_decisions"], replayed["incidents"][0]["faulted_buses"]) == (True, ["5"])
    assert "holds a journal already" in run_cli("demo", "--state-dir", tmp_path).stderr


def test_faults_on_unrelated_feeders_are_all_waited_for_and_reported(tmp_path):
    result = cli_json("demo", "cui49", "--fault", "bus:16", "--fault", "bus:27", "--fault", "bus:44")
    assert {(*one["feeders"], *one["places"], one["phase"]) for one in result["incidents"]} == {
        ("S9", "bus:15", "restored"),
        ("S15", "bus:26", "restored"),
        ("S21", "bus:44", "restored"),
    }
    assert (result["unserved_kw_at_lockout"], result["unserved_kw"], result["unsafe"]) == (15000, 8000, 0)

    told = run_cli("demo", "cui49", "--fault", "source:13", "--fault", "bus:27", "--state-dir", tmp_path).stdout
    replayed = cli_json("replay", "cui49", tmp_path)
    assert sorted(one["faults"] for one in replayed["incidents"]) == [["bus:26"], ["source:13"]]
    assert all(re.search(rf"Incident {one['id']} \(.*\) is restored", told) for one in replayed["incidents"])


async def test_an_incident_at_rest_does_not_end_the_wait_for_a_slower_one():
    async with running_demo(grid_named("cui49"), "mqtt", lambda _: None, mode="approve") as demo:
        await demo.ready()
        for place in ("line:26-27", "source:13"):
            demo.inject(Fault(place))
        await demo.at_rest()
        assert [incident.phase for incident in demo.agent.view().incidents] == ["proposed", "proposed"]

        demo.inject(Repair("bus:26"))  # as the console names that zone
        assert demo.field.feeder.faults == ["source:13"]


def test_an_unknown_fault_is_bad_input():
    done = run_cli("demo", "cui9", "--fault", "bus:55")
    assert (done.returncode, done.stdout) == (2, "")
    assert "there is no bus '55'" in done.stderr


def test_served_it_takes_a_fault_from_the_console_and_waits_for_approval(tmp_path):
    demo = Program(tmp_path / "demo.log", "demo", "--serve", "--http", f"127.0.0.1:{free_port()}", "--json")
    try:
        link = wait_for(
            lambda: re.search(r"Open (\S+)/#token=(\S+)\n", demo.log.read_text()), explain=demo.log.read_text
        )

        def ask(path, body=None):
            headers = {"Authorization": f"Bearer {link[2]}", "Content-Type": "application/json"}
            request = Request(f"{link[1]}/api/v1/{path}", body and json.dumps(body).encode(), headers)
            with build_opener(ProxyHandler({})).open(request) as answer:
                return json.load(answer)

        ask("simulator", {"do": "fault", "place": "line:4-5"})
        plan = wait_for(lambda: re.search(r"plan (\S+): 6 steps", demo.log.read_text()), explain=demo.log.read_text)
        assert "S4 opens" not in demo.log.read_text()
        ask("actions", {"action": "approve", "plan_id": plan[1]})
        wait_for(lambda: "switching is complete" in demo.log.read_text(), explain=demo.log.read_text)
        assert demo.stop()["dark_buses"] == ["5"]
    finally:
        demo.kill()
