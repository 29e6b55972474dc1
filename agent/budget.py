"""How long a search may go on."""

import math
import time


class Budget:
    """Ends by the clock, or after `effort` units of work, which is repeatable."""

    def __init__(self, seconds: float, effort: float | None = None, *, within: "Budget | None" = None) -> None:
        self._within = within
        self._deadline = time.perf_counter() + seconds if effort is None else math.inf
        self._effort = math.inf if effort is None else effort

    @property
    def timed(self) -> bool:
        return self._deadline < math.inf

    @property
    def seconds(self) -> float:
        """What is left."""
        return max(self._deadline - time.perf_counter(), 0.0)

    def spend(self, work: float = 1) -> bool:
        """False once it has run out."""
        self._effort -= work
        if self._within is not None:
            self._within.spend(work)
        return self._effort >= 0 and time.perf_counter() < self._deadline

    @property
    def left(self) -> bool:
        return self.spend(0)

    def share(self, share: float) -> "Budget":
        """A part of what is left. Work spent there is spent here."""
        return self._part(self.seconds * share, self._effort * share)

    def capped(self, effort: float) -> "Budget":
        """What is left, but no more work than this."""
        return self._part(self.seconds, min(self._effort, effort))

    def _part(self, seconds: float, effort: float) -> "Budget":
        part = Budget(seconds, within=self)
        part._effort = effort
        return part
