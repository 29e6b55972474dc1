"""Named Pyomo sets, variables and constraints. Pyomo indexes them by ids, and our code by the objects themselves."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from pyomo.core import Binary, Constraint, Reals, Set, Var

from .loading import Term

Key = str | int | tuple[str | int, ...]
Relation = Any
"""A Pyomo relation, or a plain truth value where both sides are numbers."""
Bounds = tuple[float | None, float | None]
Member = TypeVar("Member", bound=Hashable)


@dataclass(frozen=True)
class Members(Generic[Member]):
    """A Pyomo set, with what each of its keys stands for."""

    pyomo: Any
    keys: dict[Member, Key]

    def __iter__(self) -> Iterator[Member]:
        return iter(self.keys)


class Components:
    """Adds to one Pyomo block. What would be empty is left out, so a model shows only what its network has."""

    def __init__(self, block: Any) -> None:
        self.pyomo = block

    def members(self, name: str, members: Iterable[Member], key: Callable[[Member], Key]) -> Members[Member]:
        keys = {member: key(member) for member in members}
        if not keys:
            return Members(None, keys)
        return Members(self._add(name, Set(initialize=list(keys.values()), dimen=None)), keys)

    def amounts(
        self, name: str, over: Members[Member], bounds: Bounds | Callable[[Member], Bounds] = (0.0, None)
    ) -> dict[Member, Term]:
        variables = self._variables(name, over, Reals)
        for member, variable in variables.items():
            variable.bounds = bounds(member) if callable(bounds) else bounds
        return variables

    def choices(self, name: str, over: Members[Member]) -> dict[Member, Term]:
        return self._variables(name, over, Binary)

    def constrain(self, over: Members[Member], *rules: Callable[[Self, Member], Relation]) -> None:
        """One constraint for each rule, with its name and docstring."""
        for rule in rules:
            self._constraint(rule, over, (rule(self, member) for member in over))

    def constrain_once(self, rule: Callable[[Self], Relation]) -> None:
        self._add(rule.__name__, Constraint(expr=rule(self), doc=rule.__doc__))

    def _constraint(self, rule: Callable[..., object], over: Members[Member], relations: Iterable[Relation]) -> Any:
        if not over.keys:
            return None
        constraint = self._add(rule.__name__, Constraint(over.pyomo, doc=rule.__doc__))
        for key, relation in zip(over.keys.values(), relations, strict=True):
            if relation is not True:
                constraint[key] = Constraint.Infeasible if relation is False else relation
        return constraint

    def _variables(self, name: str, over: Members[Member], domain: Any) -> dict[Member, Term]:
        if not over.keys:
            return {}
        return dict(zip(over.keys, self._add(name, Var(over.pyomo, domain=domain)).values(), strict=True))

    def _add(self, name: str, component: Any) -> Any:
        self.pyomo.add_component(name, component)
        return component


def joined(*keys: Key) -> Key:
    """One flat key, since Pyomo takes no nested ones."""
    return tuple(part for key in keys for part in (key if isinstance(key, tuple) else (key,)))
