"""One line of a timeline on the terminal, for `demo`, `sim` and `replay`."""

from collections.abc import Sequence

from rich.text import Text

_STYLES = {"warning": "yellow", "alarm": "bold red"}
_MOST_NAMED = 12


def some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more or "none"


def printable(text: str) -> str:
    """A name from a file or a message can then neither forge a line nor steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def timeline_line(seconds: float, speaker: str, text: str, level: str = "info", dark_kw: float | None = None) -> Text:
    line = Text.assemble(
        (f"{seconds:7.2f} s  ", "dim"),
        (f"{speaker:<7}" if speaker else "", "cyan" if speaker == "agent" else "magenta"),
        (printable(text), _STYLES.get(level, "")),
    )
    if dark_kw is not None:
        line.append(f"  ({dark_kw:,.0f} kW dark)", "dim")
    return line
