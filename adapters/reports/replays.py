"""The report of a replay."""

from ..console.history import incident_json
from ..replay.incidents import Replay, ReplayedIncident
from .document import render
from .wording import when


def replay_report(replay: Replay) -> str:
    return render(
        "replay.html",
        replay.grid,
        [{"incident": incident_json(one)} for one in replay.incidents],
        replay=replay,
        differences=[f"{when(one.at)}: recorded {one.recorded}; rerun {one.rerun}" for one in replay.differences],
        momentary=[f"{when(notice.at)}: {notice.text}" for notice in replay.momentary],
        evidence=[_evidence(one) for one in replay.incidents],
        what_if={other.incident: other.remarks for other in replay.what_if},
    )


def _evidence(incident: ReplayedIncident) -> list[str]:
    flagged = [name for name, flag in incident.evidence.items() if flag in ("set", "forward", "reverse")]
    groups = {"Tripped": incident.tripped, "Fault current through": flagged}
    return [*(f"{label}: {', '.join(names)}" for label, names in groups.items() if names), *incident.doubts]
