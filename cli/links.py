"""The options that say where the devices are. There is one for each protocol in the register."""

import inspect
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters.field.register import PROTOCOLS
from .common import declare, option_group

LinkOverrides = dict[str, object]
"""By dotted key of the configuration."""
_PANEL = "Links to the field devices"


def choice_of_transport(*more: str) -> Any:
    return StrEnum("Transport", [*PROTOCOLS, *more])


def _overrides(point_map: Path | None, **by_protocol: list[str] | None) -> LinkOverrides:
    links: LinkOverrides = {"modbus.point_map": point_map}
    for name, protocol in PROTOCOLS.items():
        for given in by_protocol[name] or ():
            if protocol.point_map_name and _is_file_name(given):
                links[f"{name}.point_map"] = Path(given)
            else:
                links[f"{name}.url"] = given
    return links


def _option(name: str, kind: Any, metavar: str, meaning: str) -> inspect.Parameter:
    hint = Annotated[kind | None, typer.Option(metavar=metavar, help=meaning, rich_help_panel=_PANEL)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)


declare(
    _overrides,
    [
        *(
            _option(name, list[str], "MAP|URL" if protocol.point_map_name else "URL", protocol.flag_help)
            for name, protocol in PROTOCOLS.items()
        ),
        _option("point_map", Path, "MAP", "A Modbus point map, as --modbus takes."),
    ],
)
with_link_options = option_group("links", _overrides)


def _is_file_name(given: str) -> bool:
    """A bare HOST or HOST:PORT is a link too, where no file has that name."""
    path = Path(given)
    return "://" not in given and (
        "/" in given or path.is_file() or path.suffix.lower() in (".csv", ".xlsx", ".txt", ".tsv")
    )
