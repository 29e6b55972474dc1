"""From the route model's binaries to switch positions."""

from collections.abc import Iterable

import numpy as np

from ....grid.flow.sweep import Reals
from .model import RouteModel
from .region import RegionPart

_WORTH_SUPPLYING = 0.3  # a repair can leave more load off, but seldom finds room for more
_STATION_STAKE = 10.0


class States:
    """The binaries are the routes, then the parts that may be left off, then the couplers."""

    def __init__(self, model: RouteModel) -> None:
        self._tree, self._region, self._problem = model.tree, model.region, model.problem
        tree, region, m = self._tree, self._region, model.pyomo
        self.binaries = [*m.stops.values(), *m.energised.values(), *m.coupled.values()]
        self._optional = [region.parts[place] for place in m.energised]
        self._model = model
        self._optional_place = {part: place for place, part in enumerate(self._optional, len(tree.routes))}
        self._couplers: list[int] = list(m.coupled)
        self.most_changes = sum(map(self._problem.cost, [*region.free.values(), *region.isolating]))
        self.most_changes += sum(map(self._problem.cost, self._problem.changed(self._problem.base)))
        self._arrives_at: list[list[RegionPart]] = [[] for _ in tree.routes]
        for row in tree.arrivals.tolist():
            self._arrives_at[tree.route[row]].append(region.part_of[tree.node[row]])
        self._kw = np.bincount(tree.route, np.abs(tree.least) * 1000, len(tree.routes))
        arrives = np.array(list(map(bool, self._arrives_at)), dtype=bool)
        self._station_kw = _STATION_STAKE * 1000 * float(np.abs(tree.conditions.surely).sum())
        self._arrives = arrives
        weights = np.array([part.weight for part in self._optional])
        self._weights = weights
        self.matters = np.concatenate(((self._kw > 0) | arrives, weights > 0, np.ones(len(self._couplers))))
        """The others, such as at which end a line is open, are only rounded unless that fails."""

    def bounds(self, fixed: Iterable[tuple[int, int]]) -> tuple[Reals, Reals]:
        """On the model's own binaries, to give these values. A route is chosen by barring its rivals."""
        model, routes, ends = self._model, self._tree.routes, self._tree.runs.end
        low, high = np.zeros(len(self.binaries)), np.ones(len(self.binaries))
        for place, value in fixed:
            part = routes[place].part if place < len(routes) else None
            if part is None:
                low[place] = high[place] = value
                continue
            ruled_out = [other for other in model.into[model.places[part]] if other != place] if value else [place]
            for barred in ruled_out:
                high[barred : ends[barred]] = 0
            if value and not part.owed:
                low[self._optional_place[part]] = 1
        return low, high

    def stakes(self, values: Reals) -> Reals:
        """For each binary, roughly the kW that hang on it."""
        chosen = values[: len(self._kw)]
        hanging = self._tree.route_forest.below(self._kw * chosen) / chosen.clip(1e-6)
        by_route = np.where(self._arrives, self._station_kw, hanging)
        return np.concatenate((by_route, self._weights, np.full(len(self._couplers), self._station_kw)))

    def opened(self, values: Reals) -> frozenset[str]:
        """Where the binaries are not whole, each part takes the likeliest route that continues one taken."""
        tree, region, problem = self._tree, self._region, self._problem
        chosen, rest = values[: len(tree.routes)].round(6), values[len(tree.routes) :]
        unwanted = {part for part, value in zip(self._optional, rest, strict=False) if value < _WORTH_SUPPLYING}
        closed = {link for link, value in zip(self._couplers, rest[len(self._optional) :], strict=True) if value > 0.5}
        live = {region.part_of[node] for link in closed for node in region.wires.links[link].ends}
        taken: set[int] = {-1}
        for index in np.argsort(-chosen, kind="stable").tolist():
            route, arrives = tree.routes[index], self._arrives_at[index]
            if route.parent not in taken or region.part_of.get(route.root) in unwanted:
                continue
            if route.part is None or (arrives and route.part not in live):
                wanted = chosen[index] > 0.5
            else:
                wanted = route.part not in live and route.part not in unwanted and (chosen[index] or route.part.owed)
            if wanted:
                taken.add(index)
                closed.add(route.link)
                live.update(filter(None, (route.part, *arrives)))

        def is_live(node: int) -> bool:
            part = region.part_of.get(node)
            return part is None or part in live

        opened = set(problem.base)
        for link, name in region.free.items():
            if link in closed:
                opened.discard(name)
            elif not region.is_spare(link) and any(map(is_live, region.wires.links[link].ends)):
                opened.add(name)
        return frozenset(opened.union(name for name, node in region.isolating.items() if is_live(node)))
