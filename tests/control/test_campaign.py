import os
from itertools import islice

import pytest
import typer

from benchmarks.exhaustive import count_all, count_from, verdicts
from benchmarks.safety_rules import REMOVALS, first_failure, without
from feedermend.agent.control import permit
from feedermend.agent.control.effects import SetTimer
from feedermend.agent.control.guard import rules
from feedermend.agent.control.machine import Machine
from feedermend.cli.stress import command
from feedermend.sim.campaign import exhaustive
from feedermend.sim.campaign.scenario import play, run_scenario, staged
from feedermend.sim.campaign.tally import Tally, scenario_seeds
from feedermend.sim.campaign.troubles import TROUBLES
from tests.support.cli import cli_json, run_cli
from tests.support.shared import grid_named

CUI9 = grid_named("cui9")
# Where the search for a failing scenario starts, only to keep it short.
SEARCH_FROM = {
    "opened on purpose": 46,
    "protection at work": 214,
    "all flags in": 77,
    "operable": 138,
    "measured current": 903,
    "measured voltage": 385,
    "no loop": 123,
    "tripped after loading": 43,
    "missing flags widen": 34,
}


def test_no_scenario_is_unsafe_or_stuck_and_most_load_comes_back():
    tally = Tally.of(run_scenario(None, seed) for seed in scenario_seeds(1, 300))
    assert tally.failures == []
    assert tally.restored_share > 0.7
    assert tally.troubles.keys() >= TROUBLES.keys()


def test_with_no_trouble_all_restorable_load_comes_back():
    assert Tally.of(play(staged(seed, None, ())) for seed in range(100)).untroubled_share >= 0.99


def test_every_rule_of_the_guard_and_the_permit_has_a_removal():
    assert {rule.name for rule in (*rules.RULES, *permit.RULES)} | {permit.TIME_LIMIT} <= REMOVALS.keys()


@pytest.mark.parametrize("name", REMOVALS)
def test_the_campaign_fails_without_the_rule(name):
    assert first_failure(REMOVALS[name], range(SEARCH_FROM.get(name, 0), 1500))


@pytest.mark.parametrize("site", exhaustive.SITES)
def test_no_one_disturbance_at_any_point_is_unsafe_or_stuck(site):
    bound = exhaustive.Bound(site, 1)
    undisturbed, _ = exhaustive.play(site, ())
    assert {name for ((_, name),) in exhaustive.longer(bound, undisturbed)} == exhaustive.DISTURBANCES.keys()
    count = count_all(bound, jobs=1)
    assert (count.runs, count.failures) == (1 + sum(map(len, undisturbed.points)), [])


def test_no_crash_and_stuck_switch_together_are_unsafe_or_stuck():
    count = count_all(exhaustive.Bound("two feeders", 2, ("crash", "stuck switch")), jobs=1)
    assert count.failures == []
    assert count.runs > 50


@pytest.mark.parametrize("site", exhaustive.SITES)
def test_going_on_from_a_checkpoint_is_the_same_as_playing_from_the_start(site):
    for verdict in islice(verdicts(exhaustive.Bound(site, 3), ((2, "crash"),)), 0, 120, 4):
        assert verdict == exhaustive.play(site, verdict.combination)[0]


def test_the_exhaustive_run_fails_without_a_rule():
    with without(REMOVALS["abort"]):
        assert count_from(exhaustive.Bound("two feeders", 1, ("abort",)), ()).failures


def test_an_agent_that_does_nothing_restores_nothing():
    stages = [staged(seed, None, ()) for seed in range(10)]
    for stage in stages:
        stage.rig.control = stage.rig.control.model_copy(update={"mode": "off"})
    assert Tally.of(map(play, stages)).restored_share == 0


def test_an_agent_that_wakes_itself_without_end_is_stuck(monkeypatch):
    monkeypatch.setattr(Machine, "handle", lambda self, event: [SetTimer("wake", event.at + 1e-6)])
    assert "wakes itself without end" in run_scenario(CUI9, 0).stuck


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
    local = Tally.of(run_scenario(CUI9, seed) for seed in scenario_seeds(0, 6))
    assert remote == {**local.to_json(), "seed": 0}


def test_one_scenario_is_told_as_a_timeline():
    done = run_cli("stress", "cui9", "--scenarios", 1, "--seed", 3)
    assert done.returncode == 0
    assert "field" in done.stdout
    assert "agent" in done.stdout


def test_a_failure_prints_its_seed_and_exits_1(capsys):
    with without(REMOVALS["tag"]):
        seed = next(s for s in range(2000) if "tag" in staged(s, CUI9).troubles and run_scenario(CUI9, s).unsafe)
    with without(REMOVALS["tag"]), pytest.raises(typer.Exit) as stopped:
        command("cui9", scenarios=1, seed=seed, jobs=1)
    assert stopped.value.exit_code == 1
    assert "feedermend stress cui9 --scenarios 1 --seed " in capsys.readouterr().out


def test_an_unknown_network_is_bad_input():
    assert run_cli("stress", "nowhere").returncode == 2
