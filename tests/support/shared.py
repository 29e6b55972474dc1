"""Third-party networks, the referee and system tools. A test that needs one skips where it is absent."""

import json
import os
import runpy
import shutil
from functools import cache
from pathlib import Path

import pytest

from feedermend.adapters.files.networks import load_grid, shipped_networks

CHECKOUT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("FEEDERMEND_SHARED", CHECKOUT.parent / "shared"))


def shared_file(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs {relative} from the shared folder")
    return path


def network_path(name):
    return shipped_networks().get(name) or shared_file(f"networks/{name}.json")


def network_data(name):
    """A fresh copy, free to change."""
    return json.loads(network_path(name).read_text(encoding="utf-8"))


@cache
def grid_named(name):
    return load_grid(network_path(name))


def tool(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        pytest.skip(f"needs {name}")
    return path


@cache
def referee():
    return runpy.run_path(str(shared_file("tools/referee.py")))


def referee_verdict(data, plan):
    """The referee's verdict on a plan's JSON, for a network's JSON."""
    return referee()["judge"](referee()["Grid"](data), plan["faults"], plan["steps"])
