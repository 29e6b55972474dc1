"""The HTTP API, version 1."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Annotated, TypeVar

from aiohttp import web
from pydantic import BaseModel, ConfigDict, Field

from ...agent.control.events import Mode, OperatorAction, OperatorVerb
from ...agent.errors import InputError
from ..files.documents import parse_json, validated
from ..service import LiveAgent
from .access import AccessCheck, failure
from .background import BackgroundFailed, BackgroundProcess
from .feed import Feed
from .figures import figures_after
from .history import incident_detail, incident_list
from .outline import encoded_outline
from .status import status

Inject = Callable[[str], None]
"""Makes something happen to a simulated feeder."""

_PRINTABLE = r"^[^\x00-\x1f\x7f]*$"
_Name = Annotated[str, Field(min_length=1, max_length=200, pattern=_PRINTABLE)]
_Model = TypeVar("_Model", bound=BaseModel)
_Result = TypeVar("_Result")
_BODY_WAIT_S = 10.0
_SCOPE = {"incident", "feeder"}
_TAKES: dict[OperatorVerb, tuple[set[str], set[str]]] = {
    "approve": ({"plan_id"}, {"steps", "revision", "alternative"}),
    "reject": ({"plan_id"}, set()),
    "abort": (set(), _SCOPE),
    "resume": (set(), {*_SCOPE, "revision"}),
    "return_to_normal": (set(), {*_SCOPE, "revision"}),
    "restore_interrupted": ({"incident"}, set()),
    "set_mode": ({"mode"}, {"feeder"}),
    "tag": ({"switch"}, {"reason"}),
    "acknowledge": ({"alarm"}, set()),
}
"""What each action needs, and what else it may be given. The rest need a switch."""


class _Action(BaseModel):
    model_config = ConfigDict(extra="forbid")

    action: OperatorVerb
    plan_id: _Name | None = None
    switch: _Name | None = None
    mode: Mode | None = None
    feeder: _Name | None = None
    incident: _Name | None = None
    steps: Annotated[int, Field(strict=True, ge=1, le=10_000)] | None = None
    reason: Annotated[str, Field(max_length=500, pattern=_PRINTABLE)] | None = None
    alarm: _Name | None = None
    revision: Annotated[int, Field(strict=True, ge=0, le=10**9)] | None = None
    alternative: Annotated[int, Field(strict=True, ge=1, le=10_000)] | None = None


class _Simulated(BaseModel):
    model_config = ConfigDict(extra="forbid")

    do: _Name
    place: str | None = None
    device: _Name | None = None
    mode: _Name | None = None


class Api:
    """The handlers of the HTTP routes."""

    def __init__(self, agent: LiveAgent, guard: AccessCheck, inject: Inject | None) -> None:
        self._agent, self._guard, self._inject = agent, guard, inject
        self._quick, self._slow = BackgroundProcess("console", agent.grid), BackgroundProcess("history", agent.grid)
        self._feed = Feed(agent, self._quick)
        self._unsubscribe = agent.subscribe(self._feed.hear)
        self._outline: asyncio.Task[bytes] | None = None

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/session", self._session),
            web.get("/api/v1/status", self._status),
            web.get("/api/v1/network", self._network),
            web.get("/api/v1/state", self._state),
            web.get("/api/v1/preview", self._preview),
            web.get("/api/v1/alarms", self._alarms),
            web.get("/api/v1/incidents", self._incidents),
            web.get("/api/v1/incidents/{id}", self._incident),
            web.post("/api/v1/actions", self._act),
            *([web.post("/api/v1/simulator", self._simulate)] if self._inject else []),
        ]

    async def close(self) -> None:
        self._unsubscribe()
        if self._outline:
            self._outline.cancel()
        await self._feed.close()
        await asyncio.gather(self._quick.close(), self._slow.close())

    async def _session(self, request: web.Request) -> web.Response:
        name, role = self._guard.viewer(request) or (None, "viewer")
        return web.json_response({"name": name, "role": role, "simulator": self._inject is not None})

    async def _status(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        agent = self._agent
        return web.json_response({"at": agent.now(), **status(agent.grid, agent.view(), agent.health().problems)})

    async def _network(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        if self._outline is None or (self._outline.done() and self._outline.exception()):
            self._outline = asyncio.create_task(self._quick.call(encoded_outline))
        return web.Response(body=await _available(asyncio.shield(self._outline)), content_type="application/json")

    async def _state(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        return web.Response(
            body=await self._feed.after(request.query.get("since", "")), content_type="application/json"
        )

    async def _preview(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        view, query = self._agent.view(), request.query
        held = next((i.plan for i in view.incidents if i.plan and i.plan.id == query.get("plan_id")), None)
        if held is None:
            raise failure(web.HTTPConflict, "that is not the current plan")
        plans = dict(enumerate((held.plan, *held.plan.alternatives)))
        try:
            plan, last = plans[int(query.get("alternative", "0"))], int(query["step"])
        except (KeyError, ValueError):
            raise failure(web.HTTPBadRequest, "give the number of a step, and of an alternative if any") from None
        done = held.progress.count("done")
        if not done <= last <= len(plan.sequence) or (done and plan is not held.plan):
            raise failure(web.HTTPConflict, "that step does not lie ahead")
        found = await _available(self._quick.call(figures_after, view.state, plan.sequence[done:last]))
        return web.json_response({"figures": found})

    async def _alarms(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        return web.json_response({"alarms": [vars(alarm) for alarm in self._agent.loop.machine.alarm_log()]})

    async def _incidents(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        return web.json_response(await _available(self._slow.call(incident_list, self._agent.journal_path)))

    async def _incident(self, request: web.Request) -> web.Response:
        self._guard.viewer(request)
        found = await _available(self._slow.call(incident_detail, self._agent.journal_path, request.match_info["id"]))
        if "error" in found:
            raise failure(web.HTTPNotFound, found["error"])
        return web.json_response(found)

    async def _act(self, request: web.Request) -> web.Response:
        operator = self._guard.operator(request).name
        asked = await _body(request, _Action)
        details = asked.model_dump(exclude={"action"}, exclude_none=True)
        needed, optional = _TAKES.get(asked.action, ({"switch"}, set()))
        if set(details) - optional != needed:
            takes = [*needed, *(f"optionally {key}" for key in sorted(optional))]
            raise failure(web.HTTPBadRequest, f"{asked.action} takes {', '.join(takes) or 'nothing else'}")
        if refusal := await self._agent.submit(OperatorAction(0, operator, asked.action, **details)):
            raise failure(web.HTTPConflict, refusal.reason)
        return web.json_response({"ok": True, "operator": operator, "action": asked.action})

    async def _simulate(self, request: web.Request) -> web.Response:
        self._guard.operator(request)
        assert self._inject
        try:
            self._inject((await _body(request, _Simulated)).model_dump_json(exclude_none=True))
        except InputError as error:
            raise failure(web.HTTPBadRequest, str(error)) from None
        return web.json_response({"ok": True})


async def _available(work: Awaitable[_Result]) -> _Result:
    try:
        return await work
    except BackgroundFailed as error:
        raise failure(web.HTTPServiceUnavailable, str(error)) from None


async def _body(request: web.Request, model: type[_Model]) -> _Model:
    if request.content_type != "application/json":
        raise failure(web.HTTPUnsupportedMediaType, "send application/json")
    try:
        # An action that trickles in could take effect long after it was meant.
        text = (await asyncio.wait_for(request.read(), _BODY_WAIT_S)).decode()
        return validated(model, parse_json(text, "the request"), "the request")
    except TimeoutError:
        raise failure(web.HTTPRequestTimeout, "the request came too slowly") from None
    except UnicodeDecodeError:
        raise failure(web.HTTPBadRequest, "the request is not UTF-8") from None
    except InputError as error:
        raise failure(web.HTTPBadRequest, str(error)) from None
