import math
from itertools import combinations, pairwise

import pytest

from feedermend.adapters.console.layout.drawing import drawings
from feedermend.adapters.console.layout.forest import grow_forest
from feedermend.adapters.console.layout.schematic import schematic
from feedermend.adapters.console.layout.shapes import edges_of
from feedermend.agent.grid.validation import build_grid
from feedermend.sim.random_networks import random_grid
from tests.support.shared import grid_named, network_data


def check_schematic(grid):
    """No bus lies on another's bar, every edge ends on its own buses, and none runs through a third's dot."""
    layout = schematic(grow_forest(grid, edges_of(grid)))
    spots = layout.spots
    bars = [(spot.x, y) for spot in spots.values() for y in range(spot.top, spot.bottom + 1)]
    assert len(set(bars)) == len(bars)
    assert spots.keys() == set(grid.bus_ids)
    assert layout.paths.keys() == set(edges_of(grid))
    dots = {(spot.x, spot.y): bus for bus, spot in spots.items()}
    for edge, path in layout.paths.items():
        for bus, (x, y) in ((edge.a, path[0]), (edge.b, path[-1])):
            assert x == spots[bus].x
            assert spots[bus].top <= y <= spots[bus].bottom
        for (ax, ay), (bx, by) in pairwise(path):
            assert ax == bx or ay == by
            columns = range(math.ceil(min(ax, bx)), math.floor(max(ax, bx)) + 1)
            rows = range(math.ceil(min(ay, by)), math.floor(max(ay, by)) + 1)
            assert {dots.get((x, y)) for x in columns for y in rows} <= {None, edge.a, edge.b}


@pytest.mark.parametrize("name", ["cui4", "cui49", "baran33", "tpc84", "cavalcante44", "kraftringen533"])
def test_schematics_of_published_networks(name):
    check_schematic(grid_named(name))


def test_schematics_of_random_networks():
    for seed in range(40):
        check_schematic(random_grid(seed, 8 + seed, active=seed % 2 == 1))


def test_the_layout_is_the_same_each_time():
    assert drawings(grid_named("cui49")) == drawings(grid_named("cui49"))


def test_coordinates_give_a_map_with_north_up_and_no_two_buses_together():
    data = network_data("cui9")
    for number, bus in enumerate(data["buses"][:-1]):
        bus |= {"x": 500_000 + 70.0 * max(number, 1), "y": 6_000_000 + 90.0 * max(number, 1)}
    grid = build_grid(data, "placed")
    placed, _ = drawings(grid)
    assert placed["name"] == "map"
    assert placed["switches"].keys() == grid.switches.keys()
    (x5, y5, *_), (x3, y3, *_) = placed["buses"]["5"], placed["buses"]["3"]
    assert (y5 - y3) / (x5 - x3) == pytest.approx(-90 / 70, abs=0.01)
    assert all(math.dist(a[:2], b[:2]) > 0.1 for a, b in combinations(placed["buses"].values(), 2))


def test_coordinates_that_are_all_zero_are_ignored():
    data = network_data("cui9")
    data["buses"] = [bus | {"x": 0.0, "y": 0.0} for bus in data["buses"]]
    assert [drawing["name"] for drawing in drawings(build_grid(data, "unplaced"))] == ["schematic"]
