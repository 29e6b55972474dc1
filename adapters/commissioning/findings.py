"""What is wrong with a site's links and devices, as far as that shows without the model."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from ...agent.control.events import InhibitReport, SwitchReport
from ...agent.control.settings import ControlSettings
from ...agent.control.timing import Timing, stated_timing
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..field.observed import Observed, SiteSurvey
from ..points import Dropped, field_devices
from .timings import timings_of

Level = Literal["error", "warning"]
Kind = Literal[
    "unreachable", "unreadable", "stale", "clock", "mis_scaled", "at_odds", "blocked", "unmapped", "polls", "adapted"
]

_MILLISECONDS_WITHIN_S = 60.0
_WORRYING_SHARE_OF_EXPIRY = 0.4
_NEEDS = {
    "timeout_s": "its answers are slow",
    "pause_s": "its devices need a pause between an answer and the next request",
    "connections": "it turns further connections away, or answers them only in turn",
    "read_gaps": "its devices refuse or ignore a read across addresses that they lack",
}


@dataclass(frozen=True)
class DoctorFinding:
    level: Level
    kind: Kind
    subject: Device | str
    """A device, a link or a topic."""
    text: str

    def __str__(self) -> str:
        subject = " ".join(self.subject) if isinstance(self.subject, Device) else self.subject
        return f"{subject}: {self.text}"

    def to_json(self) -> dict[str, object]:
        key, name = self.subject if isinstance(self.subject, Device) else ("link", self.subject)
        return {"level": self.level, "kind": self.kind, key: name, "text": self.text}


def link_findings(grid: Grid, survey: SiteSurvey, control: ControlSettings) -> Iterator[DoctorFinding]:
    for link, problem in survey.dead_links.items():
        yield DoctorFinding("error", "unreachable", link, problem)
    for link, endpoint in survey.endpoints.items():
        timings = timings_of(grid, control, endpoint.devices).values()
        if slow := [timing for timing in timings if endpoint.period_s > max(timing.answer_s, timing.report_s)]:
            strictest = min(slow, key=lambda timing: timing.silence_s)
            text = f"its devices are read every {endpoint.period_s:.1f} s; {_wait_advice(strictest)}"
            yield DoctorFinding("error" if endpoint.period_s > strictest.silence_s else "warning", "stale", link, text)
        for key, value in endpoint.needs.items():
            text = (
                f"{_NEEDS[key]}; the agent adapts by itself, and modbus.{key} = {json.dumps(value)} saves it the time"
            )
            yield DoctorFinding("warning", "adapted", link, text)
    for link, count in survey.junk.items():
        yield DoctorFinding(
            "warning", "unreadable", link, f"{count} frames or objects could not be read, and were dropped"
        )
    for link, sign in survey.polls_blocked.items():
        yield DoctorFinding("warning", "polls", link, f"{sign}; the access list may forbid polls to this login")
    if isinstance(inhibit := survey.inhibit, Dropped):
        yield DoctorFinding("error", "unreadable", "the inhibit input", f"its message is dropped: {inhibit}")
    elif isinstance(inhibit, InhibitReport) and inhibit.active:
        reason = f" ({inhibit.reason})" if inhibit.reason else ""
        yield DoctorFinding("warning", "blocked", "the inhibit input", f"it is active{reason}")
    for topic in sorted(survey.stray_topics):
        yield DoctorFinding(
            "warning", "unmapped", topic, "no device on MQTT has this topic; check the spelling of its id"
        )


def device_findings(grid: Grid, survey: SiteSurvey, control: ControlSettings) -> Iterator[DoctorFinding]:
    controls = set(grid.controls())
    for device in field_devices(grid):
        commanded = grid.switches[device.id].remote if device.kind == "switch" else device in controls
        level: Level = "error" if commanded else "warning"
        seen = survey.devices.get(device)
        if seen is None:
            if commanded:
                yield DoctorFinding("warning", "unmapped", device, "it is on no link, so it will never be operated")
        elif device not in survey.cut_off:
            timing = stated_timing(grid, control, device)
            yield from _delivery(device, seen, timing, level, survey.listened_s)
            if seen.report:
                yield from _silence(device, seen, timing)
                yield from _clock(device, seen, timing, level)
                yield from _readiness(grid, device, seen, control, commanded)


def _delivery(
    device: Device, seen: Observed, timing: Timing, level: Level, listened_s: float
) -> Iterator[DoctorFinding]:
    for failure in seen.failures:
        hint = "; addresses count from 0, without a leading 3 or 4" if failure.is_unknown_register else ""
        yield DoctorFinding("error", "unreachable", device, failure.text + hint)
    for gap in seen.gaps:
        yield DoctorFinding("error", "unreadable", device, f"at {seen.where}, {gap}")
    for cause, detail in seen.dropped.items():
        if cause != "retained":
            yield DoctorFinding("error", "unreadable", device, f"what came from {seen.where} is dropped: {detail}")
    if seen.report is None and not seen.failures and set(seen.dropped) <= {"retained"}:
        text = f"nothing on {seen.where} in {listened_s:.0f} s"
        if seen.answers_polls is None and timing.report_s > listened_s:
            text += f"; with a report_s of {timing.report_s:g} that is no fault, and only a poll could check it"
            yield DoctorFinding("warning", "polls", device, text)
        elif seen.dropped:
            yield DoctorFinding(
                level, "stale", device, f"{text} but a retained message, which the agent does not trust"
            )
        else:
            unpolled = ", and no answer to polls" if seen.answers_polls is False else ""
            yield DoctorFinding(level, "unreachable", device, text + unpolled)


def _silence(device: Device, seen: Observed, timing: Timing) -> Iterator[DoctorFinding]:
    if seen.silence_s > timing.silence_s:
        level: Level = "warning" if seen.answers_polls else "error"
        text = f"silent for {seen.silence_s:.1f} s unless polled; {_wait_advice(timing)}; state its report_s"
        yield DoctorFinding(level, "stale", device, text)
    elif not seen.answers_polls and seen.silence_s > timing.answer_s:
        text = f"silent for {seen.silence_s:.1f} s, and not seen to answer polls; {_wait_advice(timing)}"
        yield DoctorFinding("warning", "stale", device, text)
    if seen.round_trip_s and seen.round_trip_s > timing.answer_s:
        text = f"it takes {seen.round_trip_s:.1f} s to answer a poll; {_wait_advice(timing)}; state its latency_s"
        yield DoctorFinding("warning", "polls", device, text)


def _clock(device: Device, seen: Observed, timing: Timing, level: Level) -> Iterator[DoctorFinding]:
    report, previous, ahead_s = seen.report, seen.previous, seen.clock_offset_s
    if report is None or report.ts is None or ahead_s is None:
        return
    life = f"a command is valid for {timing.expiry_s:g} s"
    if abs(report.ts / 1000 - report.at) < _MILLISECONDS_WITHIN_S:
        yield DoctorFinding("warning", "clock", device, "its ts is in milliseconds, and should be in seconds")
    elif ahead_s > _WORRYING_SHARE_OF_EXPIRY * timing.expiry_s:
        always = ahead_s + min(seen.round_trips_s, default=0.0) / 2 >= timing.expiry_s
        outcome = "will refuse every command" if always else "may refuse commands"
        text = f"its clock is {ahead_s:,.1f} s ahead and {life}, so it {outcome} as expired"
        yield DoctorFinding(level if always else "warning", "clock", device, text)
    elif -ahead_s > timing.expiry_s + timing.latency_s:
        text = f"its clock is {-ahead_s:,.1f} s behind and {life}, so it may carry out commands that have expired"
        yield DoctorFinding("warning", "clock", device, text)
    if previous and previous.ts == report.ts and report.at - previous.at > 1:
        yield DoctorFinding("warning", "stale", device, "its ts does not advance: a gateway may be repeating old data")


def _readiness(
    grid: Grid, device: Device, seen: Observed, control: ControlSettings, commanded: bool
) -> Iterator[DoctorFinding]:
    report = seen.report
    needed = ["open", "close"] if device.kind == "switch" else ["set"]
    if commanded and (missing := [action for action in needed if action not in seen.actions]):
        text = f"the network lets the agent command it, and its profile has no {' or '.join(missing)}"
        yield DoctorFinding("warning", "at_odds", device, text)
    states = {"tagged": "tagged", "local": "under local control", "lockout": "locked out"}
    if held := [words for point, words in states.items() if getattr(report, point, None)]:
        yield DoctorFinding("warning", "blocked", device, f"it is {' and '.join(held)}")
    if isinstance(report, SwitchReport):
        if report.fault:
            yield DoctorFinding(
                "warning", "blocked", device, "its fault flag is set; with no fault, reset it or invert it"
            )
        elif report.fault is None and seen.has_trip_target:
            text = "it has only trip targets, which say nothing of a fault that another device clears"
            if control.absent_flag_is_clear:
                text += "; control.absent_flag_is_clear takes that for clear, so the agent could close onto a fault"
                yield DoctorFinding("error", "at_odds", device, text)
            else:
                yield DoctorFinding("warning", "at_odds", device, f"{text}, so the suspect area may be wider")
        elif report.fault is None and commanded and grid.switches[device.id].fault_flag and not seen.failures:
            text = "it sends no fault flag, and the network says that it has one (see control.absent_flag_is_clear)"
            yield DoctorFinding("warning", "at_odds", device, text)


def _wait_advice(timing: Timing) -> str:
    return f"the agent waits {timing.answer_s:.3g} s for an answer, and {timing.silence_s:.4g} s makes a device stale"
