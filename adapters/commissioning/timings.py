"""From what was measured to the timings that the network file or the configuration should state."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from ...agent.control.settings import ControlSettings
from ...agent.control.timing import Timing, stated_timing
from ...agent.grid.model import Grid
from ...agent.grid.state import Device
from ..field.observed import Observed, SiteSurvey

NOT_MEASURED = (
    "operate_s and flag_delay_s cannot be measured without operating a device or faulting the line: take them from "
    "the makers' data. The running agent raises an alarm when a device proves slower than stated."
)
ASSUMED_REPORT_S = 3600.0
"""For a device that reports by exception: the longest of the usual periods between full reports."""

_PERIOD_MARGIN = 1.1
_ALIKE = 2.0
_WORTH_STATING_S = 1.0


@dataclass
class Suggestions:
    """Only what would lengthen one of the agent's waits, or spare a Modbus endpoint its learning."""

    switches: dict[str, dict[str, float]] = field(default_factory=dict)
    control: dict[str, float] = field(default_factory=dict)
    modbus: dict[str, float | bool] = field(default_factory=dict)

    def lines(self) -> Iterator[str]:
        if self.switches:
            yield "In the network file, add to these switches:"
            for name, fields in self.switches.items():
                yield "  " + json.dumps({"id": name, **fields}, ensure_ascii=False)[1:-1]
        for table, keys in (("control", self.control), ("modbus", self.modbus)):
            if keys:
                yield f"In the configuration, under [{table}]:"
                yield from (f"  {key} = {json.dumps(value)}" for key, value in keys.items())


def timings_of(grid: Grid, control: ControlSettings, devices: Iterable[Device]) -> dict[Device, Timing]:
    return {device: stated_timing(grid, control, device) for device in devices}


def fitting_timing(seen: Observed, stated: Timing) -> dict[str, float]:
    """The fields that cover what was measured."""
    fitting = {}
    if seen.round_trip_s is not None:  # whole, since either way may take most of it
        fitting["latency_s"] = _rounded_up(seen.round_trip_s)
    if seen.period_s is not None:
        fitting["report_s"] = _rounded_up(_PERIOD_MARGIN * seen.period_s)
    elif seen.by_exception:
        fitting["report_s"] = stated.report_s if stated.report_s > seen.silence_s else ASSUMED_REPORT_S
    return fitting


def measured_json(device: Device, seen: Observed, stated: Timing) -> dict[str, object]:
    times = {"round_trip_s": seen.round_trip_s, "period_s": seen.period_s, "clock_offset_s": seen.clock_offset_s}
    return {
        device.kind: device.id,
        "answers_polls": seen.answers_polls,
        "by_exception": seen.by_exception,
        **{name: None if value is None else round(value, 3) for name, value in times.items()},
        **dict.fromkeys(("latency_s", "report_s")),
        **fitting_timing(seen, stated),
    }


def measured_text(seen: Observed) -> str:
    polls = {None: "not known to answer polls", False: "no answer to polls seen"}.get(seen.answers_polls)
    period = "reports by exception" if seen.by_exception else "period not known"
    parts = [
        polls or f"answers a poll in {seen.round_trip_s:.2f} s",
        period if seen.period_s is None else f"reports every {seen.period_s:.1f} s",
        "" if seen.clock_offset_s is None else f"clock {seen.clock_offset_s:+,.1f} s",
    ]
    return ", ".join(filter(None, parts))


def suggest(grid: Grid, control: ControlSettings, survey: SiteSurvey) -> Suggestions:
    heard = {device: seen for device, seen in survey.devices.items() if seen.report}
    stated = timings_of(grid, control, heard)
    wanted = {device: _changes(seen, stated[device]) for device, seen in heard.items()}
    suggestions = Suggestions(modbus=_most_cautious(endpoint.needs for endpoint in survey.endpoints.values()))
    for key in ("latency_s", "report_s"):
        values = {device: changes[key] for device, changes in wanted.items() if key in changes}
        alike = len(values) == len(heard) and _ALIKE * min(values.values(), default=0) >= max(
            values.values(), default=0
        )
        for device, value in values.items():
            # Only a switch can state its own, and its own overrides the default.
            if device.kind == "switch" and not (alike and getattr(grid.switches[device.id], key) is None):
                suggestions.switches.setdefault(device.id, {})[key] = value
            else:
                suggestions.control[key] = max(value, suggestions.control.get(key, 0.0))
    return suggestions


def _changes(seen: Observed, stated: Timing) -> dict[str, float]:
    fitting = fitting_timing(seen, stated)
    # Against the measurement itself, so that a suggestion that has been taken up is not made again over jitter.
    measured = {"latency_s": (seen.round_trip_s or 0.0) / 2, "report_s": seen.period_s or fitting.get("report_s", 0.0)}
    changes = {key: value for key, value in fitting.items() if measured[key] > getattr(stated, key)}
    latency_s, report_s = changes.get("latency_s", stated.latency_s), changes.get("report_s", stated.report_s)
    whole = replace(stated, latency_s=latency_s, report_s=report_s)
    without = {"latency_s": replace(stated, report_s=report_s), "report_s": replace(stated, latency_s=latency_s)}
    return {key: value for key, value in changes.items() if _gain_s(without[key], whole) >= _WORTH_STATING_S}


def _gain_s(before: Timing, after: Timing) -> float:
    return max(after.answer_s - before.answer_s, after.silence_s - before.silence_s, after.confirm_s - before.confirm_s)


def _most_cautious(needs: Iterable[Mapping[str, float | bool]]) -> dict[str, float | bool]:
    merged: dict[str, float | bool] = {}
    for key, value in (item for own in needs for item in own.items()):
        merged[key] = (min if key in ("connections", "read_gaps") else max)(value, merged.get(key, value))
    return merged


def _rounded_up(seconds: float) -> float:
    return math.ceil(10 * seconds) / 10 if seconds < 2 else float(math.ceil(seconds))
