"""Wrote the journals beside it. It runs only in a checkout of a656988: python -m tests.runtime.release_1.record

Each journal ends with a snapshot, as after a clean stop. Without that last segment it is what a crash leaves.
`known.json` holds what that release knew at the end of each.
"""

import asyncio
import gzip
import json
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from feedermend.agent.grid.state import Device
from feedermend.agent.grid.validation import build_grid
from feedermend.sim import stimuli as do
from tests.runtime.journals import Recording
from tests.support.shared import network_data

HERE = Path(__file__).parent


def until(rig, done):
    while not done():
        rig.run(0.01)


def operations(rig):
    return sum(command.action != "reset" for command in rig.commands)


def fault(rig, phase, place="bus:5"):
    rig.feeder.inject(do.Fault(place))
    until(rig, lambda: rig.status.phase == phase)


def watching(rig):
    rig.operate("tag", switch="S7")
    rig.feeder.inject(do.DeviceTag(Device("switch", "S3")))
    rig.feeder.inject(do.HandOpen("S6"))
    rig.operate("set_mode", mode="approve")
    rig.operate("set_mode", mode="off", feeder="S9")
    rig.run(12)


def reclosing(rig):
    fault(rig, "locating")


def planning(rig):
    rig.agent.solve_s = 30
    fault(rig, "planning")
    until(rig, lambda: operations(rig) == 2)


def proposed(rig):
    rig.operate("set_mode", mode="approve")
    fault(rig, "proposed")


def approved(rig):
    proposed(rig)
    rig.operate("approve", plan_id=rig.view().plan.id)
    until(rig, lambda: operations(rig) == 3)


def rejected(rig):
    proposed(rig)
    rig.operate("reject", plan_id=rig.view().plan.id)


def followed(rig):
    rig.operate("set_mode", mode="advisory")
    fault(rig, "proposed")
    rig.feeder.inject(do.HandOpen("S4"))
    rig.run(2)
    rig.operate("set_mode", mode="automatic")
    rig.run(2)


def switching(rig):
    fault(rig, "switching")
    until(rig, lambda: operations(rig) == 5)  # a healthy feeder is interrupted, and the tie has been told to close


def aborted(rig):
    fault(rig, "switching")
    until(rig, lambda: operations(rig) == 2)
    rig.operate("abort")
    rig.run(3)


def failed(rig):
    rig.feeder.inject(do.Fail(Device("switch", "S4"), "stuck"))
    fault(rig, "restored")


def unanswered(rig):
    fault(rig, "switching")
    until(rig, lambda: operations(rig) == 6)
    rig.feeder.inject(do.Fail(Device("switch", "S8"), "mute"))
    until(rig, lambda: rig.status.phase == "holding")


def crew(rig):
    fault(rig, "crew")


def restored(rig):
    fault(rig, "restored")
    rig.run(10)


def returning(rig):
    restored(rig)
    rig.feeder.inject(do.Repair(None))
    rig.operate("return_to_normal")
    until(rig, lambda: operations(rig) == 8)


def shedding(rig):
    fault(rig, "restored")


def source_lost(rig):
    fault(rig, "switching", f"source:{next(iter(rig.grid.sources))}")


def two_feeders(rig):
    fault(rig, "restored", "bus:12")
    rig.run(10)
    fault(rig, "switching", "bus:7")


def network(case):
    data = network_data({two_feeders: "cui14", source_lost: "cui49"}.get(case, "cui9"))
    if case is crew:
        data["switches"][6] |= {"remote": False, "kind": "load_break", "make_break_a": 800}
    if case is shedding:
        data["lines"][-1]["i_max_a"], data["loads"][4]["sheddable"] = 900, 0.8
    return build_grid(data)


def known(view):
    return {
        "at": view.at,
        "phase": view.phase,
        "mode": view.mode,
        "feeder_modes": {feeder.head: feeder.own_mode for feeder in view.feeders if feeder.own_mode},
        "needs_resume": view.needs_resume,
        "opened": sorted(view.state.opened),
        "lost_sources": sorted(view.state.lost_sources),
        "shed": {name: share for name, share in view.state.shed.items() if share},
        "tagged": [name for name, switch in view.switches.items() if switch.tagged],
        "failed": [name for name, switch in view.switches.items() if switch.failed],
        "unknown": [name for name, switch in view.switches.items() if switch.unknown],
        "incident": view.incident and view.incident.id,
        "suspects": sorted(bus for fault in view.incident.faults for bus in fault.buses) if view.incident else [],
        "plan": view.plan and view.plan.id,
        "progress": view.plan and list(view.plan.progress),
        "approved_by": view.plan and view.plan.approved_by,
        "command": view.command and f"{view.command.action} {view.command.device.id}",
    }


async def record(case):
    with tempfile.TemporaryDirectory() as folder:
        async with Recording(Path(folder), network(case), report_s=4.0) as recording:
            rig = recording.rig
            rig.run(6)
            case(rig)
            recording.writer.start_segment(rig.now, recording.machine.snapshot())
        with closing(sqlite3.connect(recording.path)) as database:
            marks = [f"PRAGMA {k} = {database.execute(f'PRAGMA {k}').fetchone()[0]};" for k in PRAGMAS]
            dump = "\n".join([*marks, *database.iterdump()])
    (HERE / f"{case.__name__}.sql.gz").write_bytes(gzip.compress(dump.encode(), mtime=0))
    return known(rig.view())


PRAGMAS = "application_id", "user_version"
CASES = (
    *(watching, reclosing, planning, proposed, approved, rejected, followed, switching, aborted, failed),
    *(unanswered, crew, restored, returning, shedding, source_lost, two_feeders),
)

if __name__ == "__main__":
    rows = (f"{json.dumps(case.__name__)}: {json.dumps(asyncio.run(record(case)))}" for case in CASES)
    (HERE / "known.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
