"""Each piece of the core's state has one writer, and the guard only reads."""

import ast
import dataclasses
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from feedermend.agent.control import machine
from feedermend.agent.control.state import MachineState
from feedermend.sim.campaign.scenario import play, staged
from tests.support.shared import grid_named

CORE = Path(machine.__file__).parent
MUTATORS = {
    dict: "__setitem__ __delitem__ __ior__ clear pop popitem setdefault update",
    list: "__setitem__ __delitem__ __iadd__ append clear extend insert pop remove reverse sort",
    set: "__iand__ __ior__ __isub__ __ixor__ add clear discard pop remove update difference_update intersection_update",
}
MUTATING = {name for names in MUTATORS.values() for name in names.split()}
LOADERS = {"snapshot", "snapshot_1"}
"""They build a state before any part has it."""


def part_of(path):
    """A package of the core, or a module at its top."""
    part = Path(path).relative_to(CORE).parts[0].removesuffix(".py")
    return "machine" if part == "state" else part


def state_classes(hint=MachineState):
    """Every class of the state whose fields can be assigned."""
    if dataclasses.is_dataclass(hint) and hint.__module__.startswith(machine.__package__):
        own = set() if hint.__dataclass_params__.frozen else {hint}
        return own.union(*map(state_classes, get_type_hints(hint).values()))
    return set().union(*map(state_classes, get_args(hint)))


OWNERS = {cls: part_of(sys.modules[cls.__module__].__file__) for cls in state_classes()}


def written_fields(source):
    """The attributes that this code assigns, deletes or changes in place, other than those of `self`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            target = node
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in MUTATING:
            target = node.func.value
        else:
            continue
        while isinstance(target, ast.Subscript):
            target = target.value
        if isinstance(target, ast.Attribute) and ast.unparse(target.value) != "self":
            yield target.attr


def test_the_search_for_writes_finds_every_form_of_one():
    source = "a.b = 1; a.c[0][1] += 1; del a.d[0]; a.e.add(1); x, a.f = y; self.g = 1; a.h.get(1); z = a.i"
    assert sorted(written_fields(source)) == ["b", "c", "d", "e", "f"]


def test_no_part_has_code_that_writes_a_field_of_another():
    owners = defaultdict(set)
    for cls, owner in OWNERS.items():
        for field in dataclasses.fields(cls):
            owners[field.name].add(owner)
    writes = {
        (part_of(path), name)
        for path in CORE.rglob("*.py")
        for name in written_fields(path.read_text(encoding="utf-8"))
        if name in owners and part_of(path) not in LOADERS
    }
    assert ("incidents", "permit") in writes
    assert {(part, name) for part, name in writes if part not in owners[name]} == set()


@pytest.fixture(scope="module")
def writes():
    """Of a few troubled incidents: the class and field of each write, its part, and whether the guard led to it."""
    seen, guard = set(), str(CORE / "guard")

    def note(place):
        frame, files = sys._getframe(2), []
        if frame.f_code.co_name == "__init__" and frame.f_code.co_filename.startswith("<"):
            return
        while frame and frame.f_code.co_name != "handle":
            files.append(frame.f_code.co_filename)
            frame = frame.f_back
        if frame:
            seen.add((*place, files[0], any(file.startswith(guard) for file in files)))

    def noting(change):
        def method(self, *args, **kwargs):
            note(self.place)
            return change(self, *args, **kwargs)

        return method

    watched = {
        kind: type(kind.__name__, (kind,), {name: noting(getattr(kind, name)) for name in names.split()})
        for kind, names in MUTATORS.items()
    }

    def assign(self, name, value):
        note(place := (type(self), name))
        if type(value) in watched:
            value = watched[type(value)](value)
            value.place = place
        object.__setattr__(self, name, value)

    with pytest.MonkeyPatch.context() as patch:
        for cls in OWNERS:
            patch.setattr(cls, "__setattr__", assign)
        for seed, troubles in enumerate([(), ("stuck switch", "tag"), ("second fault",), ("load growth",)] * 2):
            stage = staged(seed, grid_named("cui9"), troubles)
            stage.rig.after(1, lambda rig=stage.rig: rig.operate("set_mode", mode="automatic"))
            play(stage)
    return {(cls, name, part_of(file), by_guard) for cls, name, file, by_guard in seen}


def test_at_run_time_each_piece_of_state_is_written_by_its_owner_alone(writes):
    assert {part for _, _, part, _ in writes} == set(OWNERS.values())
    assert {(cls.__name__, name, part) for cls, name, part, _ in writes if part != OWNERS[cls]} == set()


def test_the_guard_changes_no_state_even_through_another_part(writes):
    assert {(cls.__name__, name) for cls, name, _, by_guard in writes if by_guard} == set()


def test_the_guard_has_no_code_that_writes_or_sends():
    sources = [path.read_text(encoding="utf-8") for path in (CORE / "guard").glob("*.py")]
    calls = {
        node.func.attr
        for source in sources
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
    }
    assert "is_live" in calls
    assert calls.isdisjoint({"put", "note", "expect", "send", "new_id"})
    assert [name for source in sources for name in written_fields(source)] == []


def imported_by(path):
    package = f"{machine.__package__}.{path.parent.name}".split(".")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)


def test_the_guard_imports_neither_the_planner_nor_the_incidents():
    names = {name for path in (CORE / "guard").glob("*.py") for name in imported_by(path)}
    assert "feedermend.agent.grid.flow.powerflow.power_flow" in names
    barred = ".restoration.", ".incidents.", ".switching.sequencer.", ".switching.search."
    assert [name for name in names if any(part in name for part in barred)] == []


def test_loading_the_guard_loads_no_planner_or_solver():
    code = "import sys, feedermend.agent.control.guard.rules; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "feedermend.agent.control.guard.physics" in loaded
    planners = ".planner", ".search", ".sequencer", ".milp", ".methods", "pyomo", "highspy"
    assert [name for name in loaded if name.endswith(planners) and not name.startswith("scipy")] == []
