"""A network of as many feeders as are wanted."""

from itertools import pairwise

from feedermend.agent.grid.model import Grid
from feedermend.agent.grid.validation import build_grid

_SWITCHES_A_FEEDER = 20


def many_feeders(devices: int) -> Grid:
    """Each has a breaker, a chain of load-break switches, and a tie from its end to the next one's middle."""
    feeders, sections = devices // _SWITCHES_A_FEEDER, _SWITCHES_A_FEEDER - 1
    buses, lines, switches, loads = [], [], [], []
    for feeder in range(feeders):
        chain = [f"{feeder}.{section}" for section in range(sections + 1)]
        buses += [{"id": bus} for bus in chain]
        loads += [{"id": bus, "bus": bus, "p_kw": 100, "q_kvar": 30} for bus in chain[1:]]
        spans = [*pairwise(chain), (chain[-1], f"{(feeder + 1) % feeders}.{sections // 2}")]
        for index, (start, end) in enumerate(spans):
            line = f"{start}-{end}"
            lines.append({"id": line, "from": start, "to": end, "r_ohm": 0.1, "x_ohm": 0.1, "i_max_a": 400})
            kind = "load_break" if index else "breaker"
            switches.append({"id": f"S{line}", "bus": start, "line": line, "kind": kind, "closed": index < sections})
    sources = [{"bus": f"{feeder}.0"} for feeder in range(feeders)]
    head = {"format": 1, "name": "utility", "base_kv": 20, "v_min_pu": 0.9, "v_max_pu": 1.1}
    return build_grid(head | {"buses": buses, "sources": sources, "lines": lines, "switches": switches, "loads": loads})
