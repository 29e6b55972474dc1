"""The one kind of error that users are meant to see."""

from collections.abc import Iterable
from dataclasses import dataclass

_MOST_PROBLEMS_SHOWN = 200


@dataclass(frozen=True)
class Problem:
    """One thing wrong with an input: `place` is such as "line '1-2', r_ohm" or "row 7"."""

    place: str
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause


class InputError(ValueError):
    """Bad input. The command line prints it and exits 2."""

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
