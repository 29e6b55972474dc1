import csv
import json

import pytest

from tests.support.cli import cli_json, run_cli
from tests.support.shared import grid_named, network_data


def test_plan_prints_the_json_of_the_contract():
    plan = cli_json("plan", "cui4", "--fault", "bus:3")
    assert [(step["switch"], step["action"]) for step in plan["steps"]] == [
        ("S3", "open"),
        ("S1", "open"),
        ("S4", "close"),
        ("S1", "close"),
    ]
    assert (plan["faults"], plan["unserved_kw"], plan["shed_kw"], plan["optimal"]) == (["bus:3"], 5000, {}, True)
    assert {"method", "seconds"} <= plan.keys()


def test_the_switching_order_gives_reasons_and_keeps_names_as_text(tmp_path):
    path = tmp_path / "net.json"
    path.write_text(json.dumps(network_data("cui4")).replace('"S3"', '"[bold]S3"'))
    printed = run_cli("plan", path, "--fault", "bus:3", "--report", tmp_path / "order.html").stdout
    assert all(text in printed for text in ("open [bold]S3", "isolate the fault", "+10,000.0", "Optimal"))
    assert "S4" in (tmp_path / "order.html").read_text()


def test_every_bad_argument_is_named():
    done = run_cli("plan", "cui4", "--fault", "bus:33", "--fault", "3", "--budget", "nan", "--lock", "S9", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert all(text in done.stderr for text in ("cui4", "no bus '33'", "bus:ID", "budget", "'S9'"))


def test_a_study_names_the_bottleneck_in_each_output(tmp_path):
    faults = ["--fault", "bus:28", "--fault", "bus:8", "--budget", 60]
    study = cli_json("study", "baran33", *faults, "--csv", tmp_path / "study.csv", "--report", tmp_path / "study.html")
    assert [plan["faults"] for plan in study["plans"]] == [["bus:28"], ["bus:8"]]
    assert study["bottlenecks"] == [{"kind": "undervoltage", "element": "29", "faults": 1}]
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [(float(row["limited_kw"]), row["bottleneck"]) for row in rows] == [(200, "29"), (0, "")]
    assert "bus:28" in (tmp_path / "study.html").read_text()
    assert "the lower voltage limit at bus 29" in run_cli("study", "baran33", *faults).stdout


def outcomes(study):
    return [(plan["faults"], plan["unserved_kw"], len(plan["changes"])) for plan in study["plans"]]


@pytest.fixture(scope="module")
def pairs_in_one_process():
    return outcomes(cli_json("study", "cui9", "--pairs", "--jobs", 1, "--budget", 60))


def test_a_study_of_pairs_is_the_same_on_several_cores(pairs_in_one_process):
    zones = len(grid_named("cui9").zones) - 1
    assert len(pairs_in_one_process) == zones * (zones + 1) // 2
    assert outcomes(cli_json("study", "cui9", "--pairs", "--jobs", 2, "--budget", 60)) == pairs_in_one_process


def test_a_study_is_the_same_on_a_dask_cluster(pairs_in_one_process):
    from distributed import LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        study = cli_json("study", "cui9", "--pairs", "--budget", 60, "--scheduler", cluster.scheduler_address)
    assert outcomes(study) == pairs_in_one_process
