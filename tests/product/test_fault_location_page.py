"""The worked fault location prints what the planner and the live agent really do."""

import pytest

from feedermend import api
from feedermend.agent.grid.model import Grid
from feedermend.agent.grid.network import Generator
from tests.support.machine import Desk
from tests.support.shared import CHECKOUT, grid_named

PAGE = (CHECKOUT / "docs" / "fault-location.md").read_text(encoding="utf-8")


def table(heading):
    lines = PAGE.split(f"\n## {heading}\n")[1].split("\n#")[0].splitlines()
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines if line.startswith("|")][2:]


def kw(cell):
    return float(cell.replace(",", ""))


def lock_out(desk, flags):
    desk.silent = {name for name, flag in flags.items() if flag == "silent"}
    desk.now += 0.01
    for name, flag in {"S1": "set", "S2": "set", **flags}.items():
        if flag in ("set", "forward", "reverse"):
            desk.say(name, fault=True, direction=None if flag == "set" else flag)
    desk.say("S2", closed=False, lockout=True)
    for name in desk.fields:
        desk.say(name)
    return desk.run(30)


def test_the_switching_order_is_the_planners():
    steps = api.plan(grid_named("cui9"), "bus:5").to_json()["steps"]
    printed = [(action, kw(off)) for _, action, _, off in table("From the section to the switching order")]
    assert printed == [(f"{step['action']} {step['switch']}", step["unserved_kw"]) for step in steps]


@pytest.mark.parametrize("row", table("When the flags say less"), ids=lambda row: row[0])
def test_each_case_ends_as_printed(row):
    case, s3, s4, s5, suspects, order, off = row
    generators = (Generator(id="G6", bus="6", p_kw=2000, q_kvar=0),) if "generator" in case else ()
    grid = Grid(grid_named("cui9").network.model_copy(update={"generators": generators}))
    desk = Desk(grid, **({"flag_pickup_a": 600} if "600 A" in case else {}))
    lock_out(desk, {"S3": s3, "S4": s4, "S5": s5})
    assert (", ".join(desk.suspects), ", ".join(desk.moves), desk.dark_kw) == (suspects, order, kw(off))
