"""What a switching order says, for `templates/order.html` to set out."""

from dataclasses import dataclass

from ...agent.grid.model import Grid
from ...agent.grid.state import State
from ...agent.grid.topology import unserved_kw
from ...agent.restoration.plan import DarkArea, Plan
from .wording import kw, some


@dataclass(frozen=True)
class PrintedOrder:
    """A plan from the state that it starts in."""

    grid: Grid
    plan: Plan
    start: State

    @property
    def tripped(self) -> list[str]:
        return sorted(self.start.opened - self.grid.normal.opened)

    @property
    def unserved_at_start_kw(self) -> float:
        return unserved_kw(self.grid, self.start)

    @property
    def healthy_dark_kw(self) -> float:
        return max(self.plan.unserved_kw - self.plan.dark_kw("faulted"), 0.0)

    @property
    def what_stops_more(self) -> list[str]:
        healthy = (area for area in self.plan.dark if area.kw and area.cause != "faulted")
        return list(dict.fromkeys(str(area.bottleneck or area.reason) for area in healthy))

    @property
    def stays_dark(self) -> list[str]:
        shed = (f"Load {load}: {kw(power)} is shed" for load, power in self.plan.shed_kw.items())
        return [*map(_dark_area, self.plan.dark), *shed]

    @property
    def margins(self) -> list[str]:
        margins, said = self.plan.margins, []
        if margins.v_min_pu:
            said.append(f"Lowest voltage {margins.v_min_pu:.4f} p.u., at bus {margins.v_min_bus}")
        if margins.v_max_pu:
            said.append(f"Highest voltage {margins.v_max_pu:.4f} p.u.")
        if margins.loading:
            said.append(f"Highest loading {margins.loading:.0%}, on {margins.loading_element}")
        return said

    @property
    def proof_and_remarks(self) -> list[str]:
        return [*filter(None, [self.plan.proof]), *self.plan.remarks]


def _dark_area(area: DarkArea) -> str:
    buses = f"Bus{'es' if len(area.buses) > 1 else ''} {some(area.buses)}" if area.buses else "A line"
    bounds = f", bounded by {some(area.switches)}" if area.switches else ""
    vital = f". Priority loads off: {some(area.priority_loads)}" if area.priority_loads else ""
    return f"{buses}{bounds} ({kw(area.kw)}): {area.reason}{vital}"
