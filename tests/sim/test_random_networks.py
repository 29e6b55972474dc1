import json

import pytest

from feedermend.agent.grid.demand import at_hour
from feedermend.agent.grid.flow.limits import excesses
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.topology import unserved_kw
from feedermend.agent.grid.validation import build_grid
from feedermend.sim.random_networks import random_network


@pytest.mark.parametrize("active", [False, True])
def test_each_is_valid_supplied_and_within_its_limits_all_day(active):
    for seed in range(30):
        grid = build_grid(json.loads(json.dumps(random_network(seed, 2 + seed, active=active))))
        assert unserved_kw(grid, grid.normal) == 0
        for hour in range(24 if grid.profiles else 1):
            assert excesses(power_flow(grid, at_hour(grid, grid.normal, hour))) == {}, (seed, hour)


def test_the_seed_decides_and_the_size_is_as_asked():
    assert random_network(3, 20) == random_network(3, 20) != random_network(4, 20)
    large = random_network(1, 2000, ties=100, switched_share=1)
    assert (len(large["switches"]), sum(not switch["closed"] for switch in large["switches"])) == (2100, 100)


def test_together_they_have_every_kind_of_element():
    networks = [random_network(seed, 14, active=True, manual_share=0.1, locked_share=0.1) for seed in range(12)]
    keys = {
        key for data in networks for table in data.values() if isinstance(table, list) for row in table for key in row
    }
    assert keys >= {
        "breaker",
        "sheddable",
        "dispatchable",
        "profile",
        "tap",
        "step_kvar",
        "uk_percent",
        "remote",
        "locked",
    }
    assert len({switch["kind"] for data in networks for switch in data["switches"]}) == 4
    assert {len(data["sources"]) for data in networks} >= {1, 2}
