"""The one kind of error that users are meant to see."""

from collections.abc import Iterable
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Self

_MOST_PROBLEMS_SHOWN = 200


@dataclass(frozen=True)
class Problem:
    """One thing wrong with an input: `place` is such as "line '1-2', r_ohm" or "row 7".

    `place` and `cause` are for people. A program reads the other attributes, each of which is None where none applies.
    """

    place: str
    cause: str
    component: str | None = attribute(default=None, compare=False)
    """The kind of element of a network, such as "line"."""
    id: str | None = attribute(default=None, compare=False)
    """That element's id, or a source's bus."""
    field: str | None = attribute(default=None, compare=False)
    """The key, with dots between its levels."""
    code: str | None = attribute(default=None, compare=False)
    """The kind of problem, such as "missing", "extra_forbidden" or "live_loop"."""

    @classmethod
    def of(cls, component: str, element: str, field: str | None, cause: str, code: str | None = None) -> Self:
        place = f"{component} {element[:200]!r}"
        return cls(f"{place}, {field}" if field else place, cause, component, element, field, code)

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause


class InputError(ValueError):
    """Bad input: `origin` names it, and `problems` holds each `Problem`. The command line prints it and exits 2."""

    def __init__(self, origin: str, problems: str | Iterable[Problem]) -> None:
        self.origin = origin
        self.problems = (Problem("", problems),) if isinstance(problems, str) else tuple(problems)
        super().__init__(origin, self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return f"{self.origin}: {self.problems[0]}"
        lines = [f"  {problem}" for problem in self.problems[:_MOST_PROBLEMS_SHOWN]]
        if len(self.problems) > len(lines):
            lines.append(f"  and {len(self.problems) - len(lines)} more")
        return "\n".join([f"{self.origin}: {len(self.problems)} problems", *lines])
