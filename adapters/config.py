"""The agent's TOML configuration, format 1."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from types import UnionType
from typing import Any, Literal, cast, get_args, get_type_hints

from pydantic import BaseModel, ConfigDict, create_model

from ..agent.control.settings import ControlSettings
from ..agent.errors import InputError, Problem
from ..agent.restoration.request import Options, Policy
from ..agent.runtime.dispatch import SolverSettings
from ..agent.runtime.inbox import InboxLimits
from .console.settings import HttpSettings
from .field.register import PROTOCOLS
from .files.documents import read_toml, validated
from .journal.writer import JournalSettings
from .logs import LogSettings
from .scada.settings import ScadaSettings

FORMAT = 1
_WORD_KEYS = ("control.mode", "control.feeder_modes.", "control.planner.method", "log.")
_DIALLED = [name for name, protocol in PROTOCOLS.items() if protocol.point_map_name and not protocol.uses_broker]
_ALTERNATIVES = {f"{name}.url": "point_map" for name in _DIALLED} | {f"{name}.point_map": "url" for name in _DIALLED}

_tables: dict[str, Any] = {name: (protocol.settings_type | None, None) for name, protocol in PROTOCOLS.items()}
_FieldTables: Any = create_model("_FieldTables", **_tables)


class Config(_FieldTables):
    """It also has a table for each protocol. With none of those, the agent starts a broker of its own on loopback."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    format: Literal[1] = 1
    """The version of this file's format."""
    network: str | None = None
    """A network file, or the name of a shipped network."""
    state_dir: Path | None = None
    """The folder of the journal. Default: `feedermend-state/NAME`, after the network's name."""
    control: ControlSettings = ControlSettings()
    scada: ScadaSettings | None = None
    http: HttpSettings | None = None
    """With none, there is no console, /metrics or /healthz."""
    solver: SolverSettings = SolverSettings()
    inbox: InboxLimits = InboxLimits()
    journal: JournalSettings = JournalSettings()
    log: LogSettings = LogSettings()

    @property
    def field_tables(self) -> dict[str, BaseModel]:
        return {name: table for name in PROTOCOLS if (table := getattr(self, name))}

    def named_network(self, origin: object) -> str:
        if self.network is None:
            raise InputError(str(origin), "no network is named; give NETWORK, or `network` in the configuration")
        return self.network

    def state_folder(self, network_name: str) -> Path:
        return self.state_dir or Path("feedermend-state", re.sub(r"[^\w-]", "_", network_name)[:60])


def load_config(path: Path | None, overrides: Mapping[str, object] | None = None) -> Config:
    """Read a file, if there is one. `overrides` go by dotted key, such as "control.mode"; None overrides nothing.

    Paths in the file are relative to the file, and those in `overrides` to the working directory.
    """
    data = _in_lower_case(read_toml(path), frozenset(known_keys())) if path else {}
    if path:
        _check_format(data.get("format", FORMAT), path)
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    for key, value in given.items():
        _override(data, key, value.absolute() if isinstance(value, Path) else value)
    try:
        config = validated(Config, data, str(path or "the command line"))
    except InputError as error:
        raise _explained(error, given) from None
    if problems := list(_unfit_for_live_use(config.control)):
        raise InputError(str(path or "the command line"), problems)
    if path is None:
        return config
    beside = path.parent / (config.network or "")
    if config.network and "network" not in given and (beside.exists() or Path(config.network).suffix):
        config = config.model_copy(update={"network": str(beside)})
    return cast(Config, _anchored(config, path.parent))


