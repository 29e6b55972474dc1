"""What the worker processes do. Each imports its heavy libraries there, and never in the agent's own process."""

import os
from collections.abc import Callable
from typing import Any

from ..control.effects import EstimateLoads
from ..control.events import LoadsEstimated
from ..grid.model import Grid
from ..grid.network import Network
from ..restoration.plan import Plan
from ..restoration.request import Request

Work = Callable[[Any, Callable[[Any], None]], Any]
"""Takes a task, and a function to give each better answer on the way."""

WarmUp = Callable[[Network], Work]
"""Warms up, once for each process."""


def planning(network: Network) -> Work:
    from ..restoration.planner import plan_restoration, warm_up

    grid = Grid(network)
    warm_up(grid)

    def plan(request: Request, on_progress: Callable[[Plan], None]) -> Plan:
        return plan_restoration(grid, request, on_progress)

    return plan


def estimating(network: Network) -> Work:
    os.nice(10)  # a fault's handling comes first
    from ..estimation.loads import estimate_loads

    grid = Grid(network)

    def estimate(asked: EstimateLoads, _: object) -> LoadsEstimated:
        return estimate_loads(grid, asked, asked.measured_at)

    return estimate
