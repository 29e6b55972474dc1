"""Past incidents as JSON, from the journal."""

from bisect import bisect_right
from dataclasses import replace
from pathlib import Path

from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ..journal.reader import JournalReader
from ..replay.incidents import Finding, Moment, ReplayedIncident
from ..replay.journals import past_incident
from .outline import outline
from .status import Json

_MOST_LISTED = 200


def incident_list(_: Grid, journal: Path) -> Json:
    """Newest first."""
    with JournalReader(journal) as reader:
        found = reader.incidents(_MOST_LISTED)
    return {
        "incidents": [
            {
                "id": one.id,
                "began_at": one.first.at,
                "last_at": one.last.at,
                "first": one.first.text,
                "last": one.last.text,
            }
            for one in reversed(found)
        ]
    }


def incident_detail(grid: Grid, journal: Path, name: str) -> Json:
    """With the network of that time, if it has changed since."""
    try:
        then, incident = past_incident(journal, name)
    except InputError as error:
        return {"error": f"the journal: {error.problems[0]}"}
    return {**incident_json(incident), "network": None if then.network == grid.network else outline(then)}


def incident_json(incident: ReplayedIncident) -> Json:
    """As `feedermend replay --json` gives it, with the positions, flags and faults that were known at each moment."""
    found = incident.to_json()
    if not incident.course:
        return found
    # A location, and the end of the timeline, are moments too, though nothing moves at them.
    more = {finding.at for finding in incident.findings} | {notice.at for notice in incident.timeline[-1:]}
    moments = list(incident.course)
    for at in sorted(more - {moment.at for moment in moments}):
        if index := bisect_right(moments, at, key=lambda moment: moment.at):
            moments.insert(index, replace(moments[index - 1], at=at))
    return {**found, "course": [_as_known(incident, moment) for moment in moments]}


def _as_known(incident: ReplayedIncident, moment: Moment) -> Json:
    flags = {change.switch: change.flag for change in incident.flag_changes if change.at <= moment.at}
    earlier = [finding for finding in incident.findings if finding.at <= moment.at]
    return {
        **vars(earlier[-1] if earlier else Finding(moment.at, (), (), {})),
        "at": moment.at,
        "unserved_kw": moment.unserved_kw,
        "customers": moment.customers,
        "opened": sorted(moment.state.opened),
        "lost_sources": sorted(moment.state.lost_sources),
        "flags": {name: flag for name, flag in flags.items() if flag},
    }
