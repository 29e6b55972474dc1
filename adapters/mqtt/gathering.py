"""When a device that has a topic for each point has said enough for a report."""

import math
from collections.abc import Collection
from typing import NamedTuple

_TOGETHER_S = 0.25
_OLD_S = 10.0
_TRAILING_S = 1.0  # for the measurements that follow the status in one round


class Gathered(NamedTuple):
    messages: dict[str, object]
    """By topic."""
    since: float
    """When the oldest of them came; for a change, when that did."""
    old: frozenset[str] = frozenset()
    """With a change, the topics that have long been silent."""


class Gathering:
    """A report is only as fresh as its oldest point, so a current that keeps changing cannot vouch for a flag."""

    def __init__(self, status_topics: Collection[str]) -> None:
        self._status_topics = status_topics
        self._last: dict[str, tuple[object, float]] = {}
        self._round_at = self._told_at = -math.inf

    def forget(self, topic: str | None = None) -> None:
        """With None, all of them."""
        self._last = {name: last for name, last in self._last.items() if topic not in (name, None)}

    def take(self, topic: str, message: object, at: float, *, changed: bool) -> Gathered | None:
        """`changed` says that it brings a new position or flag."""
        self._last[topic] = message, at
        if not all(name in self._last for name in self._status_topics):
            return None
        oldest = min(self._last[name][1] for name in self._status_topics)
        # Part of the way through a round, the oldest is still from the round before.
        is_new_round = at - oldest < oldest - self._round_at
        trails = topic not in self._status_topics and at - oldest < _TRAILING_S
        if changed:
            self._told_at = at
        elif (is_new_round or trails) and oldest > self._told_at - _TOGETHER_S:
            self._round_at, self._told_at = oldest, max(oldest, self._told_at)
        else:
            return None
        # With a change, the measurements in hand are from before it.
        from_at = math.inf if changed else oldest - _TOGETHER_S
        kept = {
            name: said for name, (said, heard) in self._last.items() if name in self._status_topics or heard >= from_at
        }
        old = frozenset(name for name, (_, heard) in self._last.items() if changed and at - heard > _OLD_S)
        return Gathered(kept, self._told_at, old)
