from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from feedermend.agent.control.events import CommandResult, LinkChanged, SettingReport, SwitchReport, TimerExpired
from feedermend.agent.grid.state import Device, Setting
from feedermend.agent.runtime.inbox import Inbox, InboxLimits

S1, S2, TAP = Device("switch", "S1"), Device("switch", "S2"), Device("tap", "T")
YEAR_S = 3e7


class Bench:
    def __init__(self, **limits):
        self.dropped = Counter()
        self.inbox = Inbox([S1, S2, TAP], InboxLimits(**limits), lambda cause: self.dropped.update([cause]))

    def drain(self):
        return list(iter(self.inbox.take, None))

    def passes(self, at, ts, closed=True, **fields):
        self.inbox.put(SwitchReport(at, "S1", closed, ts, **fields))
        return bool(self.drain())


def test_a_duplicate_is_dropped_also_after_a_newer_report():
    bench = Bench()
    assert bench.passes(0, 100)
    assert not bench.passes(0.1, 100)
    assert bench.passes(1, 101, closed=False)
    assert not bench.passes(1.1, 100)
    assert bench.dropped == {"duplicate": 2}


@pytest.mark.parametrize("age_s", [0.01, 2, 3600, YEAR_S])
def test_an_old_position_never_follows_a_newer_one(age_s):
    bench = Bench()
    for second in range(60):
        assert bench.passes(second, 1e9 + second, closed=False)
        assert not bench.passes(second + 0.5, 1e9 + second - age_s, closed=True)
    assert bench.dropped == {"out_of_order": 60}


def test_a_burst_of_old_reports_is_not_taken_for_a_changed_clock():
    bench = Bench()
    assert bench.passes(0, 1000, closed=False)
    assert not any(bench.passes(1 + n / 100, 900 + n) for n in range(50))


def test_a_heartbeat_that_was_held_up_does_not_make_a_silent_device_look_fresh():
    bench = Bench()
    assert bench.passes(0, 1000)
    assert not bench.passes(60, 1001)
    assert bench.passes(60.1, 1002, closed=False)
    assert bench.dropped == {"late": 1}


def test_changes_within_one_tick_of_a_coarse_clock_all_pass():
    bench = Bench()
    assert bench.passes(0.1, 5)
    assert bench.passes(0.2, 5, closed=False, fault=True)
    assert bench.passes(0.3, 5, closed=False, fault=True, lockout=True)


@pytest.mark.parametrize("clock", [lambda at: at - YEAR_S, lambda at: at + YEAR_S, lambda at: 0, lambda at: at * 1000])
def test_a_clock_that_is_wrong_from_the_start_loses_nothing(clock):
    bench = Bench()
    assert all(bench.passes(at, clock(at), closed=at < 20) for at in range(0, 40, 2))


def test_one_time_from_the_far_future_loses_nothing():
    bench = Bench()
    assert all(bench.passes(at, at + (YEAR_S if at == 3 else 0)) for at in range(10))


@pytest.mark.parametrize("step_s", [-20, -3600, -YEAR_S, 3600])
def test_a_clock_that_is_set_is_followed_within_three_seconds(step_s):
    bench = Bench()
    heard = [at for at in range(40) if bench.passes(at, 1e9 + at + (step_s if at >= 10 else 0), closed=at < 10)]
    assert set(range(40)) - set(heard) <= {10, 11, 12}


@given(st.lists(st.sampled_from([0.0, 5.0, 1e9]) | st.floats(-1e10, 1e10), min_size=30, max_size=80))
def test_no_clock_makes_a_device_deaf_for_more_than_ten_seconds(times):
    bench = Bench()
    unheard = 0
    for at, ts in enumerate(times):
        unheard = 0 if bench.passes(at, ts) else unheard + 1
        assert unheard <= 10


def test_a_flood_leaves_every_trip_and_change_in_order():
    bench = Bench()
    changes = []
    for n in range(50_000):
        at = n / 10_000
        report = SwitchReport(at, "S1", closed=n < 30_000, ts=at, i_a=n)
        bench.inbox.put(report)
        bench.inbox.put(CommandResult(at, S2, f"unasked-{n}", ok=True))
        if n in (0, 30_000):
            changes.append(report)
        if n == 20_000:
            changes.append(SwitchReport(at, "S2", closed=False, ts=at, lockout=True))
            bench.inbox.put(changes[-1])
    left = bench.drain()
    assert [event for event in left if event in changes] == changes
    assert [event.at for event in left] == sorted(event.at for event in left)
    assert len(left) <= 4 + InboxLimits().waiting_changes
    assert len(left) + bench.dropped.total() == 100_001


def test_routine_reports_pass_at_the_stated_rate():
    bench = Bench(reports_per_s=10, burst=5)
    passed = sum(bench.passes(n / 1000, None, i_a=n) for n in range(10_000))
    assert passed == pytest.approx(1 + 5 + 100, abs=1)
    assert bench.dropped == {"flood": 10_000 - passed}


def test_a_chattering_device_keeps_its_first_changes_and_its_last():
    bench = Bench(waiting_changes=4)
    for n in range(1000):
        bench.inbox.put(SwitchReport(n, "S1", closed=n % 2 == 0))
    assert [event.at for event in bench.drain()] == [0, 1, 2, 999]
    assert bench.dropped == {"chatter": 996}


def test_other_events_keep_their_place_and_strangers_are_dropped():
    bench = Bench()
    events = [
        LinkChanged(0, "mqtt", up=True),
        SettingReport(1, TAP, Setting(position=2)),
        CommandResult(2, S1, "a", True),
    ]
    for event in [*events, events[-1], SwitchReport(3, "nobody", closed=True)]:
        bench.inbox.put(event)
    bench.inbox.put_own(TimerExpired(4, "wait"))
    assert bench.drain() == [*events, TimerExpired(4, "wait")]
    assert bench.dropped == {"duplicate": 1, "unknown_device": 1}
