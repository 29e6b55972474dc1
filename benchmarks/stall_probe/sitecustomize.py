"""On the path of any release's agent, this logs each turn of its event loop that takes long."""

import os
import selectors
import sys
import time

_WORTH_LOGGING_S = 0.005


def _watch(log) -> None:
    wait, woke_at = selectors.EpollSelector.select, None

    def timed_wait(selector, timeout=None):
        nonlocal woke_at
        if woke_at and (busy_s := time.time() - woke_at) > _WORTH_LOGGING_S:
            log.write(f"{woke_at} {busy_s}\n")
        ready = wait(selector, timeout)
        woke_at = time.time()
        return ready

    selectors.EpollSelector.select = timed_wait


if "run" in sys.orig_argv:
    _watch(open(os.environ["STALL_LOG"], "w", buffering=1))  # noqa: PTH123, SIM115
