import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedermend.agent.grid.topology import trace
from feedermend.agent.location.locate import Area, FeedingSwitch, Infeed, locate
from feedermend.sim.random_networks import random_grid
from tests.support.shared import grid_named


def area_beyond(topology, root):
    inside, edges = {root}, []
    for zone, step in topology.feed.items():
        if step is not None and step[1] in inside:
            inside.add(zone)
            edges.append(FeedingSwitch(step[0], step[1], zone))
    return Area(root, tuple(edges))


def beyond_s1(flags, head="set", generators=(), fault_kva=3000):
    """cui9's first feeder is a chain: S1, bus 2, S2, bus 3, ... S6, bus 7."""
    grid = grid_named("cui9")
    infeed = Infeed({grid.bus_zone(bus): fault_kva for bus in generators}, dict.fromkeys(grid.switches, 2000))
    area = area_beyond(trace(grid, grid.normal), grid.bus_zone("2"))
    flags = dict(zip(("S2", "S3", "S4", "S5", "S6"), flags.split(), strict=True))
    found = locate(infeed, area, head, flags, expected=flags)
    return "".join(sorted(bus for zone in found.zones for bus in grid.zones[zone].buses)), found


@pytest.mark.parametrize(
    ("flags", "options", "buses"),
    [
        ("clear clear clear clear clear", {}, "2"),
        ("set set set clear clear", {}, "5"),
        ("forward forward forward forward forward", {}, "7"),
        ("set set silent clear clear", {}, "45"),
        ("set set missing missing clear", {}, "456"),
        ("set silent set clear clear", {}, "5"),
        ("set old clear clear clear", {}, "34"),
        ("set clear clear old clear", {}, "3"),
        ("set clear set clear clear", {}, "345"),
        ("set set clear clear clear", {"head": "clear"}, "234"),
        ("set set clear clear clear", {"head": "missing"}, "4"),
        ("clear clear clear clear clear", {"head": "clear"}, "234567"),
        ("missing missing missing missing missing", {"head": "missing"}, "234567"),
        ("forward reverse reverse clear clear", {"generators": "5"}, "3"),
        ("forward reverse set clear clear", {"generators": "5"}, "3"),
        ("set set set clear clear", {"generators": "5"}, "2345"),
        ("set set clear clear clear", {"generators": "7"}, "4"),
        ("set set clear clear clear", {"generators": "47", "fault_kva": 1500}, "234"),
        ("set set set clear clear", {"generators": "5", "fault_kva": 1500}, "5"),
        ("forward reverse clear clear clear", {}, "34"),
    ],
)
def test_the_suspect_area(flags, options, buses):
    assert beyond_s1(flags, **options)[0] == buses


@pytest.mark.parametrize(
    ("bus", "lateral", "suspect"),
    [
        *(("7", "clear", False), ("7", "silent", False), ("7", "old", True)),
        *(("3", "clear", False), ("3", "silent", True), ("3", "missing", False)),
    ],
)
def test_a_branch_beside_the_path_is_suspect_if_its_flag_is_old_or_only_one_flag_rules_it_out(bus, lateral, suspect):
    """Bus 22 branches off at bus 2."""
    grid = grid_named("baran33")
    topology = trace(grid, grid.normal)
    area = area_beyond(topology, grid.bus_zone("1"))
    path = [name for name, _ in topology.upstream(grid.bus_zone(bus))]
    [(side, _), *_] = topology.upstream(grid.bus_zone("22"))
    flags = {edge.switch: "set" if edge.switch in path else "clear" for edge in area.edges} | {side: lateral}
    found = {grid.zones[zone].buses[0] for zone in locate(Infeed({}, {}), area, "set", flags).zones}
    assert found == ({bus, "22"} if suspect else {bus})


def test_only_the_switches_that_could_change_the_answer_are_awaited():
    assert beyond_s1("set set silent silent silent")[1].awaited == {"S4"}
    assert beyond_s1("set set clear silent silent")[1].awaited == set()
    assert beyond_s1("silent set missing silent silent")[1].awaited == {"S2", "S5"}


def test_each_widening_is_explained():
    assert beyond_s1("set set silent clear clear")[1].doubts == ("S4 has not reported since the trip",)
    assert beyond_s1("set clear set clear clear")[1].doubts == ("S3's flag contradicts the others",)


@given(st.integers(0, 20), st.data())
def test_losing_flags_never_narrows_the_area_nor_loses_the_fault(seed, data):
    grid = random_grid(seed, 14)
    topology = trace(grid, grid.normal)
    zone = data.draw(st.sampled_from([zone for zone, step in topology.feed.items() if step]))
    path = [name for name, _ in topology.upstream(zone)]
    area = area_beyond(topology, next(z for z, step in topology.feed.items() if step and step[0] == path[-1]))
    flags = {edge.switch: "set" if edge.switch in path else "clear" for edge in area.edges}
    suspects = locate(Infeed({}, {}), area, "set", flags).zones
    assert suspects == {zone}
    for name in data.draw(st.permutations(list(flags))):
        flags[name] = data.draw(st.sampled_from(["silent", "missing", "old"]))
        wider = locate(Infeed({}, {}), area, "set", flags).zones
        assert wider >= suspects
        suspects = wider
