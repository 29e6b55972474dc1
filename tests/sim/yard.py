"""A simulated feeder with a hand on its commands, and no agent."""

from itertools import count

from feedermend.agent.control.effects import Command
from feedermend.agent.control.events import CommandResult, SettingReport, SwitchReport
from feedermend.agent.grid.state import Device
from feedermend.agent.grid.validation import build_grid
from feedermend.sim.feeder import SimulatedFeeder
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimulus_text import stimulus_from_text
from tests.support.shared import network_data


def cui9(**switches):
    """S1 breaker, S2 recloser, S3, S4 sectionalizer, S5 recloser, S6, S7 open sectionalizer, S8, S9 breaker."""
    data = network_data("cui9")
    for switch in data["switches"]:
        switch |= switches.get(switch["id"], {})
    return data


def with_tie(**switches):
    """With a breaker as its tie, so that closing it is no matter of rating."""
    return cui9(S7={"kind": "breaker", "make_break_a": 20000}, **switches)


class Yard:
    def __init__(self, data=None, *, start=0.0, outside=(), lossless=True, **settings):
        grid = build_grid(data or cui9())
        self.feeder = SimulatedFeeder(grid, SimSettings(**settings), start=start, outside=outside, lossless=lossless)
        self.said, self._ids = [], count()
        self.run(1)

    def run(self, seconds):
        self.said += self.feeder.advance(self.feeder.now + seconds)
        return self

    def do(self, *lines, then_s=6):
        for line in lines:
            self.feeder.inject(stimulus_from_text(line, "test"))
        return self.run(then_s)

    def send(self, device, action, setting=None, *, life_s=5, name=None, then_s=1):
        """The device's answer, if it gave one."""
        device = Device("switch", device) if isinstance(device, str) else device
        command = Command(name or f"c{next(self._ids)}", device, action, self.feeder.now + life_s, setting)
        since = len(self.said)
        self.feeder.take(command)
        self.run(then_s)
        return next((said for said in self.said[since:] if isinstance(said, CommandResult)), None)

    def switch(self, order):
        """Such as "-S4 +S2"."""
        for word in order.split():
            self.send(word[1:], "open" if word[0] == "-" else "close", then_s=4)
        return self

    def reports(self, device):
        if isinstance(device, str):
            return [said for said in self.said if isinstance(said, SwitchReport) and said.switch == device]
        return [said for said in self.said if isinstance(said, SettingReport) and said.device == device]

    def last(self, device):
        return self.reports(device)[-1]

    @property
    def flagged(self):
        return [name for name in self.feeder.grid.switches if self.reports(name) and self.last(name).fault]

    @property
    def opened(self):
        return sorted(self.feeder.state.opened)

    @property
    def unsafe(self):
        return [violation.kind for violation in self.feeder.checker.violations]

    @property
    def excused(self):
        return [violation.kind for violation in self.feeder.checker.excused]


def with_loop_scheme():
    """S5 opens after 10 s without voltage, and the tie closes after 20 s."""
    return Yard(cui9(S5={"loop_scheme_s": 10}, S7={"kind": "recloser", "make_break_a": 10000, "loop_scheme_s": 20}))
