"""Writes a fault's optimisation model, for another solver."""

from collections.abc import Callable
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...agent.errors import InputError
from ...agent.grid.model import Grid
from ...agent.restoration.request import Request
from .text import write_bytes

EXTENSIONS = (".lp", ".mps", ".nl")


def write_model(path: Path, grid: Grid, request: Request) -> None:
    """The extension gives the format. A `.nl` file has its names beside it, in `.row` and `.col`."""
    extension = path.suffix.lower()
    if extension not in EXTENSIONS:
        raise InputError(str(path), f"a model's file should end in one of {', '.join(EXTENSIONS)}")
    if grid.unbalanced:
        raise InputError(str(path), "an unbalanced network is planned by search, so it has no model to write")
    if not path.parent.is_dir():
        raise InputError(str(path), f"cannot be written: there is no folder {str(path.parent)!r}")

    from ...agent.restoration.milp.export import Labels, whole_network_model

    model, labels = whole_network_model(grid, request).pyomo, Labels()
    if extension == ".nl":
        _write_nl(path, model, labels)
    else:
        # SCIP's reader takes no space inside an exponent.
        write_bytes(path, _as_text(model, extension, labels).replace(" ^ 2\n", " ^2\n").encode())


def _as_text(model: Any, extension: str, labels: Callable[[Any], str]) -> str:
    import pyomo.environ  # noqa: F401  (it registers the writers)

    with TemporaryDirectory() as folder:
        draft = Path(folder) / f"model{extension}"
        model.write(str(draft), io_options={"labeler": labels})
        return draft.read_text(encoding="utf-8")


def _write_nl(path: Path, model: Any, labels: Callable[[Any], str]) -> None:
    from pyomo.common.errors import InfeasibleConstraintException
    from pyomo.repn.plugins.nl_writer import NLWriter

    text = StringIO()
    try:
        written = NLWriter().write(model, text, linear_presolve=False, scale_model=False)
    except InfeasibleConstraintException as error:
        raise InputError(str(path), f"this format cannot hold it, so write .lp or .mps: the {error}") from None
    write_bytes(path, text.getvalue().encode())
    for suffix, items in ((".row", [*written.constraints, *written.objectives]), (".col", written.variables)):
        write_bytes(path.with_suffix(suffix), "".join(f"{labels(item)}\n" for item in items).encode())
