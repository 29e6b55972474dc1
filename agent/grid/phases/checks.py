"""What can be wrong with the phases of a network file."""

from collections.abc import Iterator

from ...errors import Problem
from ..model import Grid
from ..network import Capacitor, Generator, Line, Load, Network, Regulator, Span, Transformer
from .conductors import Conductors, conductors, pairs_of, phases_at_ends
from .keys import NEUTRAL, PHASES

Causes = Iterator[tuple[str, str]]
"""Each a key, and what is wrong with it."""


def _problems(element: Span | Load | Generator | Capacitor, causes: Causes) -> Iterator[Problem]:
    return (Problem.of(type(element).__name__.lower(), element.id, key, cause) for key, cause in causes)


def misshapen(network: Network) -> Iterator[Problem]:
    """What shows in an element by itself. The conductors cannot be numbered until there is none."""
    for span in network.spans:
        near, far = phases_at_ends(span)
        if not isinstance(span, Transformer) and len(near) != len(far):
            yield from _problems(span, iter([("to_phases", f"should name {len(near)} conductors, as phases does")]))
        yield from _problems(span, _of_line(span, len(near)) if isinstance(span, Line) else _of_windings(span))
    for switch in network.switches:
        if switch.line and switch.phases:
            yield Problem.of("switch", switch.id, "phases", "is not needed: on a line it has the line's")
    for source in network.sources:
        if NEUTRAL in (source.phases or ""):
            yield Problem.of("source", source.bus, "phases", "should have no n: a source's star point is earthed")


def _of_line(line: Line, size: int) -> Causes:
    for key in ("r_matrix_ohm", "x_matrix_ohm", "b_matrix_us"):
        if (rows := getattr(line, key)) is None:
            continue
        if list(map(len, rows)) not in ([size] * size, list(range(1, size + 1))):
            yield key, f"should have {size} rows, one for each of phases, each whole or up to the diagonal"
        elif any(abs(v - rows[b][a]) > 1e-6 * abs(v) for a, row in enumerate(rows) for b, v in enumerate(row) if b > a):
            yield key, "should be symmetric"
        elif key == "r_matrix_ohm" and any(row[place] < 0 for place, row in enumerate(rows)):
            yield key, "should have no negative resistance on its diagonal"
    replaced = {"r0_ohm": line.r_matrix_ohm, "x0_ohm": line.x_matrix_ohm, "b_us": line.b_matrix_us}
    yield from ((key, "cannot go with a matrix") for key, matrix in replaced.items() if matrix and getattr(line, key))


def _of_windings(span: Transformer | Regulator) -> Causes:
    near, far = phases_at_ends(span)
    connections = (span.connection, span.to_connection) if isinstance(span, Transformer) else (None, None)
    for key, phases, connection in zip(("phases", "to_phases"), (near, far), connections, strict=True):
        if cause := _unconnectable(phases, connection):
            yield key, cause
            return
    counts = len(pairs_of(near, connections[0])), len(pairs_of(far, connections[1]))
    if isinstance(span, Regulator):
        yield from [("phases", "should have no n: a regulator is in earthed wye")] * (NEUTRAL in near + far)
    elif span.centre_tap and (counts != (1, 2) or span.to_connection == "delta"):
        yield "centre_tap", "needs one winding at from, and two legs in to_phases"
    elif span.centre_tap and span.centre_tap.ur_percent > span.centre_tap.uk_percent:
        yield "centre_tap.ur_percent", "should not be above uk_percent"
    elif span.centre_tap and span.centre_tap.uk_percent >= 4 * span.uk_percent:
        yield "centre_tap.uk_percent", "should be below four times the transformer's own"
    elif not span.centre_tap and counts[0] != counts[1]:
        yield "to_phases", f"makes {counts[1]} windings, and phases makes {counts[0]}"
    elif counts[0] == 3 and span.shift_deg and span.shift_deg % 60 != (30 if connections.count("delta") == 1 else 0):
        yield "shift_deg", "is not a shift that these connections can make"
    if control := span.control:
        sensed = near if control.side == "from" else far
        if not span.tap or not span.tap.step_percent:
            yield "control", "needs a tap that has steps"
        elif min(control.band_pu, control.reverse_band_pu or 1) < abs(span.tap.step_percent) / 100:
            yield "control.band_pu", "is narrower than one step of the tap, which would never come to rest"
        if control.phase and control.phase not in sensed:
            yield "control.phase", f"should be one of {sensed}"


def _unconnectable(phases: str, connection: str | None) -> str | None:
    if connection == "delta" and (len(phases) < 2 or NEUTRAL in phases):
        return "should be two or three phases with no n, for a delta connection"
    return "should name a phase" if phases == NEUTRAL else None


def miswired(grid: Grid) -> Iterator[Problem]:
    """What shows once the elements are joined."""
    wires, network = conductors(grid), grid.network
    for bus, node in grid.bus_node.items():
        if not wires.phases_at(node):
            yield Problem.of("bus", bus, None, "has no phases, since no line, transformer, switch or source meets it")
        if network.buses[node].earthing and NEUTRAL not in wires.at[node]:
            yield Problem.of("bus", bus, "earthing", "needs a neutral conductor, n, at this bus")
    shunts: tuple[Load | Generator | Capacitor, ...] = (*network.loads, *network.generators, *network.capacitors)
    for element in shunts:
        yield from _problems(element, _of_shunt(grid, wires, element))
    for bank in network.capacitors:
        yield from _problems(bank, _of_capacitor_control(grid, wires, bank))
    for span in network.geared:
        if span.control and span.control.bus:
            sensed = span.control.phase or phases_at_ends(span)[span.control.side == "to"][0]
            if sensed not in wires.at.get(grid.bus_node.get(span.control.bus, -1), ()):
                yield from _problems(span, iter([("control.bus", f"should be a bus that has phase {sensed}")]))


def _of_shunt(grid: Grid, wires: Conductors, element: Load | Generator | Capacitor) -> Causes:
    here, phases = wires.at[grid.bus_node[element.bus]], wires.phases_of(element)
    fed = {phase for phase in PHASES if phase in here and wires.can_be_live[here[phase]]}
    if absent := [phase for phase in phases if phase not in here]:
        yield "phases", f"bus {element.bus!r} has no phase {absent[0]}"
    elif fed and (unfed := sorted(set(phases) - fed - {NEUTRAL})):
        yield "phases", f"nothing can supply phase {unfed[0]} of bus {element.bus!r}"
    elif phases and (cause := _unconnectable(phases, element.connection)):
        yield "phases", cause
    if isinstance(element, Load) and element.response and element.response.v_min_pu > element.response.v_max_pu:
        yield "response.v_min_pu", "should not be above v_max_pu"


def _of_capacitor_control(grid: Grid, wires: Conductors, bank: Capacitor) -> Causes:
    if (control := bank.control) is None:
        return
    bus = control.bus or bank.bus
    span = next((span for span in grid.network.spans if span.id == control.line), None)
    if bus not in grid.bus_node:
        yield "control.bus", f"there is no bus {bus!r}"
    elif (control.line or control.senses != "v_pu") and not (span and bus in (span.from_bus, span.to_bus)):
        yield "control.line", f"should be a line that ends at bus {bus!r}"
    elif control.phase:
        phases = phases_at_ends(span)[bus == span.to_bus] if span else wires.phases_at(grid.bus_node[bus])
        yield from [("control.phase", f"should be one of {phases}")] * (control.phase not in phases)
    if (control.on >= control.off) if control.senses == "v_pu" else (control.on <= control.off):
        yield "control.on", f"should be {'below' if control.senses == 'v_pu' else 'above'} off"
