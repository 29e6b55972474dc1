"""Reading and writing a network in any format, and the shipped networks."""

import json
import os
import re
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Literal

from ...agent.errors import InputError, Problem
from ...agent.grid.flow.powerflow import power_flow
from ...agent.grid.model import Grid
from ...agent.grid.validation import build_grid
from .documents import parse_json
from .formats.conventions import apply_conventions, warnings_about
from .formats.draft import Choices, Draft, Fields
from .formats.network_tables import CSV_SUFFIXES, is_one_of_the_tables, read_tables, write_tables
from .formats.pandapower_frames import UPGRADE, is_pandapower, is_pandapower_workbook, workbook_as_document
from .formats.pandapower_in import read_pandapower
from .formats.pandapower_out import ONLY_OUR_JSON, pandapower_json
from .formats.switchgear import equip
from .formats.voltage_holding import held_outputs_kva
from .remarks import Remark, tell
from .sheets import is_workbook, workbook_rows
from .text import decode, read_bytes, write_bytes

OutputFormat = Literal["feedermend", "pandapower", "tables"]

_AGREEMENT_PU, _UNBALANCED_AGREEMENT_PU = 1e-4, 5e-4
_NAMES_PANDAPOWER = re.compile(r'"_(?:module|class)"\s*:')
_UNREAD_SUFFIXES = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), "is a pickle, which could run code; save it with pandapower.to_json"),
    ".mat": "is a MATLAB data file; save the case as a .m file with savecase",
}


@dataclass(frozen=True)
class Conversion:
    grid: Grid
    source_format: str
    assumed: tuple[Remark, ...] = ()
    left_out: tuple[Remark, ...] = ()
    saved_v_pu: dict[str, float] = field(default_factory=dict)
    """The source's own solution, if it holds one."""

    def notes(self, origin: str) -> list[str]:
        """All that the user should know before trusting a result."""
        notes = [*(f"note: left out: {r}" for r in self.left_out), *(f"note: assumed: {r}" for r in self.assumed)]
        if notes and self.source_format != "feedermend":
            advice = "`feedermend convert` changes them"
            notes.insert(0, f"note: {origin} was converted from {self.source_format} with defaults; {advice}")
        warnings = [*warnings_about(self.grid), *(self.disagreements() if self.grid.unbalanced else ())]
        return [*notes, *(f"warning: {origin}: {warning}" for warning in warnings)]

    def saved_difference(self) -> tuple[float, str] | None:
        """The largest between our voltages and the source's own, and where it is."""
        flow = power_flow(self.grid, self.grid.normal) if self.saved_v_pu else None
        ours = flow.v_pu_by_node if flow else {}
        # OpenDSS shows what is induced in a dead conductor.
        theirs = (
            (node, v) for node, v in self.saved_v_pu.items() if node in ours or not self.grid.unbalanced or v > 0.5
        )
        return max(((abs(ours.get(node, 0.0) - v), node) for node, v in theirs), default=None) if flow else None

    def disagreements(self) -> list[str]:
        by, node = self.saved_difference() or (0.0, "")
        if self.grid.unbalanced:
            text = f"the voltage at {node} is {by:.4f} p.u. from OpenDSS's own, so the model was not converted exactly"
            return [text] * (by > _UNBALANCED_AGREEMENT_PU)
        return [f"the source's saved results differ, most at bus {node}; they may predate its last change"] * (
            by > _AGREEMENT_PU
        )


def shipped_networks() -> dict[str, Path]:
    folder = Path(str(files("feedermend.networks")))
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def load_grid(network: str | Path) -> Grid:
    """Read the network at a path, in any format that `read_network` takes, or the shipped one of that name.

    What was assumed, left out or unknown in a user's file is logged as warnings.
    """
    return read_network(network).grid if _is_shipped(network) else load_with_notes(network)


def load_with_notes(network: str | Path) -> Grid:
    """As `load_grid`, but it speaks of a shipped example too: for the commands whose figures people quote."""
    conversion = read_network(network)
    tell(conversion.notes(str(network)))
    return conversion.grid


def grid_from(data: object, origin: str = "network") -> Grid:
    """As `load_grid`, from the content of a file in our own format."""
    grid, assumed = apply_conventions(build_grid(data, origin), origin)
    tell(Conversion(grid, "feedermend", assumed).notes(origin))
    return grid


def read_network(network: str | Path, choices: Choices | None = None) -> Conversion:
    """Our JSON, pandapower's, a MATPOWER case, an OpenDSS model, a workbook of tables, or a folder of them as CSV."""
    choices, origin, path = choices or Choices(), str(network), locate(network)
    content = _read(path, origin, choices)
    if isinstance(content, Draft):
        draft, grid = content, _completed(content, path, choices)
    else:
        draft, grid = Draft(origin, "feedermend"), build_grid(content, origin)
        if choices != Choices():
            draft = Draft.of(grid.network, origin)
            grid = _completed(draft, path, choices)
    grid, assumed = apply_conventions(grid, origin)
    return Conversion(grid, draft.source_format, (*draft.assumed, *assumed), draft.left_out, draft.saved_v_pu)