def _in_lower_case(table: dict[str, Any], known: frozenset[str], prefix: str = "") -> dict[str, Any]:
    """Our own keys and words. Ids keep their case, and a key given in two spellings is left to be refused."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        if prefix + key.lower() in known and key.lower() not in table.keys() | folded.keys():
            key = key.lower()
        if isinstance(value, dict):
            value = _in_lower_case(value, known, f"{prefix}{key}.")
        elif isinstance(value, str) and (prefix + key).startswith(_WORD_KEYS):
            value = value.strip().lower()
        folded[key] = value
    return folded


def _check_format(stated: object, path: Path) -> None:
    if type(stated) is int and stated > FORMAT:
        cause = f"is {stated}, and this feedermend reads up to {FORMAT}; upgrade feedermend"
        raise InputError(str(path), [Problem("format", cause)])


def _unfit_for_live_use(control: ControlSettings) -> Iterator[Problem]:
    planner, policy = control.planner, control.policy
    if planner.soft_limits:
        yield Problem("control.planner.soft_limits", "is for study only, since it lets a step exceed a limit")
    if policy.strict_limits and policy.tolerate_prefault:
        yield Problem("control.policy.strict_limits", "cannot go with tolerate_prefault")
    for key, value, least, most in (
        ("planner.budget_s", planner.budget_s, 0.01, 600),
        ("planner.alternatives", planner.alternatives, 0, 100),
        ("planner.effort", planner.effort, 1, 10**9),
        ("policy.load_margin", policy.load_margin, 0, 10),
        ("policy.period_h", policy.period_h, 0, 8784),
        ("policy.loading_threshold", policy.loading_threshold, 0, 1),
        ("policy.emergency", policy.emergency, 1, 5),
        ("policy.emergency_v_pu", policy.emergency_v_pu, 0, 1),
        ("policy.emergency_s", policy.emergency_s, 0, 10**7),
        ("policy.relief_s", policy.relief_s, 0, 10**7),
        ("policy.switching_price_kw", policy.switching_price_kw, 0, 10**6),
    ):
        if value is not None and not least <= value <= most:
            yield Problem(f"control.{key}", f"should be from {least:,} to {most:,}")


def _override(data: Any, key: str, value: object) -> None:
    *tables, last = key.split(".")
    for table in tables:
        data = data.setdefault(table, {})
        if not isinstance(data, dict):
            return  # validation refuses the file
    data[last] = value
    data.pop(_ALTERNATIVES.get(key), None)


def _explained(error: InputError, given: Mapping[str, object]) -> InputError:
    problems = []
    for problem in error.problems:
        place, cause = problem.place, problem.cause
        if problem.code in ("extra_forbidden", "unexpected_keyword_argument"):
            cause = "is not a known key" + _hint(place)
        elif problem.code in ("dict_type", "model_type", "dataclass_type", "model_attributes_type"):
            cause = "should be a table"
        problems.append(
            replace(problem, place=f"{place} (from the command line)" if place in given else place, cause=cause)
        )
    return InputError(error.origin, problems)


def _hint(unknown: str) -> str:
    keys = list(known_keys())
    same_name = [key for key in keys if key.rpartition(".")[2] == unknown.rpartition(".")[2].lower()]
    near = same_name or get_close_matches(unknown.lower(), keys, n=1, cutoff=0.75)
    return f"; did you mean {' or '.join(near)}?" if near else "; check its spelling"


def known_keys(model: Any = Config, prefix: str = "") -> Iterator[str]:
    """Every table and key, dotted."""
    hints = {name: field.annotation for name, field in model.model_fields.items()} if _is_model(model) else None
    for name, hint in (hints or get_type_hints(model)).items():
        yield prefix + name
        options = get_args(hint) if isinstance(hint, UnionType) else (hint,)
        for table in options:
            if _is_model(table) or table in (Policy, Options):
                yield from known_keys(table, f"{prefix}{name}.")


def _is_model(hint: object) -> bool:
    return isinstance(hint, type) and issubclass(hint, BaseModel)


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        return folder / os.path.expanduser(value)  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if isinstance(value, BaseModel):
        moved = {name: new for name, old in value if (new := _anchored(old, folder)) != old}
        return value.model_copy(update=moved)
    return tuple(_anchored(item, folder) for item in value) if type(value) is tuple else value
