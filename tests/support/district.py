"""The agent on a small simulated network of four feeders, in virtual time.

    west ─A1─ a1 ─A2─ a2 ─A3─ a3 ╌AB╌ b3 ─B3─ b2 ─B2─ b1 ─B1─ east
    west ─C1─ c1 ─C2─ c2 ─C3─ c3 ╌CD╌ d3 ─D3─ d2 ─D2─ d1 ─D1─ east

Each switch feeds the bus of its own name. A1 to D1 are breakers, and each bus draws about 27 A.
"""

from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.grid.state import Device
from feedermend.agent.grid.validation import build_grid
from feedermend.agent.restoration.request import Options
from feedermend.sim import stimuli as do
from feedermend.sim.campaign.rig import Rig
from feedermend.sim.settings import SimSettings

START = 1_800_000_000.0
STATIONS = {"A": "west", "B": "east", "C": "west", "D": "east"}
TIES = {"AB": ("a3", "b3"), "CD": ("c3", "d3")}
A2_HEALED = ["close A1", "close AB", "open A2", "open A3"]
"""The operations for a fault at a2, sorted."""


def district(*, ties=None, every=None, ratings=None, loads=None, **changes):
    """`every` is for all switches, `changes` for one each. `ties` are more, and `ratings` go by a line's switch.

    `loads` are changes to the load of a bus.
    """
    data = {"format": 1, "name": "district", "base_kv": 11, "v_min_pu": 0.9, "v_max_pu": 1.1}
    data |= {"buses": [{"id": "west"}, {"id": "east"}], "sources": [{"bus": "west"}, {"bus": "east"}]}
    data |= {"lines": [], "switches": [], "loads": []}

    def join(name, near, far, kind, closed):
        line = {"id": f"{near}-{far}", "from": near, "to": far, "r_ohm": 0.2, "x_ohm": 0.2}
        data["lines"].append(line | {"i_max_a": (ratings or {}).get(name, 400)})
        switch = {"id": name, "bus": near, "line": line["id"], "kind": kind, "closed": closed}
        data["switches"].append(switch | (every or {}) | changes.pop(name, {}))

    for feeder, near in STATIONS.items():
        for number in "123":
            bus = feeder.lower() + number
            data["buses"].append({"id": bus})
            data["loads"].append({"id": f"L{bus}", "bus": bus, "p_kw": 500, "q_kvar": 100} | (loads or {}).get(bus, {}))
            join(feeder + number, near, bus, "breaker" if number == "1" else "load_break", True)
            near = bus
    for name, (near, far) in (TIES | (ties or {})).items():
        join(name, near, far, "load_break", False)
    assert not changes
    return build_grid(data, "district")


class District(Rig):
    """Unless `sim` says otherwise, devices measure nothing and report every 4 s."""

    def __init__(self, grid=None, *, sim=None, start=True, **control):
        control = ControlSettings(**{"mode": "automatic", "planner": Options(effort=100), **control})
        sim = SimSettings(**{"report_s": 4, "metered_share": 0, "stale_s": control.stale_s, **(sim or {})})
        super().__init__(grid or district(), control, sim, start=START)
        self.polls = []
        """When each switch was polled, and its id."""
        answer = self.feeder.poll
        self.feeder.poll = lambda device: (self.polls.append((self.now, device.id)), answer(device))
        if start:
            self.start()
            self.run(6 + 3 * max(switch.latency_s or 0 for switch in self.grid.switches.values()))

    def run(self, seconds):
        super().run(seconds)
        return self

    def until(self, reached, within_s=300):
        for _ in range(within_s * 10):
            if reached():
                return self
            self.run(0.1)
        raise AssertionError(f"it never came to that; the agent is {self.status}")

    def happen(self, *stimuli):
        for stimulus in stimuli:
            self.feeder.inject(stimulus)
        return self

    def fault(self, *buses, **how):
        return self.happen(*(do.Fault(f"bus:{bus}", **how) for bus in buses))

    def fail(self, names, mode, seconds=15.0):
        return self.happen(*(do.Fail(Device("switch", name), mode, seconds) for name in names.split()))

    def recover(self, names):
        return self.happen(*(do.Recover(Device("switch", name)) for name in names.split()))

    def restart(self, *, down_s=0.0):
        self.kill()
        self.run(down_s).start()
        return self

    def incident(self, feeder):
        [found] = (incident for incident in self.view().incidents if feeder in incident.feeders)
        return found

    def approve(self, feeder, **how):
        return self.operate("approve", plan_id=self.incident(feeder).plan.id, **how)

    def shown(self, feeder):
        """The steps still to go of its plan, sorted."""
        plan = self.incident(feeder).plan
        steps = zip(plan.plan.sequence, plan.progress, strict=True)
        return sorted(str(step) for step, progress in steps if progress != "done")

    def alarms(self, kind):
        return [alarm.text for alarm in self.view().alarms if alarm.kind == kind]

    @property
    def alarm_kinds(self):
        return sorted(alarm.kind for alarm in self.view().alarms)

    def said(self, kind):
        return [notice.text for notice in self.notices if notice.kind == kind]

    def polled(self, since):
        return {name for at, name in self.polls if at >= since}

    @property
    def sent(self):
        return [f"{command.action} {command.device.id}" for command in self.commands]

    @property
    def operations(self):
        return [command for command in self.sent if not command.startswith("reset")]

    @property
    def opened(self):
        return sorted(self.feeder.state.opened)

    @property
    def breaches(self):
        return [*map(str, self.feeder.checker.violations), *self.conduct.breaches]

    @property
    def dark(self):
        """The de-energised buses. No outcome counts if it came by a breach, so asking for it checks that too."""
        assert not self.breaches, self.breaches
        return " ".join(self.feeder.dark_buses())
