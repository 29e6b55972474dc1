import pytest

from feedermend.agent.runtime.clock import Clock


class System:
    def __init__(self, not_before=0.0):
        self.elapsed_s = self.step_s = 0.0
        self.clock = Clock(not_before, wall=self.wall, monotonic=lambda: self.elapsed_s)

    def wall(self):
        return 1e9 + self.elapsed_s + self.step_s

    def seconds(self, count, *, may_step):
        """How long each one was on the agent's clock."""
        for _ in range(count):
            before = self.clock.now()
            self.elapsed_s += 1
            self.clock.follow_wall(may_step=may_step)
            yield self.clock.now() - before


@pytest.mark.parametrize(("step_s", "may_step"), [(-3600, True), (-5, True), (5, True), (3600, False)])
def test_a_step_of_the_system_clock_hardly_changes_a_second(step_s, may_step):
    system = System()
    system.step_s = step_s
    assert list(system.seconds(20, may_step=may_step)) == pytest.approx([1] * 20, abs=0.0201)
    assert system.clock.now() + system.clock.lag_s() == pytest.approx(system.wall(), abs=1e-3)


@pytest.mark.parametrize(("step_s", "after_s"), [(-5, 400), (5, 400), (5e8, 1)])
def test_it_comes_back_to_the_system_clock(step_s, after_s):
    system = System()
    system.step_s = step_s
    assert min(system.seconds(after_s, may_step=True)) > 0
    assert system.clock.lag_s() == pytest.approx(0, abs=0.01)


def test_it_starts_no_earlier_than_the_last_run_ended():
    assert System(not_before=2e9).clock.now() == 2e9
