"""How far a plan may be from the best."""

import math

from feedermend.agent.grid.topology import lockout, unserved_kw


def gap_share(grid, plan):
    """The gap in a plan's JSON, as a share of the load that it restores."""
    restored_kw = unserved_kw(grid, lockout(grid, grid.normal, plan["faults"])) - plan["unserved_kw"]
    return plan["gap_kw"] and (plan["gap_kw"] / restored_kw if restored_kw > 0 else math.inf)
