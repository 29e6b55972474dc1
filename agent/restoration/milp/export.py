"""A fault's model over the whole network, and names for its rows and columns that any solver's reader takes."""

import math
import re
import unicodedata
from collections import Counter
from typing import Any

from ...budget import Budget
from ...grid.model import Grid
from ..feasibility.passive_judge import judge_for
from ..feasibility.problem import RestorationProblem
from ..request import Request
from .formulations import EXACT, PIECEWISE, RELAXED
from .model import RestorationModel
from .scope import Scope

_LONGEST_ID = 80  # a name holds up to two, and readers take 255 characters


def whole_network_model(grid: Grid, request: Request) -> RestorationModel:
    """That of the request's method, else the exact one. It has every scenario, and every switch that a plan may use."""
    problem = RestorationProblem(grid, request, crew=request.policy.crew_stage)
    formulation = {"relaxed": RELAXED, "two-stage": PIECEWISE}.get(request.options.method, EXACT)
    scope = Scope(problem, problem.base_subnetworks(range(len(grid.zones))))
    shedding = scope.zones if formulation is not RELAXED and any(x.sheddable for x in grid.network.loads) else ()
    return formulation.build(scope, judge_for(problem, Budget(math.inf)), range(len(problem.scenarios)), shedding)


class Labels:
    """Names such as `period0.v2(17)`. Where two would be spelt alike, the later ends in `#2`, `#3` and so on."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()
        self._given: dict[int, str] = {}

    def __call__(self, item: Any) -> str:
        if id(item) not in self._given:
            name = _name(item)
            self._uses[name] += 1
            self._given[id(item)] = name if self._uses[name] == 1 else f"{name}#{self._uses[name]}"
        return self._given[id(item)]


def _name(item: Any) -> str:
    block, index = item.parent_block(), item.index()
    name: str = item.parent_component().local_name
    if block is not None and block.parent_block() is not None:
        name = f"{block.parent_component().local_name}{block.index()}.{name}"
    if index is None:
        return name
    return f"{name}({','.join(map(_spelt, index if isinstance(index, tuple) else (index,)))})"


def _spelt(part: str | int) -> str:
    """Accents are dropped, letters of other scripts go by their code points, and the rest becomes underscores."""
    if isinstance(part, int):
        return str(part).replace("-", "minus")
    bare = (letter for letter in unicodedata.normalize("NFKD", part) if not unicodedata.combining(letter))
    coded = "".join(f"u{ord(letter):04x}" if letter.isalnum() and not letter.isascii() else letter for letter in bare)
    return re.sub(r"[^A-Za-z0-9.]", "_", coded)[:_LONGEST_ID]
