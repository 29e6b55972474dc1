"""Names, and the lines of a timeline, as the terminal shows them."""

from collections.abc import Sequence

from rich.text import Text

_STYLES = {"warning": "yellow", "alarm": "bold red"}
MOST_NAMED = 12


def some(names: Sequence[str], most: int = MOST_NAMED) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def some_of(names: Sequence[str]) -> str:
    return some(names) or "none"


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
