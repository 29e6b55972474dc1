"""Every command with its options and examples, from the Typer app. Nothing is taken from the layout of `--help`."""

import textwrap
from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from feedermend.cli.main import COMMANDS, build_app

from .markdown import anchor, code, paragraphs, prose, table

_GUIDES = {
    "demo": "[Simulator](simulator.md)",
    "check": "[Network file](network.md)",
    "plan": "[Planner](planner.md)",
    "study": "[Planner](planner.md#studies)",
    "estimate": "[Estimation](estimation.md)",
    "convert": "[Converting](converting.md)",
    "init": "[Commissioning](commissioning.md)",
    "doctor": "[Commissioning](commissioning.md)",
    "run": "[Configuration](configuration.md)",
    "status": "[Console](console.md#on-a-terminal)",
    "operate": "[Console](console.md#acting)",
    "token": "[Security](security.md)",
    "scada": "[Connecting SCADA](scada.md)",
    "sim": "[Simulator](simulator.md)",
    "replay": "[Replay](replay.md)",
    "stress": "[Stress campaign](stress.md)",
}

Rows = tuple[tuple[str, str, str], ...]

# Typer keeps the types of its commands and parameters private, hence `Any`.


def blocks() -> dict[str, str]:
    commands = {name: _inner(get_command(build_app([name])))[name] for name in COMMANDS}
    rows = (
        (f"[`{name}`](#{name})", prose(command.help.partition("\n\n")[0]), _GUIDES.get(name, ""))
        for name, command in commands.items()
    )
    first_shown: dict[Rows, str] = {}
    return {
        "overview": table(("Command", "What it does", "Read more"), rows),
        "commands": paragraphs(*(part for named in commands.items() for part in _section(*named, first_shown))),
    }


def _inner(command: Any) -> dict[str, Any]:
    return getattr(command, "commands", {})


def _section(name: str, command: Any, first_shown: dict[Rows, str]) -> Iterator[str]:
    """A group of options that an earlier command has too is not shown again."""
    yield f"{'###' if ' ' in name else '##'} `{name}`"
    yield prose(command.help)
    if examples := textwrap.dedent((command.epilog or "").removeprefix("Examples:")).strip():
        yield f"```sh\n{examples}\n```"
    for title, rows in _groups(command).items():
        if title and (first := first_shown.setdefault(rows, name)) != name:
            yield f"It also takes the options that [`{first}`](#{anchor(first)}) lists under “{title}”."
        else:
            yield table((title or "Option", "Default", "Meaning"), rows)
    for inner, subcommand in _inner(command).items():
        yield from _section(f"{name} {inner}", subcommand, first_shown)


def _groups(command: Any) -> dict[str, Rows]:
    groups: dict[str, Rows] = {"": ()}
    for param in command.params:
        if not param.hidden:
            title, variable = param.rich_help_panel or "", f" It is also read from `${param.envvar}`."
            row = code(_term(param)), _default(param), prose(param.help) + (variable if param.envvar else "")
            groups[title] = (*groups.get(title, ()), row)
    return groups


def _term(param: Any) -> str:
    if param.param_type_name == "option":
        return " ".join(filter(None, (" / ".join([*param.opts, *param.secondary_opts]), param.metavar)))
    name = (param.metavar or param.name.upper()) + ("" if param.nargs == 1 else "...")
    return name if param.required else f"[{name}]"


def _default(param: Any) -> str:
    if param.required:
        return "required"
    if param.default is None or param.default is False or not param.show_default:
        return ""
    return code(f"{param.default:g}" if isinstance(param.default, float) else param.default)
