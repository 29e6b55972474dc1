"""From an OpenDSS model to a draft. The engine runs in a process of its own, with a time limit."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .....agent.errors import InputError, Problem
from ..draft import Choices, Draft
from .lines import add_lines, add_sources
from .model import DssModel
from .shunts import add_capacitors, add_generators, add_loads
from .switchgear import add_switchgear
from .transformers import add_transformers, mark_services

TIME_LIMIT_S = 300.0


def read_opendss(path: Path, origin: str, choices: Choices) -> Draft:
    draft = Draft(origin, "OpenDSS")
    model = DssModel(_surveyed(path, origin), draft)
    for add in (add_sources, add_lines, add_transformers, add_loads, add_generators, add_capacitors):
        add(model)
    draft.stop_if_refused()
    mark_services(draft)
    add_switchgear(model, choices)
    draft.stop_if_refused()
    model.finish()
    return draft


def _surveyed(path: Path, origin: str) -> dict[str, Any]:
    if find_spec("opendssdirect") is None:
        raise InputError(
            origin, "is an OpenDSS model; install the extra that reads it: pip install 'feedermend[opendss]'"
        )
    command = [sys.executable, "-P", "-m", f"{__package__}.survey", str(path.absolute())]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path if entry)
    }
    with TemporaryDirectory() as empty:
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, cwd=empty, env=environment, timeout=TIME_LIMIT_S
            )
        except subprocess.TimeoutExpired:
            raise InputError(origin, f"OpenDSS did not finish with it in {TIME_LIMIT_S:g} s") from None
    if done.returncode:
        last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(origin, f"OpenDSS failed on it: {last[:300] or f'exit status {done.returncode}'}")
    survey: dict[str, Any] = json.loads(done.stdout)
    if "problems" in survey:
        where = origin if survey["origin"] == str(path.absolute()) else survey["origin"]
        raise InputError(where, [Problem(*problem) for problem in survey["problems"]])
    return survey
