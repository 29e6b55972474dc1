"""The network file in its own format, and the shipped networks."""

import json
from importlib.resources import files
from pathlib import Path

from ...agent.errors import InputError, Problem
from ...agent.grid.model import Grid
from ...agent.grid.validation import build_grid


def shipped_networks() -> dict[str, Path]:
    folder = Path(str(files("feedermend.networks")))
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def load_grid(network: str | Path) -> Grid:
    """Read the network at a path, or the shipped one of that name."""
    shipped = shipped_networks()
    path = Path(network) if Path(network).is_file() else shipped.get(str(network))
    if path is None:
        raise InputError(str(network), f"no such file, nor a shipped network ({', '.join(shipped)})")
    try:
        return build_grid(json.loads(path.read_bytes()), str(network))
    except json.JSONDecodeError as error:
        raise InputError(str(network), [Problem(f"line {error.lineno}, column {error.colno}", error.msg)]) from None
