"""Which devices the agent is in touch with, and the polls that keep it so."""

from collections.abc import Iterable, Iterator

from ...grid.model import Grid
from ...grid.state import Device
from ..effects import Poll
from ..events import LinkChanged
from ..outbox import NEVER, Outbox, Wait, listed, switch
from ..settings import ControlSettings
from .devices import Telemetry

_SOONEST_AGAIN_S = 1.0
_LATEST_AGAIN_S = 60.0
_SHORTEST_WATCH_S = 10.0
_WATCHES_IN_A_PERMIT = 10
_ROUNDING_S = 1e-6


class Polling:
    """It shares telemetry's records, and writes the part of them that is about being in touch."""

    def __init__(self, grid: Grid, settings: ControlSettings, outbox: Outbox, telemetry: Telemetry) -> None:
        self._grid, self._settings, self._outbox, self._telemetry = grid, settings, outbox, telemetry
        self._state = telemetry.state
        self.watch_s = max(_SHORTEST_WATCH_S, settings.restore_within_s / _WATCHES_IN_A_PERMIT)
        """How often protection that reports by exception is polled, in case the report of a trip is lost."""

    @property
    def is_blind(self) -> bool:
        return self._outbox.now >= self._state.heard_until

    def is_expected(self, device: Device) -> bool:
        """Whether its word is worth waiting for."""
        return self._telemetry.is_in_touch(device) or device in self._state.roll_call

    def on_start(self) -> None:
        self._state.links.clear()
        self._cut_off(self._telemetry.records)

    def on_link(self, event: LinkChanged) -> None:
        state = self._state
        if state.links.get(event.link) != event.up:
            text = f"{event.link} is {'up' if event.up else 'down'}"
            self._outbox.note("link", text, "info" if event.up else "warning")
        state.links[event.link] = event.up
        devices = [device for device in event.devices if device in self._telemetry.records]
        if event.up:
            self._call_roll(devices)
        else:
            self._cut_off(devices)

    def on_link_alarm(self, device: Device, text: str, *, active: bool) -> None:
        subject = " ".join(device)
        if active:
            self._state.link_alarms[subject] = f"{device.id}: {text}"
        else:
            self._state.link_alarms.pop(subject, None)

    def on_report(self, device: Device) -> bool:
        """Whether it was the last of some that were awaited."""
        state, now, telemetry = self._state, self._outbox.now, self._telemetry
        record, timing = telemetry.records[device], telemetry.timing(device)
        if now - record.sampled_at >= timing.recent_s:
            return False
        if device.kind == "switch":
            if self.is_blind:
                self._call_roll(other for other in telemetry.records if other != device)
            elif now - state.heard_at > timing.answer_s:
                # Nobody was heard for a while, so polls of that time may have been lost with the link.
                asked = ((other, telemetry.records[other].unanswered_since) for other in state.out_of_touch)
                self._call_roll([other for other, at in asked if at is not None and at >= state.heard_at])
            state.heard_at, state.heard_until = now, max(state.heard_until, record.sampled_at + timing.silence_s)
        state.out_of_touch.discard(device)
        state.roll_call.discard(device)
        completed = False
        for group in state.awaited:
            if device in group:
                group.discard(device)
                completed |= not group
        return completed

    def roll_call(self, switches: Iterable[str] | None = None) -> Wait | None:
        """For those of these switches that have yet to report after a start or a lost link, by default for all."""
        state = self._state
        due = state.roll_call if switches is None else state.roll_call.intersection(map(switch, switches))
        if not due:
            return None
        words = {device: self._telemetry.records[device].called_at - self._latency_s(device) for device in due}
        return Wait("waiting for the switches to report", min(map(self._roll_call_ends, due)), words)

    def link_in_doubt(self, devices: Iterable[Device]) -> float | None:
        """Silence counts against a device only if others were heard meanwhile. If none was, the time to hear from."""
        records, timing = self._telemetry.records, self._telemetry.timing
        asked = ((device, records[device].unanswered_since) for device in devices)
        times = (at + timing(d).answer_s / 2 for d, at in asked if at is not None and not self.is_expected(d))
        return heard_by if (heard_by := max(times, default=NEVER)) > self._state.heard_at else None

    def review(self) -> None:
        """Give up on those whose time to answer has passed."""
        state, now = self._state, self._outbox.now
        state.roll_call -= {device for device in state.roll_call if now >= self._roll_call_ends(device)}
        for device in (device for group in state.awaited for device in group):
            if now >= self._given_up_at(device):
                state.out_of_touch.add(device)

    def forget_awaited(self) -> None:
        """Every part is about to say again what it waits for."""
        self._state.awaited = []

    def ask(self, waits: Iterable[Wait]) -> Iterator[float]:
        """Poll for the words that are waited for. Yields the times at which to look again."""
        state, now, records = self._state, self._outbox.now, self._telemetry.records
        due = set()
        for wait in waits:
            unheard = {d for d, since in wait.words.items() if records[d].cut_off or records[d].sampled_at < since}
            if unheard and unheard not in state.awaited:
                state.awaited.append(unheard)
            for device in unheard - ((unheard & state.out_of_touch) - state.roll_call):
                if (at := self._next_poll_at(device, wait.words[device])) <= now:
                    due.add(device)
                else:
                    yield at
        self._poll(due)
        for device in {device for group in state.awaited for device in group} - state.out_of_touch:
            if records[device].unanswered_since is not None:
                yield max(self._given_up_at(device), now)
        yield from (now + self._telemetry.timing(device).answer_s / 2 for device in due)

    def keep_in_touch(self) -> None:
        """At each tick: note who has fallen silent, and poll those who are about to."""
        state, now, telemetry = self._state, self._outbox.now, self._telemetry
        due = set()
        # A set that once held every device stays as slow to go through.
        state.out_of_touch, state.roll_call = set(state.out_of_touch), set(state.roll_call)
        surely_recent = now - self._settings.stale_s / 2
        older = [item for item in telemetry.records.items() if item[1].sampled_at <= surely_recent or item[1].cut_off]
        for device, record in older:
            timing, age_s = telemetry.timing(device), now - record.sampled_at
            if (age_s < timing.recent_s / 2 and not record.cut_off) or not telemetry.reports(device):
                continue
            watched = timing.is_seldom and device.kind == "switch" and self._has_relay(device)
            if age_s >= timing.silence_s or (watched and now >= self._given_up_at(device)):
                state.out_of_touch.add(device)
            longest_s = timing.silence_s - min(timing.answer_s, timing.silence_s / 2)
            if record.cut_off or age_s >= (min(longest_s, self.watch_s + timing.latency_s) if watched else longest_s):
                unanswered_s = now - (now if record.unanswered_since is None else record.unanswered_since)
                if now >= record.polled_at + min(max(timing.answer_s / 2, unanswered_s / 2), _LATEST_AGAIN_S):
                    due.add(device)
        self._poll(due | self._in_dispute(), routine=True)
        self._announce()

    def _in_dispute(self) -> set[Device]:
        """Only further reports tell a move by a clock just set back from an old report of one."""
        now, due = self._outbox.now, set()
        for name, since in self._state.disputed.items():
            timing, polled_at = self._telemetry.timing(switch(name)), self._telemetry.switches[name].polled_at
            if now < since + 2 * timing.recent_s and now >= polled_at + timing.answer_s / 2:
                due.add(switch(name))
        return due

    def _has_relay(self, device: Device) -> bool:
        return self._grid.switches[device.id].has_relay

    def _given_up_at(self, device: Device) -> float:
        since = self._telemetry.records[device].unanswered_since
        return float("inf") if since is None else since + self._telemetry.timing(device).answer_s

    def _roll_call_ends(self, device: Device) -> float:
        return self._telemetry.records[device].called_at + self._telemetry.timing(device).answer_s

    def _latency_s(self, device: Device) -> float:
        return self._telemetry.timing(device).latency_s

    def _next_poll_at(self, device: Device, since: float) -> float:
        record, timing = self._telemetry.records[device], self._telemetry.timing(device)
        if record.polled_at < since:
            return since
        if record.unanswered_since is not None:
            return record.polled_at + timing.answer_s / 2  # the poll or its answer may have been lost
        # `since` may be worked out from now, and the sum must not then stay a rounding error ahead for ever.
        return max(since + timing.latency_s - _ROUNDING_S, record.polled_at + _SOONEST_AGAIN_S)

    def _poll(self, devices: Iterable[Device], *, routine: bool = False) -> None:
        now, due = self._outbox.now, sorted(devices)
        for record in map(self._telemetry.record_to_change, due):
            record.polled_at = now
            if record.unanswered_since is None:
                record.unanswered_since = now
        if due:
            self._outbox.put(Poll(self._outbox.new_id(), tuple(due), routine))

    def _call_roll(self, devices: Iterable[Device]) -> None:
        telemetry, now = self._telemetry, self._outbox.now
        unheard = [device for device in devices if telemetry.reports(device) and not telemetry.is_in_touch(device)]
        self._state.roll_call.update(unheard)
        for record in map(telemetry.record_to_change, unheard):
            record.called_at = now
        self._poll(device for device in unheard if telemetry.records[device].polled_at < now - _SOONEST_AGAIN_S)

    def _cut_off(self, devices: Iterable[Device]) -> None:
        state, telemetry = self._state, self._telemetry
        for device in devices:
            record = telemetry.record_to_change(device)
            record.cut_off, record.polled_at, record.unanswered_since = True, NEVER, None
            state.roll_call.discard(device)
            if telemetry.reports(device):
                state.out_of_touch.add(device)
        heard = ((name, record) for name, record in telemetry.switches.items() if not record.cut_off)
        state.heard_until = max((r.sampled_at + telemetry.timing(switch(n)).silence_s for n, r in heard), default=NEVER)

    def _announce(self) -> None:
        state = self._state
        if state.roll_call or self.is_blind:
            return
        silent = {device.id for device in state.out_of_touch if device.kind == "switch"}
        if gone := sorted(silent - state.announced):
            self._outbox.note("stale", f"not reporting: {listed(gone)}", "warning")
        if back := sorted(state.announced - silent):
            self._outbox.note("fresh", f"reporting again: {listed(back)}")
        state.announced = silent
