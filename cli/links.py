"""The options that say where the devices are. There is one for each protocol in the register."""

import inspect
from collections.abc import Callable
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters.field.register import PROTOCOLS

LinkOverrides = dict[str, object]
"""By dotted key of the configuration."""


def choice_of_transport(*more: str) -> Any:
    return StrEnum("Transport", [*PROTOCOLS, *more])


def with_link_options(command: Callable[..., None]) -> Callable[..., None]:
    """Puts them in the place of the command's parameter `links`, which then gets what they say."""
    hints: dict[str, Any] = {
        name: Annotated[
            list[str] | None, typer.Option(metavar="MAP|URL" if p.point_map_name else "URL", help=p.flag_help)
        ]
        for name, p in PROTOCOLS.items()
    }
    hints["point_map"] = Annotated[Path | None, typer.Option(help="A Modbus point map, as --modbus takes.")]

    @wraps(command)
    def with_links(point_map: Path | None, **others: Any) -> None:
        links: LinkOverrides = {"modbus.point_map": point_map}
        for name, protocol in PROTOCOLS.items():
            for given in others.pop(name) or ():
                if protocol.point_map_name and _is_file_name(given):
                    links[f"{name}.point_map"] = Path(given)
                else:
                    links[f"{name}.url"] = given
        command(links=links, **others)

    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(name, keyword, default=None, annotation=hint) for name, hint in hints.items()]
    own = inspect.signature(command).parameters.values()
    parameters = [new for old in own for new in (added if old.name == "links" else [old.replace(kind=keyword)])]
    with_links.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_links.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_links


def _is_file_name(given: str) -> bool:
    """A bare HOST or HOST:PORT is a link too, where no file has that name."""
    path = Path(given)
    return "://" not in given and (
        "/" in given or path.is_file() or path.suffix.lower() in (".csv", ".xlsx", ".txt", ".tsv")
    )
