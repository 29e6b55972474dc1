"""The inside of a worker process, and the messages that it exchanges with the agent on its standard streams."""

import copyreg
import ctypes
import gc
import io
import os
import pickle
import signal
import sys
import threading
import traceback
import zlib
from collections.abc import Callable
from dataclasses import replace
from queue import SimpleQueue
from typing import IO, Any

import numpy as np

from ..grid.state import State

HEADER_BYTES = 4
_PR_SET_PDEATHSIG = 1


class Superseded(BaseException):
    """Not an Exception, so that no handler in the task takes it for a failure."""


def frame(kind: str, payload: object = None) -> bytes:
    pickler = pickle.Pickler(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.dispatch_table = copyreg.dispatch_table | {State: _packed}
    pickler.dump((kind, payload))
    return stream.tell().to_bytes(HEADER_BYTES) + stream.getvalue()


def _packed(state: State) -> tuple[Callable[..., State], tuple[object, ...]]:
    """Complex numbers are pickled one by one in Python, and a state has one for each load."""
    kva = np.fromiter(state.load_kva.values(), complex, len(state.load_kva))
    return _unpacked, (vars(state) | {"load_kva": list(state.load_kva)}, kva.tobytes())


def _unpacked(fields: dict[str, Any], kva: bytes) -> State:
    loads = dict(zip(fields["load_kva"], np.frombuffer(kva, complex).tolist(), strict=True))
    return replace(State(**fields), load_kva=loads)


def _listen(pipe: IO[bytes], received: SimpleQueue[bytes]) -> None:
    while header := pipe.read(HEADER_BYTES):
        received.put(pipe.read(int.from_bytes(header)))
    os._exit(0)


def _die_with_parent() -> None:
    """The closed pipe ends it anywhere. This also ends one that is stuck in native code."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def release_memory() -> None:
    """glibc would otherwise keep all that the hardest task ever needed."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _serve(received: SimpleQueue[bytes], send: Callable[[str, object], None]) -> None:
    def report(progress: object) -> None:
        if not received.empty():
            raise Superseded
        send("progress", progress)

    work: Any = None
    while True:
        try:
            kind, payload = pickle.loads(received.get())
            if kind == "start":
                warm_up, network = payload
                work = warm_up(pickle.loads(zlib.decompress(network)))
                release_memory()
                gc.freeze()
            if kind != "cancel":
                send("done", work(payload, report) if kind == "task" else None)
        except Superseded:
            send("done", None)
        except Exception:
            send("failed", traceback.format_exc())
        if received.empty():
            release_memory()


def main() -> None:
    _die_with_parent()
    # Whatever a library prints must not land among the messages.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    received: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), received), daemon=True).start()

    def send(kind: str, payload: object) -> None:
        replies.write(frame(kind, payload))
        replies.flush()

    _serve(received, send)
