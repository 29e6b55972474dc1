"""An event's work is bounded by its own feeders, and nothing is lost by putting the rest off."""

import json

import pytest

from feedermend.agent.control import machine
from feedermend.agent.control.effects import Command, EstimateLoads, FindPlan, Notice
from feedermend.agent.control.events import SwitchReport
from feedermend.agent.control.incidents.transitions import Transitions
from feedermend.agent.control.machine import Machine
from feedermend.agent.grid.state import Device
from feedermend.agent.grid.validation import build_grid
from feedermend.sim import stimuli as do
from feedermend.sim.campaign.scenario import play, run_scenario, staged
from feedermend.sim.campaign.tally import Tally, scenario_seeds
from tests.support.district import District, district
from tests.support.machine import Desk
from tests.support.shared import grid_named
from tests.support.utility import many_feeders

FEEDERS = 18
FAULTS = [f"{feeder}.8" for feeder in range(0, FEEDERS, 3)]


class Utility(District):
    """It keeps each event with its effects."""

    def __init__(self, **sim):
        super().__init__(many_feeders(20 * FEEDERS), sim={"metered_share": 0.2, **sim}, start=False)
        self.history, watch = [], self.conduct.watch
        self.conduct.watch = lambda *seen: (self.history.append(seen[:2]), watch(*seen))
        self.start()
        self.run(12)

    def of(self, kind):
        return [effect for _, effects in self.history for effect in effects if isinstance(effect, kind)]


@pytest.fixture(scope="module")
def storm():
    """With the most incidents that any one event thought about."""
    site, advanced, advance = Utility(), [], Transitions.advance
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Transitions, "advance", lambda *a, **k: (advanced.append(len(site.history)), advance(*a, **k)))
        patch.setattr(machine, "_DARK_ZONES_AN_EVENT", 5)
        site.fault(*FAULTS).run(15)
        most_at_once = max(map(advanced.count, advanced))
        replayed, events = Machine(site.grid, site.control), list(site.history)
        for index, (event, effects) in enumerate(events):
            assert replayed.handle(event) == effects
            if index % 211 == 0:
                replayed = Machine.restore(site.grid, site.control, json.loads(b"".join(replayed.snapshot_in_pieces())))
    return site, most_at_once


def test_a_storm_is_healed_one_incident_to_an_event_and_replays_from_any_snapshot(storm):
    site, most_at_once = storm
    assert sorted(site.feeder.dark_buses()) == sorted(FAULTS)
    assert list(site.feeder.checker.violations) == []
    assert [incident.phase for incident in site.view().incidents] == ["restored"] * len(FAULTS)
    assert most_at_once == 1


def test_each_first_command_is_decided_in_the_event_that_locates_its_fault(storm):
    located = [effects for _, effects in storm[0].history if any(getattr(e, "kind", "") == "located" for e in effects)]
    assert [sum(isinstance(effect, Command) for effect in effects) for effects in located] == [1] * len(FAULTS)
    assert not any(isinstance(effect, FindPlan) for effects in located for effect in effects)


def unordered(value):
    """A set is written as a list, in any order."""
    if isinstance(value, dict):
        return {key: unordered(item) for key, item in value.items()}
    return sorted(map(unordered, value), key=repr) if isinstance(value, list) else value


def test_a_snapshot_in_pieces_keeps_any_text():
    site = District()
    site.operate("tag", switch="C2", reason="caf\udce9")
    restored = Machine.restore(site.grid, site.control, json.loads(b"".join(site.agent.machine.snapshot_in_pieces())))
    assert restored.view().tags[0].reason == "caf\udce9"


def test_a_first_step_that_is_confirmed_before_the_plan_is_asked_for_is_not_tried_again():
    desk = Desk()
    desk.agent.solve_s = 3
    for name in ("S3", "S4"):
        desk.say(name, fault=True)
    desk.say("S5")
    desk.stuck.add("S4")
    desk.say("S2", closed=False, fault=True, lockout=True)
    desk.say("S4", closed=False)
    desk.run(10)
    assert [asked.request_id.rpartition(".")[2] for asked in desk.of(FindPlan)] == ["1"]
    assert [notice.text for notice in desk.of(Notice) if notice.kind == "interlock"] == []


def test_a_snapshot_in_pieces_is_of_the_moment_when_it_was_asked_for():
    site = Utility(operate_s=2).fault(*FAULTS[:2])
    site.until(lambda: any(incident.plan for incident in site.view().incidents))
    whole, pieces = site.agent.machine.snapshot(), site.agent.machine.snapshot_in_pieces()
    site.run(10)
    assert site.agent.machine.snapshot() != whole
    assert unordered(json.loads(b"".join(pieces))) == unordered(json.loads(json.dumps(whole)))


@pytest.mark.parametrize("troubles", [("stuck switch", "operator's tag"), ("link loss",), ("slow switch",), ()])
def test_no_event_changes_a_snapshot_that_is_being_written(troubles, monkeypatch):
    handle, checked = Machine.handle, []

    def handle_during_a_snapshot(self, event):
        before, pieces = self.snapshot()["memory"]["telemetry"], self.snapshot_in_pieces()
        effects = handle(self, event)
        checked.append(json.loads(b"".join(pieces))["memory"]["telemetry"]["switches"] == before["switches"])
        return effects

    monkeypatch.setattr(Machine, "handle", handle_during_a_snapshot)
    play(staged(3, grid_named("cui9"), troubles))
    assert set(checked) == {True}


