import pytest

from tests.support.cli import cli_json, run_cli
from tests.support.shared import network_data, network_path, referee_verdict


@pytest.mark.parametrize("transport", ["mqtt", "modbus"])
@pytest.mark.parametrize(("network", "fault", "left_kw"), [("cui9", "bus:5", 5000), ("cui49", "bus:4", 1000)])
def test_it_heals_over_each_transport(network, fault, left_kw, transport):
    result = cli_json("demo", network, "--fault", fault, "--transport", transport)
    assert (result["faults"], result["unserved_kw"], result["phase"]) == ([fault], left_kw, "restored")
    assert (result["unsafe"], result["refused"]) == (0, 0)


def test_the_referee_accepts_what_the_devices_carried_out_on_both_wires_at_once():
    data = network_data("cavalcante44")
    result = cli_json("demo", network_path("cavalcante44"), "--fault", "bus:33", "--transport", "mixed")
    verdict = referee_verdict(data, result)
    assert (verdict["broken"], verdict["unserved_kw"]) == ([], result["unserved_kw"])
    assert result["unserved_kw"] < result["unserved_kw_at_lockout"]


def test_with_no_arguments_it_tells_the_story_and_its_journal_replays(tmp_path):
    done = run_cli("demo", "--state-dir", tmp_path)
    story = "permanent fault at bus:5", "S2 locks out", "the fault is in bus:5", "S7 closes", "Restored 20,000 kW"
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(story, key=done.stdout.index) == list(story)
    replayed = cli_json("replay", "cui9", tmp_path)
    assert (replayed["same_decisions"], replayed["incidents"][0]["faulted_buses"]) == (True, ["5"])


def test_an_unknown_fault_is_bad_input():
    done = run_cli("demo", "cui9", "--fault", "bus:55")
    assert (done.returncode, done.stdout) == (2, "")
    assert "there is no bus '55'" in done.stderr
