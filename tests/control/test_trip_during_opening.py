"""A recloser that the agent is opening trips first, on a new fault. Its flag was latched by the fault before."""

import pytest

from feedermend.sim import stimuli as do
from tests.support.district import District
from tests.support.shared import grid_named


@pytest.mark.parametrize("after_s", [0.1, 0.5, 1.0, 1.3, 1.4])
def test_the_recloser_is_not_closed_onto_the_new_fault(after_s):
    site = District(grid_named("cui4"), sim={"operate_s": 1.5}).happen(do.Fault("bus:3"))
    while not any((command.action, command.device.id) == ("open", "S1") for command in site.commands):
        site.run(0.02)
    site.run(after_s).happen(do.Fault("bus:2")).run(120)
    assert site.breaches == []
    assert "S1" in site.feeder.state.opened
