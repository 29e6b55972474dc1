"""A plan as a switching order, to print and sign."""

from collections.abc import Iterator, Sequence

from ...agent.grid.model import Grid
from ...agent.restoration.plan import DarkArea, Plan
from ...agent.switching.steps import Step
from .markup import Html, bullets, joined, kw, table, tag

_MOST_NAMED = 12
_HEADINGS = ("No.", "Operation", "Where", "Why", "#Unserved", "Time", "By")
_CREW = "The crew's stage: from here on the agent commands nothing."


def switching_order(grid: Grid, steps: Sequence[Step]) -> Html:
    if not steps:
        return tag("p", "No switching is needed.")
    return table("table.order", _HEADINGS, _rows(grid, steps))


def signatures() -> Html:
    roles = ("Prepared by", "Checked by", "Authorised by", "Completed at")
    caution = (
        "Calculated from the network model. Check each position before operating. This order isolates a fault and"
        " moves load; it does not make a section safe to work on."
    )
    return tag("div.signing", tag("div.signatures", (tag("span", role) for role in roles)), tag("p", caution))


def plan_remarks(plan: Plan) -> Html:
    margins = plan.margins
    room = [
        margins.v_min_pu and f"Lowest voltage {margins.v_min_pu:.4f} p.u., at bus {margins.v_min_bus}",
        margins.v_max_pu and f"Highest voltage {margins.v_max_pu:.4f} p.u.",
        margins.loading and f"Highest loading {margins.loading:.0%}, on {margins.loading_element}",
    ]
    dark = map(_dark_area, plan.dark)
    groups = [
        bullets("Stays dark", [*dark, *(f"Load {load}: {kw(shed)} is shed" for load, shed in plan.shed_kw.items())]),
        bullets("Margins at the end", [text for text in room if isinstance(text, str)]),
        bullets(
            "Proven optimal" if plan.optimal else "Not proven optimal", [*filter(None, [plan.proof]), *plan.remarks]
        ),
    ]
    return tag("div.remarks", (tag("div", group) for group in groups if group))


def _dark_area(area: DarkArea) -> str:
    bounds = f", bounded by {_some(area.switches)}" if area.switches else ""
    vital = f". Priority loads off: {_some(area.priority_loads)}" if area.priority_loads else ""
    return f"{_buses(area.buses)}{bounds} ({kw(area.kw)}): {area.reason}{vital}"


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _buses(buses: Sequence[str]) -> str:
    return f"Bus{'es' if len(buses) > 1 else ''} {_some(buses)}" if buses else "A line"


def _rows(grid: Grid, steps: Sequence[Step]) -> Iterator[Html]:
    for number, step in enumerate(steps, 1):
        if step.crew and not (number > 1 and steps[number - 2].crew):
            yield tag("tr.pause", tag("td", _CREW, colspan=len(_HEADINGS)))
        if step.wait_s:
            yield tag("tr.pause", tag("td", f"Wait {step.wait_s:,.0f} s.", colspan=len(_HEADINGS)))
        change = f"{'restores' if step.restores_kw > 0 else 'interrupts'} {kw(abs(step.restores_kw))}"
        cells = [
            tag("td", str(number)),
            tag("td.operation", _operation(step)),
            tag("td", _where(grid, step)),
            tag("td", step.reason, tag("small", change) if round(step.restores_kw) else None),
            tag("td.number", kw(step.unserved_kw)),
            *[tag("td.blank")] * 2,
        ]
        yield tag("tr", cells, data_step=number, tabindex=0)


def _operation(step: Step) -> Html:
    if step.device.kind == "switch":
        return joined([tag("b", step.action.upper()), " ", tag("bdi", step.device.id)])
    verb, _, rest = str(step).partition(" ")
    return joined([tag("b", verb.upper()), " ", rest])


def _where(grid: Grid, step: Step) -> Html:
    kind, name = step.device
    if kind == "tap":
        span = next(span for span in grid.network.spans if span.id == name)
        return joined(f"Tap changer between buses {span.from_bus} and {span.to_bus}")
    if kind != "switch":
        unit = (grid.capacitors if kind == "capacitor" else grid.generators if kind == "generator" else grid.loads)[
            name
        ]
        return joined([f"{kind.capitalize()} at bus {unit.bus}", unit.name and tag("small", unit.name)])
    switch = grid.switches[name]
    towards = f"on line {switch.line}" if switch.line else f"to bus {switch.to_bus}"
    what = f"{switch.kind.replace('_', '-').capitalize()}{'' if switch.remote else ', manual'}"
    place = tag("small", f"at bus {switch.bus}, {towards}")
    return joined([switch.name and [tag("bdi", switch.name), ": "], what, place])
