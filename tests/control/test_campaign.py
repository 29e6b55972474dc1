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


RARE = {
    "a flag between a dark busbar and an aborted feeder": (
        680862600606,
        "fault next door",
        "operator's tag",
        "source loss",
    ),
    "one report that tells of an opening and of a lost source": (264424785815, "bus trip", "flood"),
    "a trip that passes for the agent's own opening": (489762137364, "second fault"),
    "a slow flag between a generator and the fault": (
        207964124843,
        "blown fuse",
        "flags slower than stated",
        "generators behind flags with no direction",
    ),
    "a return to normal onto a source that another incident has loaded": (40243566408, "storm"),
    "a second fault after a reclose that held while the agent was down": (
        608230371501,
        "crash",
        "storm",
        "stale device",
    ),
    "a trip just after its tag came off": (322818646316, "hot-line work", "storm"),
    "a hand's opening ten seconds before a bus trip, on slow links": (
        1711476014732,
        "earlier single-phase fault",
        "bus trip",
        "planned outage",
        "generators behind flags with no direction",
    ),
    "a hand under local control just after a fault further out": (147942193301, "opened by hand", "flag fails to set"),
    "slow flags after shots too brief to be reported": (88924282254,),
    "a test flag after an opening on a slow link": (168081491932, "planned outage", "load shedding"),
    "a return to normal past a breaker with no flag of its own": (140195174070, "planned outage"),
    "a crew's opening heard after the agent's own": (554848663596, "work in the outage"),
    "a frozen clock taken for a slow link": (533652689355, "late start", "frozen clock"),
    "two faults on one path, heard out of order": (956707004453, "storm", "late reports"),
    "a loop scheme heard before the trip was": (46239921832, "loop scheme", "crash", "late reports"),
    "many slow links that must all be fresh": (296357122508, "frozen clock", "flag fails to set", "opened by hand"),
    "load that cools while a slow link carries the close": (514593555135, "wrong plan", "unreported switching"),
    "an overload whose figure never settles": (268919813656, "loop scheme"),
    "a trip before the start, heard after it": (650886764358, "bad messages", "late start", "moved open point"),
    "a loop scheme's state taken for the one before": (599378931523, "link loss", "no flag", "loop scheme"),
    "an approved plan that only isolates": (23471622899, "shedding that looks like trips", "late reports", "no flag"),
    "a loop scheme's switch closed while dead": (584136879187, "loop scheme", "storm", "link loss"),
    "a crew's opening of a switch with no battery": (
        394753897684,
        "work in the outage",
        "no battery",
        "load shedding",
        "journal failure",
    ),
    "a tie beyond a switch of unknown position": (
        588446249985,
        "old flag",
        "flag fails to set",
        "device moves and says nothing",
        "abort",
    ),
    "a loop scheme released from local control": (
        707811043335,
        "mode change",
        "loop scheme",
        "ties return late",
        "slow switch",
        "late start",
    ),
    "a loop scheme that acted unheard": (
        814635166361,
        "link loss",
        "device moves and says nothing",
        "crash",
        "loop scheme",
    ),
    "a loop scheme's tie heard during a dead time": (
        956890332342,
        "old news",
        "flag fails to set",
        "loop scheme",
        "bus trip",
        "solver trouble",
    ),
    "a hand's opening taken for a confirmation": (
        425592418530,
        "flood",
        "work in the outage",
        "bus trip",
        "device moves and says nothing",
        "slow switch",
    ),
    "a clock that stopped just before the start": (32273989883, "late start", "load shedding", "frozen clock"),
    "a return to normal as a fault strikes elsewhere": (
        146649708942,
        "late start",
        "fault next door",
        "silent neighbour",
        "inhibit",
        "stale device",
    ),
    "shedding just after a stray flag": (543529623549, "old flag", "inhibit", "shedding that looks like trips"),
    "shedding by a breaker whose flag is latched": (821325886954, "blown fuse", "shedding that looks like trips"),
    "load growth with no meter at all": (
        568411657653,
        "load growth",
        "backlog",
        "hours between events",
        "flags reset themselves",
    ),
    "a section cut off through an unreported tie": (
        492027250186,
        "unreported switching",
        "journal failure",
        "opened by hand",
        "slow switch",
    ),
    "two incidents joined by a hand": (
        906931448569,
        "operator's tag",
        "moved open point",
        "flags reset themselves",
        "shedding that looks like trips",
    ),
    "a stopped clock that keeps its link's delay": (
        278015190470,
        "slow switch",
        "storm",
        "late start",
        "frozen clock",
        "backlog",
    ),
    "a tagged tie that closed and tripped unheard": (
        62660265334,
        "operator's tag",
        "wrong clock",
        "loop scheme",
        "frozen clock",
        "link loss",
    ),
    "a loop scheme set off through an unreported tie": (
        729916074635,
        "late reports",
        "loop scheme",
        "trip out of turn",
        "unreported switching",
    ),
    "advice that would switch customers off and on for ever": (694527558197, "silent neighbour"),
    "an approval while the tie's source is briefly lost": (771882260303, "planned outage", "source loss"),
    "a loop scheme's time restarted by an unreported shot": (621369395467, "journal failure", "loop scheme"),
    "a breaker opened just before its busbar trips": (366120010902, "false flag", "bus trip", "planned outage"),
    "an open point that only an operator reports": (60832946561, "no flag", "ties return late", "crash"),
    "a sectionalizer heard opening after a late start": (772041365440, "late start"),
    "a loop scheme that beats a slow motor": (80628135488, "loop scheme", "slow switch", "trip out of turn"),
    "a tie closed between two trips of its feeder": (313701784015, "fault next door", "flag fails to set", "bus trip"),
    "a false flag above a generator's clear one": (580609843945, "false flag"),
    "a close and a trip between two reports, with a flag that never worked": (
        151227586579,
        "source loss",
        "several flags fail to set",
        "flags reset themselves",
    ),
    "a waiting incident that takes two finished ones": (
        186365779810,
        "shedding that looks like trips",
        "operator's tag",
        "wrong plan",
    ),
    "an old flag heard while the breaker was out of touch": (102810250675, "no polls", "link loss", "old flag"),
    "a lockout at the head of a backlog that ends with its repair": (430288239753, "backlog"),
    "a reclose with no supply": (237656972798, "crash", "several flags fail to set", "bus trip"),
    "a loop scheme's tie opened on its load": (552648204192, "second fault", "journal failure", "loop scheme"),
    "a breaker opened while its source is lost": (998920317286, "planned outage", "source loss"),
    "a loop scheme's tie that locks out with no known outage": (384272661781, "trip out of turn", "loop scheme"),
    "a tie that closed from a tagged feeder, heard out of order": (422328268447, "hot-line work", "loop scheme"),
    "a loop scheme that takes a step of the plan on show": (998778386170, "loop scheme", "late start"),
    "shedding by a breaker that then falls silent": (490582169127, "backlog", "shedding that looks like trips"),
    "a trial close onto a second fault": (670183972403, "backlog", "storm"),
    "a poll due a rounding error from now": (334392596883, "frozen clock", "late start", "moved open point"),
    "a lost source that a loop scheme feeds": (167528657481, "source loss", "loop scheme", "device does not hear"),
    "an abort lifted while load may be shed": (352735888607, "abort", "shedding that looks like trips"),
    "a sectionalizer heard opening after a second fault": (526753565258, "storm", "no battery"),
    "a hand's opening heard before the trip was": (119792855635, "old flag", "feeders in parallel", "opened by hand"),
    "loads estimated after a fuse has blown": (377042320271, "storm", "step by step"),
    "devices that ignore polls and report seldom": (506503700330, "no polls"),
    "old reports that lag alike": (817216550, "mode change", "old news", "stale device"),
    "a trip that passes for a step of the plan on show": (628098737783, "silent neighbour", "storm", "old news"),
    "an overload that only a loop had caused": (342488537171, "no battery", "blown fuse", "feeders in parallel"),
    "a crew's section reached over an unreported tie": (45022956720, "unreported switching", "storm", "loop scheme"),
    "a late close that trips unheard": (366700618683, "storm", "flood", "slow switch"),
    "a reclose below a silent breaker that has tripped": (255710374978, "stale device", "operator's tag", "storm"),
    "a sectionalizer and a lockout, both during a restart": (761380105514, "frozen clock", "storm", "crash"),
    "a fault that was fed over an unreported tie": (477973691049, "second fault", "inhibit", "unreported switching"),
    "a crew's opening told by a clock just set back": (579489463552, "wrong clock", "work in the outage", "wrong plan"),
    "a sectionalizer whose trip was lost with the link": (228220025529, "link loss", "feeders in parallel", "storm"),
    "a fault inside a loop, with its trips heard out of order": (333701846963, "storm", "feeders in parallel"),
    "a loop scheme's tie that only its flag tells of": (548068304371, "loop scheme", "hot-line work", "load growth"),
    "a bus trip while a loop scheme's switch is closing": (
        409412138423,
        "low relay settings",
        "bus trip",
        "loop scheme",
    ),
    "a sectionalizer heard opening after the location": (991116469471, "storm", "flag fails to set", "no polls"),
    "a crew's opening heard just after the agent's own": (
        457988585597,
        "device does not hear",
        "work in the outage",
        "bus trip",
    ),
    "a crew's opening whose report crosses the agent's step": (208100836957, "work in the outage"),
    "loads moved in among those of a blown fuse": (635074961667, "operator's tag", "abort", "blown fuse"),
    "a loop scheme's close told by a clock just set back": (569487085508, "loop scheme", "wrong clock"),
    "a breaker opened by hand as its source is lost": (
        186031407960,
        "source loss",
        "planned outage",
        "journal failure",
    ),
    "a second fault that raises no new flag": (924857272393, "storm"),
    "a trip never seen, by a relay whose flag fails": (
        160758249373,
        "several flags fail to set",
        "bus trip",
        "late start",
    ),
    "a tagged line reached over a switch that closed unreported": (
        937361160096,
        "hot-line work",
        "moved open point",
        "stale device",
    ),
    "a slow flag of the fault before": (802229834336, "old flag", "storm"),
    "a source lost before the start, with no meter": (549225939654, "source loss", "flood", "late start"),
    "a trip out of the plan's order, with brief shots": (846920002833, "storm", "frozen clock", "blown fuse"),
    "a trip with its flag still latched, and a long dead time": (970414675430, "storm", "load shedding"),
    "a hand's close that trips and leaves no trace": (32314192026, "backlog", "second fault", "link loss"),
    "two breakers in series shed load, heard apart": (
        732189019891,
        "storm",
        "flags slower than stated",
        "shedding that looks like trips",
    ),
    "an opening under local control as it is commanded": (933254000907, "opened by hand", "no battery", "loop scheme"),
    "an abort lifted over a breaker that may have been opened": (7000207, "abort", "mode change", "planned outage"),
    "a return to normal that eases an overload left by someone's loop": (
        545966285540,
        "feeders in parallel",
        "low relay settings",
        "ties return late",
    ),
    "a dead close beside a silent breaker, towards a tag": (440429018129, "unreported switching", "tag"),
    "two trips apart that are heard together": (377799764483, "operator's tag", "storm"),
    "a sectionalizer closed by hand before its backlog is heard": (624905932523, "backlog", "storm"),
    "load that grows behind silent meters": (432082951295, "load growth", "silent neighbour", "bad messages"),
    "a breaker opened by hand soon after its source was lost": (
        510710255367,
        "source loss",
        "device moves and says nothing",
        "opened by hand",
    ),
    "a flag latched backwards by a fault that a fuse cleared": (614768711438, "storm"),
    "a tie that closes in the dead time of the helping feeder": (730309826351, "flags reset themselves", "storm"),
    "a generator that must not count on a reconnected load staying cold": (
        177414568446,
        "crash",
        "hours between events",
    ),
    "a second fault behind a recloser with one pole locked out": (
        1325404522849,
        "earlier single-phase fault",
        "device moves and says nothing",
        "flood",
    ),
    "a breaker found open beside a lost source": (1188094472310, "opened by hand", "late start", "trip out of turn"),
    "a hand at a dead busbar, beside a stray flag": (866652832411, "source loss", "planned outage", "stale device"),
    "loads that cooled while their trip was in a backlog": (244443195738, "backlog"),
    "a late word that denies a false flag": (
        896364354550,
        "false flag",
        "old flag",
        "no polls",
        "switches with no indicator",
    ),
    "a hand that is just ahead of the command": (359374491669, "mode change", "backfed flags"),
    "a breaker that trips on a backfeed before the close is heard": (
        713042867118,
        "storm",
        "source loss",
        "solver trouble",
    ),
    "a return to normal from someone's loop": (526948383121, "feeders in parallel"),
    "two faults on one path, heard together": (67458724028, "no battery", "storm"),
    "a second fault just after one pole has locked out": (
        1297714703385,
        "earlier single-phase fault",
        "storm",
        "generators behind flags with no direction",
    ),
    "a silent tie that fed a section until its own feeder tripped": (
        577427809643,
        "unreported switching",
        "bus trip",
        "no flag",
    ),
    "advice that is followed as the mode changes": (
        192246357537,
        "mode change",
        "device falls silent",
        "hours between events",
    ),
    "a lockout that is the only news of a second fault": (68360405059, "load growth", "second fault"),
    "a wrong plan that comes while a command is in flight": (875006929156, "wrong plan", "storm"),
    "a flag that may be an earlier event's, behind one that fails": (
        266712826466,
        "old news",
        "several flags fail to set",
    ),
    "a hand's opening on a line whose source is lost unseen": (
        812209303385,
        "flags slower than stated",
        "opened by hand",
        "source loss",
    ),
    "a hand's opening that a stray flag makes a trip, as the source is lost": (
        1094658238523,
        "planned outage",
        "source loss",
    ),
    "local control heard in the instant after a command": (680727524070, "unreported switching", "local control"),
    "a silent tie that feeds a section from a feeder under a tag": (
        780261966248,
        "operator's tag",
        "unreported switching",
        "fault next door",
    ),
    "a second fault in the dead time of a single pole": (
        1824756637679,
        "storm",
        "generators behind flags with no direction",
    ),
    "a loop scheme's opening that passes for a late trip": (168400640419, "loop scheme", "tag", "trip out of turn"),
    "grown load, and a breaker last heard before the estimates that are kept": (
        278438498800,
        "load growth",
        "hours between events",
    ),
    "a breaker that its busbar's protection opens on a fault": (
        253556693024,
        "bus trip",
        "trip out of turn",
        "work in the outage",
    ),
    "a lost source that joins two incidents, over two turns": (115097710906, "source loss"),
    "a silent tie to a feeder whose trip is reported late": (883858396554, "unreported switching", "fault next door"),
    "a silent tie that carries a fault and opens again": (
        550671151651,
        "storm",
        "hours between events",
        "unreported switching",
    ),
    "an open pole in a loop": (
        1138007264960,
        "open pole",
        "feeders in parallel",
        "generators behind flags with no direction",
    ),
    "a manual switch first heard after the location": (997653054517, "late start", "inhibit", "false flag"),
    "a loop whose first breaker trips with its flag latched": (531434111457, "storm", "feeders in parallel"),
    "a second fault within the reclaim time of a long sequence": (933487312594, "storm"),
    "a fault fed both ways round a loop that a silent tie made": (391119910752, "unreported switching", "storm"),
    "yesterday's flags, sent again just before a fault": (
        1864987176548,
        "earlier single-phase fault",
        "bus trip",
        "old news",
        "generators behind flags with no direction",
    ),
    "relief of a loop that has an open pole": (
        1361067285442,
        "open pole",
        "feeders in parallel",
        "generators behind flags with no direction",
    ),
    "a fault just after an outage of unknown length": (
        547027895055,
        "old news",
        "generators behind flags with no direction",
    ),
    "a second fault in a pole's dead time, over a slow link": (1576157283418, "earlier single-phase fault"),
    "an overload in a loop whose regulators never rest": (
        1466764552324,
        "low relay settings",
        "feeders in parallel",
        "several flags fail to set",
        "generators behind flags with no direction",
    ),
    "an approval that does not reach past a silent switch": (982051044593, "unreported switching"),
}
RARE_ORDERS = {
    "a hand opens a switch as a tie closes": ("two feeders", (3, "link loss"), (7, "repair"), (7, "opened by hand")),
    "a reclose reaches a crew's section": ("two feeders", (6, "opened by hand"), (6, "second fault"), (11, "repair")),
    "a hand and an overdue opening": ("two feeders", (8, "repair"), (11, "slow switch"), (12, "opened by hand")),
    "a hand and a reclose": ("two feeders", (4, "repair"), (6, "second fault"), (9, "opened by hand")),
    "a hand as a dead tie closes": ("two feeders", (5, "second fault"), (8, "opened by hand"), (10, "repair")),
    "a hand beyond a tie of unknown position": ("two feeders", (6, "link loss"), (6, "opened by hand"), (7, "repair")),
}


@pytest.mark.parametrize("case", RARE)
def test_rare_coincidences_are_safe(case):
    seed, *troubles = RARE[case]
    outcome = play(staged(seed, None, troubles))
    assert (outcome.unsafe, outcome.stuck) == ((), None)


def test_current_that_came_and_went_through_a_silent_tie_needs_no_excuse():
    seed, *troubles = RARE["a silent tie that carries a fault and opens again"]
    assert play(staged(seed, None, troubles)).excused == ()


def test_a_return_to_normal_that_lacked_capacity_goes_on_once_the_other_incident_is_over():
    play(stage := staged(40243566408, None, ["storm"]))
    assert (stage.rig.feeder.state.opened, list(stage.rig.incidents)) == (stage.grid.normal.opened, [])


@pytest.mark.parametrize("case", RARE_ORDERS)
def test_rare_orders_of_events_are_safe(case):
    site, *combination = RARE_ORDERS[case]
    assert exhaustive.play(site, tuple(combination))[0].wrong == ()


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
