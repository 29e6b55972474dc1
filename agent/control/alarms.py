"""Conditions that a person should know of, and the record of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .effects import Effect, Notice
from .outbox import Outbox

Priority = Literal["high", "medium", "low"]
PRIORITIES: dict[Priority, tuple[str, ...]] = {
    "high": ("priority_load", "interrupted", "no_way_back", "hold", "loop", "open_pole", "backfeed"),
    "medium": ("fault", "no_permit", "left_off", "shedding", "blown_fuse", "unexplained", "overload", "failed", "link"),
    "low": ("clock", "slow"),
}
"""The kinds of alarm, by how soon a person must act."""
MOST_ENDED = 1000
_MOMENTARY = frozenset({"no_way_back", "blown_fuse"})
"""Notices that a person must see, of something that the agent cannot go on watching."""


class Condition(NamedTuple):
    kind: str
    subject: str
    """With `kind`, what makes it the same alarm while its text changes."""
    text: str
    incident: str | None = None
    is_news: bool = True
    """False if the timeline says it already."""
    is_due: bool = True
    """False if it is too early to raise it. One that has been raised goes on standing."""
    members: frozenset[str] = frozenset()
    """The loads or devices concerned. An acknowledgement does not cover one that joins them later."""


@dataclass(slots=True)
class Alarm:
    id: str
    at: float
    kind: str
    text: str
    incident: str | None = None
    acknowledged_by: str | None = None
    acknowledged_at: float | None = None
    ended_at: float | None = None
    subject: str = ""
    members: frozenset[str] = frozenset()

    @property
    def priority(self) -> Priority:
        return next(priority for priority, kinds in PRIORITIES.items() if self.kind in kinds)


@dataclass(slots=True)
class AlarmsState:
    standing: dict[str, Alarm] = field(default_factory=dict)
    ended: list[Alarm] = field(default_factory=list)
    """The latest, in the order that they ended."""


class Alarms:
    def __init__(self, outbox: Outbox, state: AlarmsState) -> None:
        self._outbox, self.state = outbox, state

    @property
    def all(self) -> list[Alarm]:
        return [*self.state.standing.values(), *self.state.ended]

    def named(self, alarm_id: str | None) -> Alarm | None:
        return next((alarm for alarm in self.all if alarm.id == alarm_id), None)

    def show(self, conditions: Iterable[Condition], *, keep_before: float) -> None:
        """Raise those that are new, and end every other alarm that was raised at `keep_before` or later."""
        earlier = self.state.standing
        standing = {key: alarm for key, alarm in earlier.items() if alarm.at < keep_before}
        for condition in conditions:
            key = f"{condition.kind} {condition.subject}"
            alarm = standing.get(key) or earlier.get(key)
            if condition.is_due:
                is_covered = alarm and (alarm.acknowledged_by is None or condition.members <= alarm.members)
                alarm = alarm if alarm and is_covered else self._raise(condition)
                alarm.text, alarm.incident, alarm.members = condition.text, condition.incident, condition.members
            if alarm:
                standing[key] = alarm
        for alarm in (alarm for key, alarm in earlier.items() if standing.get(key) is not alarm):
            self._end(alarm)
        self.state.standing = standing

    def record(self, effects: Iterable[Effect]) -> None:
        """A momentary one ends as it is raised, and so waits only to be acknowledged."""
        for notice in effects:
            if isinstance(notice, Notice) and notice.kind in _MOMENTARY:
                alarm = self._raise(Condition(notice.kind, notice.text, notice.text, is_news=False))
                alarm.at, alarm.incident = self._outbox.now, notice.incident
                self._end(alarm)

    def _raise(self, condition: Condition) -> Alarm:
        """One that comes and goes stays one alarm until it is acknowledged, so that it cannot flood the list."""
        kind, subject, text = condition.kind, condition.subject, condition.text
        if condition.is_news:
            self._outbox.note(kind, text, "alarm", condition.incident)
        for index, alarm in enumerate(self.state.ended):
            if alarm.acknowledged_by is None and (alarm.kind, alarm.subject) == (kind, subject):
                alarm.ended_at = None
                return self.state.ended.pop(index)
        return Alarm(self._outbox.new_id(), self._outbox.now, kind, text, subject=subject)

    def _end(self, alarm: Alarm) -> None:
        alarm.ended_at = self._outbox.now
        self.state.ended = [*self.state.ended, alarm][-MOST_ENDED:]

    def acknowledge(self, alarm_id: str, operator: str) -> bool:
        """False if there is no such alarm."""
        alarm = self.named(alarm_id)
        if alarm and alarm.acknowledged_by is None:
            alarm.acknowledged_by, alarm.acknowledged_at = operator, self._outbox.now
        return alarm is not None
