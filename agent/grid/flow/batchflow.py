"""Many power flows on one topology, each reduced to its distance from every limit."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..model import Grid
from ..state import Device, State
from .limits import Limit, source_excesses
from .sweep import Powers, Reals, Rows

NO_SOLUTION = 10.0
"""The excess given to every limit of a case that has no power flow solution."""
FAR_WITHIN = -10.0
"""The excess of a limit of something that is dead."""

Stance = Literal["frozen", "standing", "settled", "low", "high"]
"""Where the taps and capacitors that move by themselves are: held for good, not yet moved, come to rest, or with every
regulator at one edge of its band."""


class Catalogue:
    """A network's loads, generators and capacitors, called draws, and its limits, as arrays."""

    def __init__(self, grid: Grid) -> None:
        network = grid.network
        self.draws = [
            *(Device("load", load.id) for load in network.loads),
            *(Device("generator", unit.id) for unit in network.generators),
            *(Device("capacitor", bank.id) for bank in network.capacitors),
        ]
        self.draw_index = {device: index for index, device in enumerate(self.draws)}
        buses = [
            *(x.bus for x in network.loads),
            *(x.bus for x in network.generators),
            *(x.bus for x in network.capacitors),
        ]
        self.stated_kva = np.array(
            [
                *(complex(load.p_kw, load.q_kvar) for load in network.loads),
                *(-complex(unit.p_kw, unit.q_kvar) for unit in network.generators),
                *(bank.position * complex(bank.step_kw, -bank.step_kvar) for bank in network.capacitors),
            ],
            dtype=complex,
        )
        self.load_index = {load.id: index for index, load in enumerate(network.loads)}
        self.generator_index = {unit.id: index for index, unit in enumerate(network.generators, len(network.loads))}
        self.draw_node = np.array([grid.bus_node[bus] for bus in buses], dtype=int)
        varying = [(complex(x.p_i_share, x.q_i_share), complex(x.p_z_share, x.q_z_share)) for x in network.loads]
        varying += [(0j, 0j)] * len(network.generators) + [(0j, 1 + 1j)] * len(network.capacitors)
        self.draw_shares = np.array([(1 + 1j - i - z, i, z) for i, z in varying], dtype=complex).reshape(-1, 3)
        """Constant power, current and impedance. The real parts are of P, and the imaginary ones of Q."""
        self.node_zone = np.array(grid.node_zone)
        self.v_limits_pu = np.array(grid.v_limits_pu)
        self.rated = [branch for branch in grid.branches.values() if branch.i_max_pu[0] < np.inf]
        self.rated_node = np.array([branch.ends[0] for branch in self.rated], dtype=int)
        self.limits = (
            [Limit("undervoltage", bus) for bus in grid.bus_ids],
            [Limit("overvoltage", bus) for bus in grid.bus_ids],
            [Limit("overload", branch.id) for branch in self.rated],
        )


catalogue = lru_cache(maxsize=4)(Catalogue)


def draws_kva(grid: Grid, state: State) -> Powers:
    """Each draw of the catalogue, at nominal voltage."""
    listed = catalogue(grid)
    kva, index = listed.stated_kva.copy(), listed.draw_index
    known = {
        place: demand for name, demand in state.load_kva.items() if (place := listed.load_index.get(name)) is not None
    }
    kva[list(known)] = list(known.values())
    for name in state.shed.keys() & grid.loads.keys():
        kva[listed.load_index[name]] *= 1 - state.shed[name]
    for name in (state.generation_kva.keys() | state.tripped_generators) & grid.generators.keys():
        kva[listed.generator_index[name]] = 0j if name in state.tripped_generators else -state.generation_kva[name]
    for name in state.capacitors.keys() & grid.capacitors.keys():
        bank = grid.capacitors[name]
        kva[index[Device("capacitor", name)]] = state.capacitors[name] * complex(bank.step_kw, -bank.step_kvar)
    return kva


@dataclass(frozen=True)
class Solutions:
    """A row for each case."""

    v_pu: Reals
    loading: Reals
    source_kva: Powers
    failed: NDArray[np.bool_]


class Batch(ABC):
    """What the planner asks of a power flow, balanced or not. `draws` are places in the catalogue."""

    catalogue: Catalogue
    draws: Rows
    rated: Rows
    limits: list[Limit]
    columns: dict[Limit, int]
    voltage_columns: slice
    rated_columns: slice
    v_limits_pu: Reals
    """A row for each voltage."""

    @abstractmethod
    def excess(self, taps: Mapping[str, Reals], kva: Powers, stances: Sequence[Stance]) -> Reals:
        """By case, for each of `limits`; negative is within it. A case is a row of `kva` and a place in the others."""


class BatchFlow(Batch):
    """A balanced one. `draws`, `buses` and `rated` are those of the live zones."""

    def __init__(self, grid: Grid, state: State, live: Collection[int]) -> None:
        self.grid, self.catalogue = grid, catalogue(grid)
        inside = np.zeros(len(grid.zones), dtype=bool)
        inside[list(live)] = True
        at_node = inside[self.catalogue.node_zone]
        self.draws = np.flatnonzero(at_node[self.catalogue.draw_node])
        self.buses = np.flatnonzero(at_node[: len(grid.bus_ids)])
        self.rated = np.flatnonzero(at_node[self.catalogue.rated_node])
        self.sources = [
            s for s in grid.network.sources if at_node[grid.bus_node[s.bus]] and s.bus not in state.lost_sources
        ]
        self.v_limits_pu = self.catalogue.v_limits_pu[self.buses]
        self.voltage_columns = slice(0, 2 * len(self.buses))
        self.rated_columns = slice(2 * len(self.buses), 2 * len(self.buses) + len(self.rated))

    @cached_property
    def limits(self) -> list[Limit]:  # type: ignore[override]
        chosen = zip(self.catalogue.limits, (self.buses, self.buses, self.rated), strict=True)
        return [
            *(limits[place] for limits, places in chosen for place in places.tolist()),
            *(limit for source in self.sources for limit, _ in source_excesses(source, 0j)),
        ]

    @cached_property
    def columns(self) -> dict[Limit, int]:  # type: ignore[override]
        return {limit: column for column, limit in enumerate(self.limits)}

    def excess(self, taps: Mapping[str, Reals], kva: Powers, stances: Sequence[Stance] = ()) -> Reals:
        solved = self._solve(taps, kva)
        low, high = self.v_limits_pu.T
        supplies = zip(self.sources, solved.source_kva.T, strict=True)
        at_sources = (over for source, given in supplies for _, over in source_excesses(source, given))
        excess = np.column_stack([low - solved.v_pu, solved.v_pu - high, solved.loading - 1, *at_sources])
        excess[solved.failed] = NO_SOLUTION
        return excess

    @abstractmethod
    def _solve(self, taps: Mapping[str, Reals], kva: Powers) -> Solutions: ...


def share_of(kva: Powers, shares: Powers) -> Powers:
    return np.asarray(kva.real * shares.real + 1j * (kva.imag * shares.imag))
