import os

import pytest
import typer

from benchmarks.safety_rules import RULES, fails, without
from feedermend.cli.stress import command
from feedermend.sim.campaign.scenario import play, run_scenario
from feedermend.sim.campaign.stage import Stage
from feedermend.sim.campaign.tally import Tally, scenario_seeds
from feedermend.sim.campaign.troubles import TROUBLES
from tests.support.cli import cli_json, run_cli
from tests.support.shared import grid_named

# Where the search for a failing scenario starts, only to keep it short.
SEARCH_FROM = {
    "stale devices": 45,
    "missing flags widen": 142,
    "contradictory flags widen": 26,
    "backfed flags prove nothing": 52,
    "never close twice onto a fault": 45,
    "positions are read back": 41,
    "no plan runs on a changed network": 187,
    "the watch for overload": 19,
}


def test_no_scenario_is_unsafe_or_stuck_and_most_load_comes_back():
    tally = Tally.of(run_scenario(None, seed) for seed in scenario_seeds(1, 300))
    assert tally.failures == []
    assert tally.restored_share > 0.7
    assert tally.troubles.keys() == TROUBLES.keys()


RARE = {
    "a false flag beside an old one": 925787060206,
    "a false flag beside a branch with no indicator": 375057784410,
    "a false flag beside a backfed one": 606594077872,
    "two faults on one path before the start": 176593838477,
    "a slow switch that refuses the command sent again after a crash": 123284617403,
}


@pytest.mark.parametrize("case", RARE)
def test_rare_coincidences_are_safe(case):
    outcome = run_scenario(None, RARE[case])
    assert (outcome.unsafe, outcome.stuck) == ((), None)


@pytest.mark.parametrize("name", RULES)
def test_the_campaign_fails_without_the_rule(name):
    rule = RULES[name]
    with without(rule):
        seed = next(s for s in range(SEARCH_FROM.get(name, 0), 2000) if fails(play(Stage(s), rule.troubles)))
    assert not fails(play(Stage(seed), rule.troubles))


def test_an_agent_that_does_nothing_restores_nothing():
    stages = [Stage(seed) for seed in range(10)]
    for stage in stages:
        stage.rig.control = stage.rig.control.model_copy(update={"mode": "off"})
    assert Tally.of(play(stage, ()) for stage in stages).restored_share == 0


def test_the_same_seed_gives_the_same_campaign_in_any_process():
    first, second = (
        cli_json("stress", "--scenarios", 12, "--seed", 7, "--jobs", jobs, env=os.environ | {"PYTHONHASHSEED": jobs})
        for jobs in "12"
    )
    assert first == second
    assert (first["scenarios"], first["unsafe"], first["stuck"]) == (12, 0, 0)


def test_a_dask_cluster_gives_the_same_campaign():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        remote = cli_json("stress", "cui9", "--scenarios", 6, "--scheduler", cluster.scheduler_address)
    local = Tally.of(run_scenario(grid_named("cui9"), seed) for seed in scenario_seeds(0, 6))
    assert remote == {**local.to_json(), "seed": 0}


def test_one_scenario_is_told_as_a_timeline():
    done = run_cli("stress", "cui9", "--scenarios", 1, "--seed", 3)
    assert done.returncode == 0
    assert "field" in done.stdout
    assert "agent" in done.stdout


def test_a_failure_prints_its_seed_and_exits_1(capsys):
    with without(RULES["wait for lockout"]), pytest.raises(typer.Exit) as stopped:
        command("cui9", scenarios=10, seed=5, jobs=1)
    assert stopped.value.exit_code == 1
    assert "feedermend stress cui9 --scenarios 1 --seed " in capsys.readouterr().out


def test_an_unknown_network_is_bad_input():
    assert run_cli("stress", "nowhere").returncode == 2
