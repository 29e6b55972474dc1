"""Arguments and output that the commands share."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import typer
from rich.console import Console

Result = TypeVar("Result")

_NETWORK = "A network file, or the name of a shipped network such as cui9."
FAULT_FORMS = "bus:ID, line:ID or source:BUS"

NetworkArgument = Annotated[str, typer.Argument(metavar="NETWORK", help=_NETWORK)]
SiteNetworkArgument = Annotated[
    str | None, typer.Argument(metavar="NETWORK", help=f"{_NETWORK} Default: the one in the configuration.")
]
ReportOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a self-contained HTML report.")]
JobsOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="How many local processes to use. Default: one for each core.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is at this address.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


def one_of(words: Any) -> str:
    """The metavar of an option whose type is this `Literal`."""
    return "|".join(get_args(words))


def option_group(name: str, build: Callable[..., object]) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Lets commands share options: the parameters of `build` replace the parameter `name`, which gets its result."""
    group = inspect.signature(build).parameters

    def decorate(command: Callable[..., Result]) -> Callable[..., Result]:
        @wraps(command, updated=())
        def with_group(**given: Any) -> Result:
            built = build(**{key: given.pop(key) for key in group})
            return command(**given, **{name: built})

        own = inspect.signature(command).parameters.values()
        declare(with_group, [new for old in own for new in (group.values() if old.name == name else [old])])
        return with_group

    return decorate


def declare(function: Callable[..., object], parameters: list[inspect.Parameter]) -> None:
    """Has Typer see these as the function's parameters."""
    by_keyword = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
    function.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


def terminal(*, stderr: bool = False) -> Console:
    """Markup is off, so that users' names stay text."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_json(result: Mapping[str, object]) -> None:
    print(json.dumps(result, allow_nan=False))
