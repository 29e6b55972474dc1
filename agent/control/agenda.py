"""What the machine has still to think about, so that no event takes long however many incidents are open.

News puts every incident on the agenda, its own first. The machine works through the agenda until it has decided on a
command or has done enough for one event, and then wakes itself at once for the rest. An incident that waits its turn
commands nothing, so it cannot act on old news. In a storm, news goes at once only to its own incident, and the others
are gone through four times a second.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from .effects import SetTimer
from .outbox import NEVER, Outbox

WAKE = "wake"
OVERVIEW = "(overview)"
"""Resets, alarms and the status. They follow the incidents."""
_BETWEEN_ROUNDS_S = 0.25


@dataclass(slots=True)
class AgendaState:
    due: list[str] = field(default_factory=list)
    """Incidents by id, and `OVERVIEW`."""
    next_at: float | None = None
    """The end of the earliest wait."""
    timer_at: float | None = None
    round_at: float = NEVER
    """When every incident was last put on it."""
    is_round_put_off: bool = False


class Agenda:
    def __init__(self, outbox: Outbox, state: AgendaState) -> None:
        self._outbox, self.state = outbox, state

    @property
    def has_a_wait_ended(self) -> bool:
        return self.state.next_at is not None and self._outbox.now >= self.state.next_at

    def take_news(self, own: Iterable[str], others: Iterable[str], *, in_a_storm: bool) -> bool:
        """Whether a round begins. What was due stays ahead of the `others`, so a stream of news starves nothing."""
        state, now = self.state, self._outbox.now
        state.is_round_put_off = in_a_storm and now < state.round_at + _BETWEEN_ROUNDS_S
        if state.is_round_put_off:
            state.due, state.next_at = list(dict.fromkeys([*own, *state.due])), state.round_at + _BETWEEN_ROUNDS_S
        else:
            state.due, state.next_at = list(dict.fromkeys([*own, *state.due, *others, OVERVIEW])), None
            state.round_at = now
        return not state.is_round_put_off

    def add(self, item: str) -> None:
        if item not in self.state.due:
            self.state.due.append(item)

    def take(self) -> str:
        item = self.state.due.pop(0)
        if item != OVERVIEW and not self.state.is_round_put_off:
            self.add(OVERVIEW)
        return item

    def on_timer(self) -> None:
        self.state.timer_at = None

    def wake_by(self, times: Iterable[float]) -> None:
        """Or sooner, for an earlier wait or for what is still due."""
        state = self.state
        state.next_at = min([*times, *([] if state.next_at is None else [state.next_at])], default=None)
        at = min(self._outbox.now, state.timer_at or self._outbox.now) if state.due else state.next_at
        if at is not None and at != state.timer_at:
            state.timer_at = at
            self._outbox.put(SetTimer(WAKE, at))
