"""One scenario's network, settings and first fault, drawn from its seed."""

import random
from functools import cache

from ...adapters.files.networks import load_grid
from ...agent.control.effects import Command
from ...agent.control.events import Mode
from ...agent.control.settings import ControlSettings
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ...agent.grid.topology import connected, trace
from ...agent.restoration.request import Options, Policy
from ..happenings import Happening
from ..random_networks import random_grid
from ..settings import SimSettings
from .rig import Cue, Rig

FAULT_AT_S = 12.0
_SHIPPED = ("cui4", "cui9", "cui9", "cui14", "cui14", "cui49", "baran33")
_MIDNIGHT = 1_767_225_600.0  # 1 January 2026
_PLANNER_EFFORT = 60
_MODES: dict[Mode, int] = {"automatic": 85, "approve": 10, "advisory": 5}

_shipped = cache(load_grid)


class Stage:
    def __init__(self, seed: int, grid: Grid | None = None) -> None:
        self.seed = seed
        self.draw = draw = random.Random(f"campaign {seed}")
        self.grid = grid = grid or _draw_grid(draw, seed)
        policy = Policy(brief_paralleling=draw.random() < 0.1, tolerate_prefault=draw.random() < 0.1)
        control = ControlSettings(
            mode=draw.choices(list(_MODES), list(_MODES.values()))[0],
            estimate_every_s=10,
            flag_pickup_a=0,  # the checker holds that any generator may set a flag
            overload_margin=0.002,  # inside the checker's tolerance
            utc_offset_h=draw.choice((0, 0, 5.5, -8)),
            policy=policy,
            planner=Options(effort=_PLANNER_EFFORT),
        )
        sim = SimSettings(
            report_s=draw.choice((3, 4, 5)),
            latency_s=draw.choice((0.02, 0.04, 0.3)),
            operate_s=draw.choice((0.1, 0.3, 1.5)),
            metered_share=draw.choice((0, 0, 0.3, 1)),
            directional_share=draw.choice((0, 0.5, 1)),
            reports_lockout=draw.random() < 0.85,
            manual_switches_report=draw.random() < 0.5,
            generator_fault_pu=draw.choice((1.2, 6)),
            utc_offset_h=control.utc_offset_h,
            paralleling=policy.brief_paralleling,
            tolerate_prefault=policy.tolerate_prefault,
            stale_s=control.stale_s,
        )
        self.rig = Rig(grid, control, sim, seed=seed, start=_MIDNIGHT + draw.randrange(86_400))
        self._normal = trace(grid, grid.normal)
        self.place = self.draw_place()
        self.path = [name for name, _ in self._normal.upstream(grid.fault_zone(self.place))]
        """From the fault up to its source."""
        feeder = connected(grid, grid.normal.opened | set(self.path[-1:]), [grid.fault_zone(self.place)])
        self.nearby = sorted({name for zone in feeder for name, _ in grid.zones[zone].switches} or grid.switches)
        """The switches of the faulted feeder, its ties included."""
        self.start_s = 0.0
        """When the agent first starts."""
        self._operations = 0
        self._at_operation: list[tuple[int, Cue]] = []
        self.rig.before_command.append(self._on_command)

    def draw_place(self) -> str:
        live = list(self._normal.feed)
        return self.grid.zones[self.draw.choice([zone for zone in live if self._normal.feed[zone]] or live)].label

    def near_switch(self) -> Device:
        return Device("switch", self.draw.choice(self.nearby))

    def happen(self, happening: Happening) -> Cue:
        return lambda: self.rig.feeder.inject(happening)

    def beforehand(self, cue: Cue) -> None:
        self.rig.after(self.draw.uniform(0, FAULT_AT_S - 1), cue)

    def at_a_command(self, cue: Cue) -> None:
        """Between the journalling of one of the first operations and its sending."""
        self._at_operation.append((self.draw.choice((1, 1, 2, 2, 3, 4, 6)), cue))

    def meanwhile(self, cue: Cue) -> None:
        """While the protection acts, or during the switching."""
        kind, delay_s = self.draw.random(), self.draw.uniform(0, 1.5)
        if kind < 0.4:
            self.rig.after(FAULT_AT_S + self.draw.uniform(-1, 5), cue)
        else:
            self.at_a_command(cue if kind < 0.6 else lambda: self.rig.after(delay_s, cue))

    def sometime(self, cue: Cue) -> None:
        (self.beforehand if self.draw.random() < 0.5 else self.meanwhile)(cue)

    def _on_command(self, command: Command) -> None:
        if command.action != "reset":
            self._operations += 1
            for number, cue in self._at_operation:
                if number == self._operations:
                    cue()


def _draw_grid(draw: random.Random, seed: int) -> Grid:
    if draw.random() < 0.3:
        return _shipped(draw.choice(_SHIPPED))
    active = draw.random() < 0.2
    return random_grid(
        seed,
        draw.randint(5, 9 if active else 14),
        active=active,
        manual_share=draw.choice((0, 0, 0.25)),
        locked_share=draw.choice((0, 0, 0.1)),
    )
