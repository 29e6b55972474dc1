"""A plan as a switching order on the terminal."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..agent.restoration.plan import DarkArea, Margins, Plan
from .timeline import MOST_NAMED, some

_MOST_BUSES_BESIDE_SWITCHES = 4


def print_order(out: Console, plan: Plan, title: str) -> None:
    out.print(title, style="bold")
    if plan.sequence:
        out.print(_steps(plan))
    else:
        out.print("  Nothing to switch.")
    out.print(f"Unserved at the end: {plan.unserved_kw:,.1f} kW, {customers(plan.customers_off)}", style="bold")
    for area in plan.dark:
        out.print(f"  {area.kw:,.1f} kW {_section(area)}: {area.reason}")
        if area.priority_loads:
            out.print(f"    Priority loads off: {some(area.priority_loads)}", style="bold")
    for load, kw in plan.shed_kw.items():
        out.print(f"  {kw:,.1f} kW shed at load {load}")
    if room := _room(plan.margins):
        out.print(f"End state: {room}")
    out.print(plan.proof)
    for note in plan.remarks:
        out.print(note, style="yellow")


def customers(count: float) -> str:
    return f"{count:,.0f} customer{'' if round(count) == 1 else 's'}"


def _section(area: DarkArea) -> str:
    """By the switches that bound it, as a control room knows it."""
    buses = (
        f"bus {some(area.buses, _MOST_BUSES_BESIDE_SWITCHES if area.switches else MOST_NAMED)}"
        if area.buses
        else "a line"
    )
    if not area.switches:
        return f"at {buses}"
    # Not "beyond" or "between", since the area may lie on the supply side of any of them.
    return f"bounded by {some(area.switches)} ({buses})"


def _steps(plan: Plan) -> Table:
    table = Table("", "Action", "Restores, kW", "Dark, kW", "Reason", box=None)
    for index in (0, 2, 3):
        table.columns[index].justify = "right"
    for column in table.columns[:4]:
        column.overflow = "fold"  # a switch's name must never be cut short
    for number, step in enumerate(plan.sequence, 1):
        if step.crew and (number == 1 or not plan.sequence[number - 2].crew):
            table.add_row("", Text("With a crew:", style="bold"))
        if step.wait_s:
            table.add_row("", f"wait {step.wait_s:.0f} s", "", "", "for generators to return or cold load to decay")
        gained = f"{step.restores_kw:+,.1f}" if step.restores_kw else ""
        table.add_row(str(number), Text(str(step)), gained, f"{step.unserved_kw:,.1f}", Text(step.reason))
    return table


def _room(margins: Margins) -> str:
    parts = []
    if margins.v_min_pu is not None:
        parts.append(f"lowest voltage {margins.v_min_pu:.4f} p.u. at bus {margins.v_min_bus}")
    if margins.loading is not None:
        parts.append(f"highest loading {margins.loading:.0%} on {margins.loading_element}")
    return ", ".join(parts)