def test_an_earlier_snapshot_outlives_a_later_one():
    site = District()
    whole, pieces = site.agent.machine.snapshot(), site.agent.machine.snapshot_in_pieces()
    site.agent.machine.snapshot_in_pieces()
    site.run(10)
    assert unordered(json.loads(b"".join(pieces))) == unordered(json.loads(json.dumps(whole)))


def test_the_feeders_take_turns_at_being_estimated_and_every_one_is():
    site = Utility(metered_share=1).happen(do.LoadGrowth(1.2)).run(12)
    assert max(len(asked.reports) for asked in site.of(EstimateLoads)) < len(site.grid.switches) / 2
    loads = site.view().estimate.load_kva
    by_feeder = [sum(kva.real for name, kva in loads.items() if name.startswith(f"{n}.")) for n in range(FEEDERS)]
    assert by_feeder == pytest.approx([1.2 * 1900] * FEEDERS, rel=0.03)
    assert site.view().estimate.bad == ()


@pytest.mark.parametrize("estimate_s", [0.02, 1000])
def test_an_overload_is_seen_on_every_feeder_even_if_the_estimator_hangs(estimate_s):
    site = Utility(metered_share=1)
    site.agent.solve_s = estimate_s
    site.happen(do.LoadGrowth(9)).run(25)
    assert {f"{n}.0-{n}.1" for n in range(FEEDERS)} <= {
        word for text in site.alarms("overload") for word in text.split()
    }


def test_no_scenario_is_unsafe_or_stuck_when_every_incident_waits_its_turn(monkeypatch):
    monkeypatch.setattr(machine, "_DARK_ZONES_AN_EVENT", 1)
    tally = Tally.of(run_scenario(None, seed) for seed in (1701710538956, *scenario_seeds(16, 40)))
    assert tally.failures == []
    assert tally.restored_share > 0.6


@pytest.mark.parametrize(("vital", "first"), [("a1", "open A2"), ("a3", "open A3")])
def test_the_first_switch_opened_is_the_one_that_most_load_waits_for(vital, first):
    site = District(district(loads={vital: {"priority": 5}})).fault("a2")
    assert site.until(lambda: site.sent).sent[0] == first


def test_a_section_that_no_supply_can_reach_is_not_isolated_first():
    site = District(district(C3={}, ties={"CD": ("c1", "d3")}, loads={"c3": {"priority": 5}})).fault("c2")
    assert site.until(lambda: site.sent).sent[0] == "open C2"


def test_a_request_carries_the_weighted_load_that_waits_for_it():
    site, asked = District(district(loads={"a3": {"priority": 5}})), []
    watch = site.conduct.watch
    site.conduct.watch = lambda *seen: (asked.extend(e for e in seen[1] if isinstance(e, FindPlan)), watch(*seen))
    site.fault("a2").run(10)
    assert asked[0].weighted_kw == 500 + 5 * 500


def test_isolation_can_be_left_to_the_plan():
    site = District(isolate_at_once=False).fault("a2").run(10)
    kinds = [notice.kind for notice in site.notices]
    assert kinds.index("plan") < kinds.index("command")


def test_the_summary_has_the_troubled_switches_and_all_that_scada_and_the_metrics_read():
    site = District().fail("D3", "mute").run(25).fault("a2").run(10)
    site.operate("tag", switch="C2")
    view, summary = site.view(), site.agent.machine.summary()
    assert summary.switches == {name: view.switches[name] for name in ("C2", "D3")}
    same = "mode", "phase", "feeders", "incidents", "alarms", "links", "inhibit", "unserved_kw"
    assert [getattr(summary, name) for name in same] == [getattr(view, name) for name in same]


def west_alone():
    """One agent's share of the district, with the other's side of each tie as a source."""
    data = district(AB={"locked": True}, CD={"locked": True}).network.model_dump(exclude_defaults=True, mode="json")
    own = {"west", "a1", "a2", "a3", "c1", "c2", "c3", "b3", "d3"}
    data["buses"] = [bus for bus in data["buses"] if bus["id"] in own]
    data["sources"] = [{"bus": bus} for bus in ("west", "b3", "d3")]
    data["lines"] = [line for line in data["lines"] if {line["from"], line["to"]} <= own]
    data["switches"] = [switch for switch in data["switches"] if switch["id"][0] in "AC"]
    data["loads"] = [load for load in data["loads"] if load["bus"][0] in "ac"]
    return build_grid(data)


def test_a_tie_to_another_agent_is_never_closed_and_people_who_close_it_are_followed():
    site = District(west_alone()).fault("a2").run(15)
    assert (site.dark, Device("switch", "AB") in {step.device for step in site.incident("A1").plan.plan.sequence}) == (
        "a2 a3",
        False,
    )
    site.happen(do.HandClose("AB")).run(10)
    assert site.dark == "a2"
    assert [site.grid.zones[zone].label for zone in site.incident("A1").dark] == ["bus:a2"]


def test_a_tie_to_another_agent_that_is_closed_between_live_feeders_raises_an_alarm():
    assert District(west_alone()).happen(do.HandClose("CD")).run(10).alarm_kinds == ["loop"]


def test_a_routine_report_is_not_thought_about(monkeypatch):
    site = District().fault("a2").run(15)
    monkeypatch.setattr(Machine, "_think", None)
    report = SwitchReport(site.now, "C2", closed=True, ts=site.now, fault=False)
    assert site.agent.machine.handle(report) == []
