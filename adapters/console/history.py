"""Past incidents as JSON, from the journal."""

from pathlib import Path

from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ..journal.reader import JournalReader
from ..replay.incidents import Incident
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


def incident_json(incident: Incident) -> Json:
    """As `feedermend replay --json` gives it, with the switch positions at each moment."""
    course = [
        {
            "at": moment.at,
            "unserved_kw": moment.unserved_kw,
            "customers": moment.customers,
            "opened": sorted(moment.state.opened),
            "lost_sources": sorted(moment.state.lost_sources),
        }
        for moment in incident.course
    ]
    return {**incident.to_json(), "course": course}
