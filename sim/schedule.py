"""Virtual time: what is due, and when."""

import heapq
import math
from collections.abc import Callable
from itertools import count


class Schedule:
    def __init__(self, now: float) -> None:
        self.now = now
        self.unsettled = 0
        """How many entries are waiting, routine ones aside."""
        self._entries: list[tuple[float, int, bool, Callable[[], None]]] = []
        self._order = count()

    def after(self, delay_s: float, action: Callable[[], None], *, routine: bool = False) -> None:
        self.unsettled += not routine
        heapq.heappush(self._entries, (self.now + max(delay_s, 0.0), next(self._order), routine, action))

    @property
    def next_due(self) -> float:
        return self._entries[0][0] if self._entries else math.inf

    def run_until(self, until: float) -> None:
        entries = self._entries
        while entries and entries[0][0] <= until:
            self.now, _, routine, action = heapq.heappop(entries)
            self.unsettled -= not routine
            action()
        self.now = max(self.now, until)
