"""One scenario's network, site, settings and first fault, drawn from its seed."""

import random
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from ...adapters.files.networks import load_grid
from ...agent.control.effects import Command, Notice
from ...agent.control.events import Mode
from ...agent.control.settings import ControlSettings
from ...agent.grid.model import Grid
from ...agent.grid.phases.conductors import phases_of_zone
from ...agent.grid.state import Device
from ...agent.grid.topology import connected, trace
from ...agent.restoration.request import Options, Policy
from ..random_networks import random_grid
from ..settings import SimSettings
from ..stimuli import Fault, Stimulus
from .people import People
from .rig import Cue, Rig
from .site import equipped

_SETTLING_S = 12.0
_SHIPPED = ("cui4", "cui9", "cui9", "cui14", "cui14", "cui49", "baran33")
_MIDNIGHT = 1_767_225_600.0  # 1 January 2026
PLANNER_EFFORT = 60
FIRST_UNBALANCED_SEED = 10**12
BLIND_SPOTS = "switches with no indicator", "generators behind flags with no direction"
_MODES: dict[Mode, int] = {"automatic": 85, "approve": 10, "advisory": 5}

_shipped = cache(load_grid)


class StagedScenario:
    """A scenario that is ready to play. Troubles add their stimuli to it."""

    def __init__(self, seed: int, grid: Grid | None, troubles: Sequence[str]) -> None:
        self.seed, self.troubles = seed, tuple(troubles)
        self.draw = draw = random.Random(f"campaign {seed}")
        self.grid = grid = equipped(grid or _draw_grid(draw, seed), draw, troubles, rebuild=grid is None)
        policy = Policy(brief_paralleling=draw.random() < 0.1, tolerate_prefault=draw.random() < 0.1)
        policy = replace(policy, regulators="frozen") if grid.self_regulating and draw.random() < 0.25 else policy
        # Every other setting is as shipped.
        control = ControlSettings(
            mode=draw.choices(list(_MODES), list(_MODES.values()))[0],
            utc_offset_h=draw.choice((0, 0, 5.5, -8)),
            policy=policy,
            planner=Options(effort=PLANNER_EFFORT),
        )
        sim = SimSettings(
            report_s=draw.choice((3, 4, 5)),
            latency_s=draw.choice((0.02, 0.04, 0.3)),
            operate_s=draw.choice((0.1, 0.3, 1.5)),
            metered_share=draw.choice((0, 0, 0.3, 1)),
            directional_share=draw.choice((0, 0.5, 1)),
            reports_lockout=draw.random() < 0.85,
            lockout_on_manual_trip=draw.random() < 0.5,
            sectionalizer_counts=draw.choice((0, 0, 1, 2)),
            manual_switches_report=draw.random() < 0.5,
            generator_fault_pu=draw.choice((1.2, 6)),
            utc_offset_h=control.utc_offset_h,
            paralleling=policy.brief_paralleling,
            tolerate_prefault=policy.tolerate_prefault,
            regulators=policy.regulators,
            stale_s=control.stale_s,
        )
        self.troubles += _blind_spots(grid, sim)
        self.rig = Rig(grid, control, sim, seed=seed, start=_MIDNIGHT + draw.randrange(86_400))
        self.people = People(self.rig)
        self.normal = trace(grid, grid.normal)
        self.link_s = max((switch.latency_s or 0.0 for switch in grid.switches.values()), default=0.0)
        self.fault_at_s = _SETTLING_S + 3 * self.link_s
        self.place = self.draw_place()
        self.path = [name for name, _ in self.normal.upstream(grid.fault_zone(self.place))]
        """From the fault up to its source."""
        feeder = connected(grid, grid.normal.opened | set(self.path[-1:]), [grid.fault_zone(self.place)])
        self.nearby = sorted({name for zone in feeder for name, _ in grid.zones[zone].switches} or grid.switches)
        """The switches of the faulted feeder, its ties included."""
        self.start_s = 0.0
        """When the agent first starts."""
        self._operations = 0
        self._at_operation: list[tuple[int, Cue]] = []
        self._at_notice: list[tuple[str, Cue]] = []
        self.rig.before_command.append(self._on_command)
        self.rig.on_notice.append(self._on_notice)

    def draw_place(self) -> str:
        live = list(self.normal.feed)
        return self.grid.zones[self.draw.choice([zone for zone in live if self.normal.feed[zone]] or live)].label

    def fault(self, place: str, clears_after: int | None = None, *, single_phase: bool = False) -> Fault:
        """On an unbalanced network, most are of one phase."""
        is_single = single_phase or (self.grid.unbalanced and self.draw.random() < 0.7)
        phases = self.draw.choice(phases_of_zone(self.grid, self.grid.fault_zone(place))) if is_single else None
        return Fault(place, clears_after, phases=phases)

    def near_switch(self) -> Device:
        return Device("switch", self.draw.choice(self.nearby))

    def ties(self) -> list[str]:
        return [name for name in self.nearby if name in self.grid.normal.opened]

    def relays(self) -> list[str]:
        """Those that protect the fault, nearest first."""
        return [name for name in self.path if self.grid.switches[name].has_relay]

    def helping_relays(self) -> list[str]:
        """Those of the feeders across the ties."""
        zones = (zone for tie in self.ties() for zone in self.grid.switch_zones[tie] if zone in self.normal.feed)
        above = {name for zone in zones for name, _ in self.normal.upstream(zone)}
        return sorted(name for name in above.difference(self.path) if self.grid.switches[name].has_relay)

    def happen(self, *stimuli: Stimulus) -> Cue:
        def cue() -> None:
            for stimulus in stimuli:
                self.rig.feeder.inject(stimulus)

        return cue

    def beforehand(self, cue: Cue) -> None:
        self.rig.after(self.draw.uniform(0, self.fault_at_s - 1), cue)

    def at_a_command(self, cue: Cue) -> None:
        """Between the journalling of one of the first operations and its sending."""
        self._at_operation.append((self.draw.choice((1, 1, 2, 2, 3, 4, 6)), cue))

    def upon(self, kind: str, cue: Cue, after_s: float = 0.0) -> None:
        """After the agent's first notice of this kind."""
        self._at_notice.append((kind, lambda: self.rig.after(after_s, cue)))

    def meanwhile(self, cue: Cue) -> None:
        """While the protection acts, or during the switching."""
        kind, delay_s = self.draw.random(), self.draw.uniform(0, 1.5)
        if kind < 0.4:
            self.rig.after(self.fault_at_s + self.draw.uniform(-1, 5), cue)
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

    def _on_notice(self, notice: Notice) -> None:
        for entry in [entry for entry in self._at_notice if entry[0] == notice.kind]:
            self._at_notice.remove(entry)
            entry[1]()


def _blind_spots(grid: Grid, sim: SimSettings) -> tuple[str, ...]:
    """Equipment with which no flag can tell some zones apart. It is a trouble, though it comes with the site."""
    manual = any(not switch.remote and switch.closed and switch.kind != "fuse" for switch in grid.switches.values())
    found = manual and not sim.manual_switches_report, bool(grid.generators) and sim.directional_share < 1
    return tuple(name for name, is_so in zip(BLIND_SPOTS, found, strict=True) if is_so)


def _draw_grid(draw: random.Random, seed: int) -> Grid:
    if seed >= FIRST_UNBALANCED_SEED:
        shares = {"manual_share": draw.choice((0, 0, 0.25)), "switched_share": 0.7}
        return (
            _shipped("valley16")
            if draw.random() < 0.2
            else random_grid(seed, draw.randint(5, 11), unbalanced=True, **shares)
        )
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
