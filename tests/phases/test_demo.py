import pytest

from feedermend.adapters.field.register import PROTOCOLS
from feedermend.sim import stimuli as do
from feedermend.sim.demo import running_demo
from tests.support.shared import grid_named
from tests.support.waiting import until


@pytest.mark.parametrize("protocol", PROTOCOLS)
async def test_flags_readings_and_an_open_pole_come_by_phase_on_every_wire(protocol):
    async with running_demo(grid_named("valley16"), protocol, lambda line: None) as demo:
        await demo.ready()
        demo.inject(do.Fault("bus:n4", phases="a"))
        await until(lambda: demo.agent.view().switches["N3"].report.lockout)
        await until(lambda: "open_pole" in [alarm.kind for alarm in demo.agent.view().alarms])
        await until(lambda: demo.agent.view().switches["N3"].report.i_a)  # an event comes without measurements
        poles = demo.agent.view().switches["N3"].report.poles
    assert [(pole.closed, pole.fault) for pole in poles] == [(False, True), (True, False), (True, False)]
    assert poles[0].i_a == 0
    assert poles[1].i_a > 20
