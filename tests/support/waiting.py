"""Waiting for a condition, with a limit that a loaded machine meets."""

import asyncio
import time
from pathlib import Path


def wait_for(condition, limit_s=90, explain=str):
    deadline = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {limit_s} s\n{explain()}"
        time.sleep(0.01)
    return result


async def until(condition, limit_s=90, explain=str):
    deadline = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {limit_s} s\n{explain()}"
        await asyncio.sleep(0.01)
    return result


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False
