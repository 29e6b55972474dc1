"""The layout of `--help`. Typer's own shows Python's type names, and folds examples so that they cannot be pasted."""

import inspect
import shutil
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from .catalogue import CATALOGUE, CommandEntry

_NARROWEST, _WIDEST = 60, 110
_WIDEST_TERM = 26

# Typer keeps the types of its contexts, formatters and parameters private, hence `Any`.


class PlainCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(_term(param) for param in self.params if param.param_type_name == "argument")]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write("\n\n".join(_paragraphs(self, ctx)))


class PlainGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not args:
            print(ctx.get_help())
            raise typer.Exit(2)
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write("\n\n".join(_paragraphs(self, ctx)))


def described(entry: CommandEntry, function: Callable[..., object] | None = None) -> dict[str, Any]:
    """Typer's keywords for a command, or with no function for a group of them."""
    details = function and inspect.getdoc(function)
    return {
        "cls": PlainCommand if function else PlainGroup,
        "short_help": entry.summary,
        "help": f"{entry.summary}\n\n{details}" if details else entry.summary,
        "epilog": entry.epilog,
    }


def _paragraphs(command: Any, ctx: Any) -> Iterator[str]:
    yield " ".join(["Usage:", ctx.command_path, *command.collect_usage_pieces(ctx)])
    yield from map(_wrapped, command.help.split("\n\n"))
    inside = getattr(command, "commands", {})
    order = [name.split()[-1] for name in CATALOGUE]  # Typer puts groups last
    sections: dict[str, list[tuple[str, str]]] = {
        "Commands": [(name, inside[name].short_help) for name in sorted(inside, key=order.index)],
        "Arguments": [],
        "Options": [],
    }
    for param in command.get_params(ctx):
        title = param.rich_help_panel or ("Arguments" if param.param_type_name == "argument" else "Options")
        sections.setdefault(title, []).append((_term(param), _meaning(param)))
    yield from (_section(title, rows) for title, rows in sections.items() if rows)
    yield command.epilog


def _term(param: Any) -> str:
    if param.param_type_name == "option":
        return " ".join(filter(None, (*param.opts, param.metavar)))
    name = f"{param.metavar}{'' if param.nargs == 1 else '...'}"
    return name if param.required else f"[{name}]"


def _meaning(param: Any) -> str:
    sentences = [param.help]
    if param.required and param.param_type_name == "option":
        sentences.append("Required.")
    if param.default is not None and param.default is not False and param.show_default:
        sentences.append(f"Default: {format(param.default, 'g' if isinstance(param.default, float) else '')}.")
    if param.envvar:
        sentences.append(f"Also read from ${param.envvar}.")
    return " ".join(sentences)


def _section(title: str, rows: list[tuple[str, str]]) -> str:
    column = 4 + max((len(term) for term, _ in rows if len(term) <= _WIDEST_TERM), default=0)
    lines = [f"{title}:"]
    for term, meaning in rows:
        text = _wrapped(meaning, column)
        lines.append(f"  {term}\n{text}" if len(term) > _WIDEST_TERM else f"  {term}".ljust(column) + text.lstrip())
    return "\n".join(lines)


def _wrapped(text: str, indent: int = 0) -> str:
    """Never inside a word, which may be a flag or an address."""
    width, margin = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST) - 1, " " * indent
    return textwrap.fill(
        text, width, initial_indent=margin, subsequent_indent=margin, break_long_words=False, break_on_hyphens=False
    )
