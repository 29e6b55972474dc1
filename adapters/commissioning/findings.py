"""What is wrong with a site's links and devices, as far as that shows without the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from ...agent.control.events import SwitchReport
from ...agent.control.settings import ControlSettings
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..points import field_devices
from .survey import Observed, Survey

Level = Literal["error", "warning"]
Kind = Literal["unreachable", "unreadable", "stale", "clock", "mis_scaled", "at_odds", "blocked", "unmapped"]

_CLOCK_TOLERANCE_S = 60.0


@dataclass(frozen=True)
class Finding:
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


def link_findings(survey: Survey, control: ControlSettings, poll_s: float) -> Iterator[Finding]:
    for link, problem in survey.dead_links.items():
        yield Finding("error", "unreachable", link, problem)
    for link, round_s in survey.round_s.items():
        if (period_s := max(round_s, poll_s)) > control.report_wait_s:
            text = f"its devices are read every {period_s:.1f} s; {_wait_advice(control)}"
            yield Finding("error" if period_s > control.stale_s else "warning", "stale", link, text)
    for topic in sorted(survey.stray_topics):
        yield Finding("warning", "unmapped", topic, "no device on MQTT has this topic; check the spelling of its id")


def device_findings(grid: Grid, survey: Survey, control: ControlSettings) -> Iterator[Finding]:
    controls = set(grid.controls())
    for device in field_devices(grid):
        commanded = grid.switches[device.id].remote if device.kind == "switch" else device in controls
        level: Level = "error" if commanded else "warning"
        seen = survey.devices.get(device)
        if seen is None:
            if commanded:
                yield Finding("warning", "unmapped", device, "it is on no link, so it will never be operated")
        elif device not in survey.cut_off:
            yield from _delivery(device, seen, level, survey.listened_s)
            if seen.report:
                yield from _timing(device, seen, control)
                yield from _readiness(grid, device, seen, commanded)


def _delivery(device: Device, seen: Observed, level: Level, listened_s: float) -> Iterator[Finding]:
    for failure in seen.failures:
        hint = "; addresses count from 0, without a leading 3 or 4" if "illegal address" in failure else ""
        yield Finding("error", "unreachable", device, failure + hint)
    for cause, detail in seen.dropped.items():
        if cause != "retained":
            yield Finding("error", "unreadable", device, f"what came from {seen.where} is dropped: {detail}")
    if seen.report is None and not seen.failures and set(seen.dropped) <= {"retained"}:
        text = f"nothing on {seen.where} in {listened_s:.0f} s"
        if seen.dropped:
            yield Finding(level, "stale", device, f"{text} but a retained message, which the agent does not trust")
        else:
            yield Finding(level, "unreachable", device, text)


def _timing(device: Device, seen: Observed, control: ControlSettings) -> Iterator[Finding]:
    if seen.silence_s > control.report_wait_s:
        level: Level = "error" if seen.silence_s > control.stale_s else "warning"
        yield Finding(level, "stale", device, f"silent for {seen.silence_s:.1f} s; {_wait_advice(control)}")
    report, previous = seen.report, seen.previous
    if report is None or report.ts is None:
        return
    if abs(report.ts / 1000 - report.at) < _CLOCK_TOLERANCE_S:
        yield Finding("warning", "clock", device, "its ts is in milliseconds, and should be in seconds")
    elif abs(ahead_s := report.ts - report.at) > _CLOCK_TOLERANCE_S:
        text = f"its clock is {abs(ahead_s):,.0f} s {'ahead' if ahead_s > 0 else 'behind'}"
        yield Finding("warning", "clock", device, f"{text}, so it will misjudge when a command expires")
    if previous and previous.ts == report.ts and report.at - previous.at > 1:
        yield Finding("warning", "stale", device, "its ts does not advance: a gateway may be repeating old data")


def _readiness(grid: Grid, device: Device, seen: Observed, commanded: bool) -> Iterator[Finding]:
    report = seen.report
    needed = ["open", "close"] if device.kind == "switch" else ["set"]
    if commanded and (missing := [action for action in needed if action not in seen.actions]):
        text = f"the network lets the agent command it, and its profile has no {' or '.join(missing)}"
        yield Finding("warning", "at_odds", device, text)
    states = {"tagged": "tagged", "local": "under local control", "lockout": "locked out"}
    if held := [words for point, words in states.items() if getattr(report, point, None)]:
        yield Finding("warning", "blocked", device, f"it is {' and '.join(held)}")
    if isinstance(report, SwitchReport):
        if report.fault:
            yield Finding("warning", "blocked", device, "its fault flag is set; with no fault, reset it or invert it")
        elif report.fault is None and commanded and grid.switches[device.id].fault_flag and not seen.failures:
            text = "it sends no fault flag, and the network says that it has one (see control.absent_flag_is_clear)"
            yield Finding("warning", "at_odds", device, text)


def _wait_advice(control: ControlSettings) -> str:
    return f"the agent waits {control.report_wait_s:g} s for flags, and {control.stale_s:g} s makes a device stale"