def _completed(draft: Draft, path: Path, choices: Choices) -> Grid:
    draft.header.setdefault("name", Path(os.path.abspath(path)).stem)  # noqa: PTH100  (a link keeps its own name)
    if not draft.has_own_switchgear:
        draft.header.setdefault("origin", f"Converted from {draft.source_format}.")
    if not draft.is_equipped:
        equip(draft, choices)
    _override(draft, choices)
    data = draft.to_data(choices)
    data |= {key: value for key in ("name", "v_min_pu", "v_max_pu") if (value := getattr(choices, key)) is not None}
    try:
        grid = build_grid(data, draft.origin)
    except InputError as error:
        advice = " (`feedermend convert --open SWITCH` opens one)"
        problems = [replace(p, cause=p.cause + advice) if p.code == "live_loop" else p for p in error.problems]
        raise InputError(draft.origin, problems) from None
    if not (holders := [holder for holder in draft.holders if holder.generator in grid.generators]):
        return grid
    outputs = held_outputs_kva(grid, holders, draft.origin)
    for unit in data["generators"]:
        if (kva := outputs.get(unit["id"])) is not None:
            unit |= {"p_kw": round(kva.real, 6), "q_kvar": round(kva.imag, 6)}
    return build_grid(data, draft.origin)


def write_network(grid: Grid, path: str | Path, output_format: OutputFormat | None = None) -> OutputFormat:
    """With no format, the name decides: .pp.json is pandapower's, .json ours, .xlsx or no suffix the tables."""
    path = Path(path)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if output_format is None and suffix not in ("", ".xlsx", ".json"):
        raise InputError(str(path), "should end in .json, .pp.json or .xlsx, or name a folder for CSV tables")
    is_own = output_format == "feedermend" or (
        output_format is None and suffix == ".json" and not path.name.lower().endswith(".pp.json")
    )
    if grid.unbalanced and not is_own:
        raise InputError(str(path), ONLY_OUR_JSON)
    if output_format == "tables" or (output_format is None and suffix != ".json"):
        write_tables(grid.network, path)
        return "tables"
    if output_format == "pandapower" or (output_format is None and path.name.lower().endswith(".pp.json")):
        write_bytes(path, pandapower_json(grid).encode())
        return "pandapower"
    write_bytes(path, _an_element_a_line(grid.network.model_dump(mode="json", exclude_defaults=True)).encode())
    return "feedermend"


def locate(network: str | Path) -> Path:
    """The file or folder that is read. One of a folder's tables stands for them all."""
    shipped = shipped_networks()
    if _is_shipped(network):
        return shipped[str(network)]
    if not network or not os.path.exists(network):  # noqa: PTH110
        raise InputError(str(network), f"no such file, nor a shipped network ({', '.join(shipped)})")
    return Path(network).parent if is_one_of_the_tables(Path(network)) else Path(network)


def _is_shipped(network: str | Path) -> bool:
    # os.path, since a name that is too long makes pathlib raise.
    return str(network) in shipped_networks() and not os.path.isfile(network)  # noqa: PTH113


def _read(path: Path, origin: str, choices: Choices) -> object:
    """A draft, or the content of a file in our own format."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return read_tables(path)
    if suffix in _UNREAD_SUFFIXES:
        raise InputError(origin, _UNREAD_SUFFIXES[suffix])
    if suffix == ".dss":
        from .formats.opendss.reading import read_opendss  # only now, as most runs read our own format

        return read_opendss(path, origin, choices)
    data = read_bytes(path)
    if is_workbook(data):
        sheets = workbook_rows(data, origin)
        is_theirs = is_pandapower_workbook(sheets)
        return read_pandapower(workbook_as_document(sheets), origin) if is_theirs else read_tables(path, sheets)
    if suffix == ".m":
        from .formats.matpower import read_matpower

        return read_matpower(data, origin, choices)
    text = decode(data, origin)
    if suffix in CSV_SUFFIXES and not text.lstrip().startswith("{"):
        raise InputError(origin, "is one table; name the folder that holds buses.csv, lines.csv and the others")
    document = parse_json(text, origin, allow_nan=bool(_NAMES_PANDAPOWER.search(text, 0, 500)))
    if is_pandapower(document):
        return read_pandapower(document, origin)
    if isinstance(document, dict) and "bus" in document and "buses" not in document:
        raise InputError(origin, f"is not in our format; it looks like pandapower 1's, {UPGRADE}")
    return document


def _override(draft: Draft, choices: Choices) -> None:
    switches = {switch["id"]: switch for switch in draft.tables["switches"]}
    if unknown := [
        Problem("--open", f"there is no switch {name!r}") for name in choices.opened if name not in switches
    ]:
        raise InputError(draft.origin, unknown)
    for name in choices.opened:
        switches[name]["closed"] = False
    for span in draft.spans:
        if not (tap := span.get("tap")) or tap.get("min") == tap.get("max"):
            continue
        if choices.move_taps:
            tap["controllable"] = True
        elif not tap.get("controllable", True) and not draft.has_own_switchgear:
            draft.assume("taps that are not marked as on-load stay where they are (--move-taps)", span["id"])


def _an_element_a_line(data: Fields) -> str:
    def text(value: object) -> str:
        if value and isinstance(value, list):
            return "[\n" + ",\n".join(f"  {json.dumps(row, ensure_ascii=False)}" for row in value) + "\n ]"
        return json.dumps(value, ensure_ascii=False)

    return "{\n" + ",\n".join(f' "{key}": {text(value)}' for key, value in data.items()) + "\n}\n"
