"""The network file in its own format, and the shipped networks."""

from importlib.resources import files
from pathlib import Path

from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.grid.validation import build_grid
from .documents import read_json


def shipped_networks() -> dict[str, Path]:
    folder = Path(str(files("feedermend.networks")))
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def load_grid(network: str | Path) -> Grid:
    """Read the network at a path, or the shipped one of that name."""
    shipped = shipped_networks()
    path = Path(network) if Path(network).is_file() else shipped.get(str(network))
    if path is None:
        raise InputError(str(network), f"no such file, nor a shipped network ({', '.join(shipped)})")
    return build_grid(read_json(path), str(network))
