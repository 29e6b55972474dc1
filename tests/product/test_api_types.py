"""A caller can name every type that `feedermend.api` takes or hands out."""

import inspect
from collections.abc import Mapping
from typing import get_args, get_origin, get_type_hints

import pytest

from feedermend import api
from feedermend.agent.grid.branches import Branch

EXPORTED = [getattr(api, name) for name in api.__all__]
INTERNAL = {("Grid", "branches"): Branch, ("Zone", "branches"): Branch, ("Zone", "__init__"): Branch}
"""The power flow's per-unit form of the lines and transformers, which callers read from `Grid.network`."""


@pytest.mark.parametrize("call", [api.plan, api.estimate])
def test_a_name_in_place_of_a_network_is_refused_with_the_remedy(call):
    with pytest.raises(TypeError, match=r"grid: expected what load\(\) .* not a str"):
        call("cui9", "bus:5")


def is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("feedermend.")


def types_in(hint):
    inside = hint if isinstance(hint, list) else get_args(hint)
    return {kind for kind in (hint, get_origin(hint)) if is_ours(kind)}.union(*map(types_in, inside))


def public_hints(thing):
    """Of a function's parameters and result, or of a class's attributes, properties and methods."""
    yield from ((name, hint) for name, hint in get_type_hints(thing).items() if not name.startswith("_"))
    for owner in filter(is_ours, getattr(thing, "__mro__", ())):
        for name, member in list(vars(owner).items()):
            function = next((getattr(member, a) for a in ("fget", "func", "__func__") if hasattr(member, a)), member)
            if inspect.isfunction(function) and (name == "__init__" or not name.startswith("_")):
                yield from ((name, hint) for hint in get_type_hints(function).values())


def missing(owner, found):
    return {
        f"{owner}.{name}: {kind.__name__}"
        for name, kind in found
        if kind not in EXPORTED and INTERNAL.get((owner, name)) is not kind
    }


@pytest.mark.parametrize("name", api.__all__)
def test_every_type_in_its_annotations_is_exported(name):
    hints = public_hints(getattr(api, name))
    assert missing(name, ((member, kind) for member, hint in hints for kind in types_in(hint))) == set()


def test_every_type_that_a_grid_holds_is_exported():
    """Its attributes are set in `__init__`, where annotations cannot be read."""
    found = set()
    for name, value in vars(api.load("valley16")).items():
        held = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else [value]
        found |= {(name, type(each)) for each in held if is_ours(type(each)) and not name.startswith("_")}
    assert {("zones", api.Zone), ("switches", api.Switch), ("normal", api.State)} <= found
    assert missing("Grid", found) == set()


def test_the_walk_reaches_fields_properties_and_methods():
    reached = {kind for _, hint in public_hints(api.Plan) for kind in types_in(hint)}
    assert {api.Step, api.DarkArea, api.Limit} <= reached
    assert ("controls", list[api.Device]) in public_hints(api.Grid)
