"""Signs of life during long work. They go to standard error, only if that is a terminal, and leave nothing behind."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from .common import terminal
from .timeline import printable

Item = TypeVar("Item")

_QUIET_S = 0.5  # quick work shows nothing
_REFRESHES_A_SECOND = 4  # each takes the interpreter from a planner that is on a budget


@contextmanager
def working(what: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Shows the time taken, and with a `total` how much is done. Gives the function that counts one more.

    Print results only after it has ended.
    """
    console = terminal(stderr=True)
    # Rich alone would take a pipe for a terminal where FORCE_COLOR is set.
    if not (sys.stderr and sys.stderr.isatty() and console.is_interactive):
        yield lambda: None
        return
    from rich import progress

    counts = progress.BarColumn(), progress.MofNCompleteColumn()
    display = progress.Progress(
        progress.SpinnerColumn("line"),
        progress.TextColumn("{task.description}", markup=False),
        *(() if total is None else counts),
        progress.TimeElapsedColumn(),
        *(() if total is None else ("left:", progress.TimeRemainingColumn())),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=_REFRESHES_A_SECOND,
    )
    task = display.add_task(printable(what), total=total)
    start = threading.Timer(_QUIET_S, display.start)
    start.start()
    try:
        yield lambda: display.advance(task)
    finally:
        start.cancel()
        start.join()
        display.stop()


def counted(what: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    with working(what, total) as count_one:
        for item in items:
            count_one()
            yield item
