"""What the worker processes do. Each job imports its heavy libraries there, and never in the agent's own process."""

import os
import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

from ..control.effects import EstimateLoads
from ..control.events import LoadsEstimated
from ..grid.model import Grid
from ..grid.network import Network
from ..restoration.plan import Plan
from ..restoration.request import Request

Work = Callable[[Any, Callable[[Any], None]], Any]
"""Takes a task, and a function to give each better answer on the way."""

Job = Callable[[Network], Work]
"""Warms up, once for each process."""


class _Deferred(ModuleType):
    """Stands for a module until something in it is used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__path__":
            raise AttributeError(name)
        if sys.modules[self.__name__] is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def planning(network: Network) -> Work:
    # Pyomo imports these as soon as SciPy is there. No model needs them, and they would double the solver's size.
    for unused in ("scipy.stats", "scipy.integrate", "scipy.spatial"):
        sys.modules.setdefault(unused, _Deferred(unused))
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
