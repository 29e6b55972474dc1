"""One agent to a state folder."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...agent.errors import InputError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The kernel holds the lock, so it ends with the process however that ends."""
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        file = (folder / "agent.lock").open("a+", encoding="ascii", errors="replace")
    except (OSError, ValueError) as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else getattr(error, "strerror", error)
        raise InputError(str(folder), f"cannot be used as the state folder: {cause}") from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            file.truncate(0)
            os.write(file.fileno(), f"{os.getpid()}\n".encode())
        except BlockingIOError:
            file.seek(0)
            holder = file.read(20).strip()
            raise InputError(str(folder), f"another agent (process {holder}) is using this state folder") from None
        except OSError as error:
            raise InputError(str(folder), f"cannot be used as the state folder: {error.strerror}") from error
        yield
