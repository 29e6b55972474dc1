"""One state for all consoles: built at a bounded rate, away from the agent's decisions, and sent as differences."""

import asyncio
import json
import secrets
import time
from collections import deque
from contextlib import suppress
from dataclasses import replace

from ...agent.control.effects import Command, Effect, Notice, PublishPlan, PublishStatus
from ...agent.grid.state import State
from ..service import LiveAgent
from .background import BackgroundFailed, BackgroundProcess
from .figures import figures
from .status import Json, field_state, notice_json, status

BEAT_S = 1.0
_QUIET_S = 0.08  # after a decision; the next one, and its command, usually follow within it
_MOST_DEFERRED_S = 0.4
_MOST_SHARE_OF_TIME = 0.05
_FIGURES_WAIT_S = 0.15
_MOST_TRAIL_S = 15.0
_MOST_NOTICES = 200
_KEPT_STATES = 4


class Feed:
    """Builds the state that every open console is sent."""

    def __init__(self, agent: LiveAgent, background: BackgroundProcess) -> None:
        self._agent, self._background = agent, background
        self._run, self._count = secrets.token_hex(4), 0
        self._states: dict[str, Json] = {}
        """The last few, by revision."""
        self._encoded: dict[str, bytes] = {}
        """Answers with the newest state, by the revision that they start from."""
        self._notices: deque[Json] = deque(maxlen=_MOST_NOTICES)
        self._stirred = asyncio.Event()
        self._decided_at = self._built_at = self._rest_until = 0.0
        self._building: asyncio.Task[None] | None = None
        self._solving: asyncio.Task[None] | None = None
        self._solved: tuple[State, Json | None, float] | None = None

    def hear(self, effect: Effect) -> None:
        if isinstance(effect, Notice):
            self._notices.append(notice_json(effect))
        if isinstance(effect, Notice | Command | PublishPlan | PublishStatus):
            self._decided_at = time.monotonic()
            self._stirred.set()

    async def after(self, revision: str) -> bytes:
        """The first state after that one, within about `BEAT_S`. It is whole, unless the asker has a recent one."""
        is_old = time.monotonic() - self._built_at > BEAT_S or self._stirred.is_set()
        if is_old or not self._states or revision == next(reversed(self._states)):
            if self._building is None or self._building.done():
                self._building = asyncio.create_task(self._build_when_due())
            await asyncio.shield(self._building)
        revision = revision if revision in self._states else ""
        if revision not in self._encoded:
            newest = next(reversed(self._states.values()))
            answer = _difference(self._states[revision], newest) if revision else newest
            self._encoded[revision] = json.dumps({**answer, "whole": not revision}, separators=(",", ":")).encode()
        return self._encoded[revision]

    async def close(self) -> None:
        if tasks := [task for task in (self._building, self._solving) if task]:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _build_when_due(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stirred.wait(), self._built_at + BEAT_S - time.monotonic())
        await asyncio.sleep(self._rest_until - time.monotonic())
        await self._give_way()
        if solving := self._solve(self._agent.view().state):
            await asyncio.wait([solving], timeout=_FIGURES_WAIT_S)
            await self._give_way()
        self._build()

    async def _give_way(self) -> None:
        for _ in range(round(_MOST_DEFERRED_S / 0.02)):
            if time.monotonic() > self._decided_at + _QUIET_S and not self._agent.loop.inbox:
                return
            await asyncio.sleep(0.02)

    def _solve(self, state: State) -> asyncio.Task[None] | None:
        async def solve() -> None:
            with suppress(BackgroundFailed):
                self._solved = state, await self._background.call(figures, state), time.monotonic()

        # While a plan is being made, the solver has first call on the cores.
        is_wanted = self._agent.loop.phase != "planning" and (self._solved is None or self._solved[0] != state)
        if not is_wanted or (self._solving and not self._solving.done()):
            return None
        self._solving = asyncio.create_task(solve())
        return self._solving

    def _build(self) -> None:
        agent, began = self._agent, time.monotonic()
        self._stirred.clear()
        self._count += 1
        view, revision = agent.view(), f"{self._run}-{self._count}"
        state = {
            "revision": revision,
            "at": agent.now(),
            **status(agent.grid, view, agent.health().problems),
            **field_state(agent.grid, view),
            "notices": list(self._notices),
            "figures": self._figures(view.state),
        }
        self._states = dict([*self._states.items(), (revision, state)][-_KEPT_STATES:])
        self._encoded.clear()
        self._built_at = time.monotonic()
        self._rest_until = self._built_at + min((self._built_at - began) / _MOST_SHARE_OF_TIME, BEAT_S)

    def _figures(self, now: State) -> Json | None:
        """They may trail the loads for a moment, but never the positions."""
        if self._solved is None:
            return None
        solved, found, solved_at = self._solved
        if time.monotonic() < solved_at + _MOST_TRAIL_S:
            solved = replace(solved, load_kva=now.load_kva, generation_kva=now.generation_kva)
        return found if solved == now else None


def _difference(old: Json, new: Json) -> Json:
    changed = {key: value for key, value in new.items() if value is not old[key] and value != old[key]}
    if "switches" in changed:
        changed["switches"] = {name: row for name, row in new["switches"].items() if row != old["switches"][name]}
    return {**changed, "revision": new["revision"], "at": new["at"]}
