"""What each node draws, and the limits that it and each link must keep, in the one scenario that the model holds."""

import numpy as np

from ....grid.branches import BASE_KVA
from ....grid.flow.limits import TOLERANCE, Limit
from ....grid.flow.sweep import Powers, Reals
from ....grid.state import Device
from ...feasibility.judge import Judge
from .region import Region


class Conditions:
    """Per unit. Where a control or the voltage moves a power, it is known only to lie between two corners."""

    def __init__(self, region: Region, judge: Judge) -> None:
        self._region, self._problem, self._grid = region, region.problem, region.grid
        problem, grid = self._problem, self._grid
        self.zones = list(dict.fromkeys(grid.node_zone[node] for node in (*region.part_of, *region.roots)))
        self.row = max(range(len(problem.scenarios)), key=self._net_demand_kw)
        """The scenario's place. It is the one with the most demand, less what the generators give."""
        self.floor = np.full((2, len(grid.node_kv)), np.nan)
        """The lowest squared voltage of each bus: on any path, and on the one that it had before the fault."""
        self.ceiling = np.full(len(grid.node_kv), np.nan)
        self.overload = np.full((2, len(region.wires.z_pu)), 1 + TOLERANCE)
        """The multiple of its rating that each link may carry, in the same two cases."""
        self.capacity_pu: dict[int, float] = {}
        self._set_limits(judge)
        self.least, self.most = np.zeros((2, 2, len(grid.node_kv)), dtype=complex)
        """The corners of each node's demand: on the supply that it has now, and after a transfer."""
        self.shunt: Powers = np.zeros(len(grid.node_kv), dtype=complex)
        """The power that it draws at 1 p.u. through a fixed admittance."""
        for zone in self.zones:
            self._add_loads(zone)
            self._add_generators(zone)
            self._add_shunts(zone)
        self.highest_v2 = float(np.nanmax(self.ceiling))
        lowest = np.minimum(self.least[0].real, self.least[1].real) + 1j * np.minimum(*self.least.imag)
        charging = self.highest_v2 * self.shunt.imag.clip(max=0)
        self.surely: Powers = lowest + 1j * charging
        """What each node draws at least."""
        if problem.passive:
            for busbar in region.ideal.intersection(region.roots):
                # However it is supplied, its own customers' power comes in over one of its links.
                z, drawn = (
                    region.wires.z_pu[[link for _, link in region.around(busbar)]],
                    lowest[region.only_from(busbar)],
                )
                self.ceiling[busbar] -= 2 * (z.real.min() * drawn.real.sum() + z.imag.min() * drawn.imag.sum())
        sizes = np.maximum(np.abs(self.least), np.abs(self.most)).max(axis=0) + self.highest_v2 * np.abs(self.shunt)
        self.most_pu = 2 * float(sizes.sum())
        """More than any link can carry: beyond this the losses would pass the load, and the voltage collapse."""

    def _net_demand_kw(self, row: int) -> float:
        grid, case = self._grid, self._problem.scenarios[row]
        zones = [grid.zones[zone] for zone in self.zones]
        running = (unit for zone in zones for unit in zone.generators if unit.reconnect_s <= case.elapsed_s)
        drawn = sum(grid.demand_kva(case.state, load).real for zone in zones for load in zone.loads)
        return drawn - sum(grid.output_kva(case.state, unit).real for unit in running)

    def _set_limits(self, judge: Judge) -> None:
        problem, grid, wires = self._problem, self._grid, self._region.wires
        subnetworks = problem.base_subnetworks(self.zones)
        allowed: list[dict[Limit, float]] = [{}, {}]
        for subnetwork in subnetworks:
            anywhere, as_before = judge.allowance(subnetwork, "other"), judge.allowance(subnetwork)
            for found, excesses in zip(allowed, (anywhere, as_before), strict=True):
                found.update((limit, float(excess[self.row])) for limit, excess in excesses.items())
        highest_source = max(source.v_pu for source in self._region.sources.values())
        for bus in (bus for zone in self.zones for bus in grid.zones[zone].buses):
            node = grid.bus_node[bus]
            low, high = grid.v_limits_pu[node]
            sagging = [found.get(Limit("undervoltage", bus), 0.0) for found in allowed]
            self.floor[:, node] = [max(low - by - TOLERANCE, 0.0) ** 2 for by in sagging]
            high += allowed[1].get(Limit("overvoltage", bus), 0.0) + TOLERANCE
            self.ceiling[node] = (highest_source if problem.passive else high) ** 2
        for path, found in enumerate(allowed):
            for limit, excess in found.items():
                if limit.kind == "overload":
                    self.overload[path, wires.branch_link[limit.element]] += excess
        for node, source in self._region.sources.items():
            self.ceiling[node] = source.v_pu**2
            if source.s_max_kva:
                excess = TOLERANCE + allowed[1].get(Limit("source", source.bus), 0.0)
                self.capacity_pu[node] = source.s_max_kva * (1 + excess) / BASE_KVA

    def _draw(self, node: int, one: complex, other: complex, *, cases: slice = slice(None)) -> None:
        self.least[cases, node] += complex(min(one.real, other.real), min(one.imag, other.imag)) / BASE_KVA
        self.most[cases, node] += complex(max(one.real, other.real), max(one.imag, other.imag)) / BASE_KVA

    def _add_loads(self, zone: int) -> None:
        problem, grid = self._problem, self._grid
        for load in grid.zones[zone].loads:
            node = grid.bus_node[load.bus]
            kva = grid.demand_kva(problem.scenarios[self.row].state, load) * (1 - problem.start.shed.get(load.id, 0.0))
            corners = (
                complex(
                    kva.real * (1 + load.p_i_share * (v2**0.5 - 1) + load.p_z_share * (v2 - 1)),
                    kva.imag * (1 + load.q_i_share * (v2**0.5 - 1) + load.q_z_share * (v2 - 1)),
                )
                for v2 in (float(self.floor[1, node]), float(self.ceiling[node]))
            )
            self._draw(node, *corners)

    def _add_generators(self, zone: int) -> None:
        problem, grid = self._problem, self._grid
        case = problem.scenarios[self.row]
        for unit in grid.zones[zone].generators:
            node = grid.bus_node[unit.bus]
            corners = [-grid.output_kva(problem.start if unit.dispatchable else case.state, unit)] * 2
            if unit.dispatchable and Device("generator", unit.id) not in problem.request.blocked:
                corners = [
                    -complex(p_kw, q_kvar) for p_kw, q_kvar in zip(unit.p_range_kw, unit.q_range_kvar, strict=True)
                ]
            if unit.reconnect_s <= case.elapsed_s:
                self._draw(node, *corners)
            elif unit.id not in problem.start.tripped_generators:
                self._draw(node, *corners, cases=slice(1 if problem.transfers_trip else 2))

    def _add_shunts(self, zone: int) -> None:
        problem, grid = self._problem, self._grid
        for bank in grid.zones[zone].capacitors:
            node, step_kva = grid.bus_node[bank.bus], complex(bank.step_kw, -bank.step_kvar)
            if bank.controllable and Device("capacitor", bank.id) not in problem.request.blocked:
                self._draw(node, 0j, bank.steps * step_kva * self.ceiling[node])
            else:
                self.shunt[node] += problem.start.capacitors.get(bank.id, bank.position) * step_kva / BASE_KVA
        for branch in grid.zones[zone].branches:
            if not branch.y_pu:
                continue
            for node, ratio in zip(branch.ends, self.ratios(branch.id)[1], strict=True):
                self.shunt[node] += branch.y_pu.conjugate() / 2 / ratio**2

    def ratios(self, name: str) -> tuple[Reals, Reals]:
        """The least and the greatest that each end of a branch can have."""
        branch, problem = self._grid.branches[name], self._problem
        positions = [problem.start.taps]
        if branch.tap and branch.tap.controllable and Device("tap", name) not in problem.request.blocked:
            positions = [{name: branch.tap.min}, {name: branch.tap.max}]
        found = np.array([branch.ratios(taps) for taps in positions])
        return found.min(axis=0), found.max(axis=0)
