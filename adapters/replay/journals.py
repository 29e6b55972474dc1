"""Reruns a journal's events, and checks that each brings the decisions that were recorded."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path

from ...agent.control.effects import Command, Effect, FindPlan, Notice, PublishPlan, PublishStatus
from ...agent.control.machine import Machine
from ...agent.control.snapshot import is_current
from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.switching.steps import Step
from ..journal.encoding import decisions
from ..journal.reader import IncidentSummary, JournalReader, Segment
from .chronicle import Chronicle
from .incidents import Difference, Replay, ReplayedIncident

_MOST_DIFFERENCES = 20


def rerun_journal(journal: JournalReader, segments: Sequence[Segment], grid: Grid) -> Replay:
    """Each segment is rerun on the network and with the settings that it was recorded with.

    One that an earlier release recorded is followed instead: its rules were other ones.
    """
    chronicles: list[Chronicle] = []
    differences: list[Difference] = []
    events, followed, machine, chronicled, is_own = 0, 0, None, None, True
    for segment in segments:
        if machine is None or not segment.follows or not is_own:
            start = journal.start_of(segment)
            machine, grid, is_own = Machine.restore(*start), start.grid, is_current(start.snapshot)
            # An incident goes on through a restart, but not into another network.
            if chronicled is not grid:
                chronicles.append(Chronicle(grid, machine.view(), start.settings.utc_offset_h))
                chronicled = grid
        parted = False
        for entry in journal.entries(segment):
            events, followed = events + 1, followed + (not is_own)
            if is_own:
                effects = decisions(machine.handle(entry.event))
            else:
                machine.follow(entry.event, effects := entry.effects)
            chronicles[-1].observe(machine, entry.event, effects)
            if not parted and (unlike := _first_unlike(entry.effects, effects)):
                parted = True  # all that follows may differ because of it, so the next snapshot is a fresh start
                differences.append(Difference(entry.event.at, *unlike))
        machine = None if parted else machine
    incidents = tuple(incident for chronicle in chronicles for incident in chronicle.incidents())
    momentary = tuple(notice for chronicle in chronicles for notice in chronicle.momentary)
    notes = (f"{followed:,} events are from an earlier release; its decisions are shown as recorded, not rerun",)
    differing = tuple(differences[:_MOST_DIFFERENCES])
    return Replay(grid, "journal", events, incidents, momentary, differing, notes=notes if followed else ())


def past_incident(path: Path, incident: str) -> tuple[Grid, ReplayedIncident]:
    """One incident of a journal, from only the segments that hold it. Safe beside a running agent."""
    with JournalReader(path) as journal:
        summary = next((summary for summary in journal.incidents() if summary.id == incident), None)
        if summary and (segments := segments_of(journal, summary)):
            found = rerun_journal(journal, segments, journal.start_of(segments[0]).grid)
            for rerun in found.incidents:
                if rerun.id == incident:
                    return found.grid, rerun
    raise InputError(str(path), f"it holds no incident {incident!r}")


def segments_of(journal: JournalReader, incident: IncidentSummary) -> list[Segment]:
    """With the one before, since the first trip comes before the incident's first notice."""
    segments = journal.segments()
    first = next((i for i, segment in enumerate(segments) if segment.last_seq >= incident.first_seq), len(segments))
    if first < len(segments) and segments[first].follows:
        first -= 1
    return [segment for segment in segments[first:] if segment.first_seq <= incident.last_seq]


def described(effect: Effect | None) -> str:
    match effect:
        case Command(device=device, action=action, setting=setting):
            return f"reset {device.id}" if action == "reset" else str(Step(device, action, setting))
        case Notice(text=text):
            return f"notice: {text}"
        case PublishStatus(mode=mode, phase=phase, reason=reason):
            return f"status: {mode}, {phase}, {reason}".removesuffix(", ")
        case PublishPlan(plan_id=name):
            return f"publish plan {name}"
        case FindPlan(request=request):
            return f"ask for a plan for {', '.join(request.faults) or request.goal}"
    return "nothing" if effect is None else f"refuse: {getattr(effect, 'reason', '')}"


def _gist(effect: Effect | None) -> object:
    """What was decided, without its wording."""
    match effect:
        case Command():
            return effect.device, effect.action, effect.setting
        case Notice():
            return "notice", effect.kind
        case PublishStatus():
            return effect.mode, effect.phase
        case PublishPlan():
            return "plan", effect.plan_id
        case FindPlan(request=request):
            return request.faults, request.goal, request.keep_dark, request.blocked
    return type(effect)


def _first_unlike(recorded: Sequence[Effect], rerun: Sequence[Effect]) -> tuple[str, str] | None:
    pairs: Iterator[tuple[Effect | None, Effect | None]] = zip_longest(recorded, rerun)
    unlike = next((pair for pair in pairs if _gist(pair[0]) != _gist(pair[1])), None)
    if unlike is None:
        return None
    was, now = map(described, unlike)
    return was, now if now != was else f"{now}, with other details"
