"""Lists what the installed feedermend offers, one fact to a line. From a656988 it wrote `offered.json`:

    git archive --prefix=feedermend/ a656988 | tar -x -C FOLDER
    PYTHONPATH=FOLDER python tests/product/first_release/record.py

So it uses only what both that release and this one have.
"""

import enum
import inspect
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Mapping
from contextlib import ExitStack, chdir, contextmanager
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest.mock import Mock

import paho.mqtt.client as mqtt
import typer.main
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel
from typer.testing import CliRunner

from feedermend import api
from feedermend.adapters.config import Config
from feedermend.adapters.console.api import Api
from feedermend.adapters.journal.encoding import EFFECT_KINDS, EVENT_KINDS
from feedermend.cli.main import build_app

FIXTURE = Path(__file__).with_name("offered.json")
FEEDERMEND = [sys.executable, "-m", "feedermend.cli"]
EVENTS = """time,device,point,value
2025-03-01T10:00:00,S2,fault,1
2025-03-01T10:00:00,S3,fault,1
2025-03-01T10:00:01,S2,closed,0
2025-03-01T10:00:01,S2,lockout,1
2025-03-01T10:05:00,S3,closed,0
"""
QUICK_DEVICES = "--set report_s=0.3 --set operate_s=0.05 --set recloser_dead_s=0.2 --set breaker_dead_s=0.2"
INHERITED = {*dir(BaseModel), *dir(tuple), *dir(ValueError)}


def is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("feedermend.")


def parts_of(hint):
    return [hint, *(part for inner in get_args(hint) for part in parts_of(inner))]


def words_of(hint):
    """The values that a `Literal` or an enumeration allows."""
    for part in parts_of(hint):
        if get_origin(part) is Literal or isinstance(part, enum.EnumType):
            yield from map(str, get_args(part) or part)


def fields_of(kind):
    if issubclass(kind, BaseModel):
        return {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
    return get_type_hints(kind)


def attributes_of(kind):
    found = dict.fromkeys(set(dir(kind)) - INHERITED)
    for name in found:
        if isinstance(member := getattr(kind, name), property):
            found[name] = get_type_hints(member.fget).get("return")
    return found | fields_of(kind)


def paths(path, members, members_of, above=()):
    """By the way to each member and never by its class, since classes may be renamed."""
    for name, hint in members.items():
        if not name.startswith("_"):
            yield f"{path}.{name}"
            yield from (f"{path}.{name} = {word}" for word in words_of(hint))
            for kind in (part for part in parts_of(hint) if is_ours(part) and part not in above):
                yield from paths(f"{path}.{name}", members_of(kind), members_of, (*above, kind))


def parameters(name, function):
    listed = inspect.signature(function).parameters.values()
    yield f"{name} requires {[each.name for each in listed if each.default is each.empty]}"
    for position, each in enumerate(listed):
        yield f"{name}({each.name}{'' if each.default is each.empty else f'={each.default!r}'})"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name} takes {each.name} at {position}"


def kind_held(value):
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    return type(next(iter(items), None))


def python():
    samples = {"Grid": api.load("cui9"), "InputError": api.InputError("origin", "cause")}
    for name in api.__all__:
        thing = getattr(api, name)
        yield name
        if inspect.isfunction(thing) or name in ("Policy", "InputError"):
            yield from parameters(name, thing)
        if inspect.isclass(thing):
            held = {key: kind_held(value) for key, value in vars(samples.get(name, Mock)).items()}
            members = attributes_of(thing) | (held if name in samples else {})
            yield from paths(name, members, attributes_of, (thing,))
    assert import_module("feedermend.agent.errors").InputError is api.InputError
    yield "feedermend.agent.errors.InputError"
    yield from parameters("feedermend.cli.main:main", import_module("feedermend.cli.main").main)


def shipped():
    networks = Path(str(files("feedermend.networks")))
    for path in (*networks.glob("*.json"), *networks.glob("measurements/*.csv")):
        yield f"feedermend.networks {path.relative_to(networks)}"
    for path in (files("feedermend.adapters.modbus") / "shipped").iterdir():
        yield f"profile {Path(path.name).stem}"


def zones():
    for path in Path(str(files("feedermend.networks"))).glob("*.json"):
        grid = api.load(path.stem)
        yield f"{path.stem} buses {' '.join(f'{bus}:{grid.bus_zone(bus)}' for bus in grid.bus_ids)}"
        yield f"{path.stem} switches {' '.join(f'{name}:{a},{b}' for name, (a, b) in grid.switch_zones.items())}"


def flags(command=None, path="feedermend"):
    command = command or typer.main.get_command(build_app([]))
    arguments = [param for param in command.params if param.param_type_name == "argument"]
    names = {
        param: f"argument {arguments.index(param)}" if param in arguments else param.opts[0] for param in command.params
    }
    yield f"{path} requires {sorted(name for param, name in names.items() if param.required)}"
    for param, name in names.items():
        yield f"{path} {name} {'is a flag' if getattr(param, 'is_flag', False) else 'takes a value'}"
        yield from (f"{path} {name} = {word}" for word in words_of(param.type_descriptor.annotation))
        if param.multiple or param.nargs != 1:
            yield f"{path} {name} repeats"
        if param.default is not None:
            yield f"{path} {name} defaults to {param.default}"
        if param.envvar:
            yield f"{path} {name} reads {param.envvar}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{path} {word}")


def configuration():
    return paths("config", fields_of(Config), fields_of)


def stored():
    for name, kind in (EVENT_KINDS | EFFECT_KINDS).items():
        yield name
        yield from paths(name, fields_of(kind), fields_of, (kind,))


def routes():
    return (f"{route.method} {route.path}" for route in Api.routes(Mock()))


def keys(path, value):
    """A key that is an id or an address is given as `*`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            inside = f"{path}.{key if re.fullmatch('[a-z]([a-z_][a-z0-9_]*)?', key) else '*'}"
            yield inside
            yield from keys(inside, inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(f"{path}[]", inner)


def answer(*words):
    arguments = [*map(str, words), "--json"]
    return json.loads(CliRunner().invoke(build_app(arguments), arguments, catch_exceptions=False).stdout)


def json_keys():
    Path("events.csv").write_text(EVENTS)
    measured = (files("feedermend.networks") / "measurements" / "cui_table9_measurements.csv").read_text()
    Path("meters.csv").write_text(measured.replace("3412.1", "2412.1"))
    for line in (
        "check cui9",
        "plan cui9 --fault bus:5 --alternatives 1",
        "plan cui9 --fault bus:5 --method two-stage",
        "study cui9",
        "estimate cui33_metered meters.csv",
        "convert cui9 tables",
        "init cui9 --dir starter",
        "token add ana --file tokens.json",
        "token list --file tokens.json",
        "replay cui9 events.csv",
        "stress cui4 --scenarios 2 --jobs 1",
    ):
        yield from keys(f"{line.split()[0]} ", answer(*line.split()))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(look):
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        try:
            if found := look():
                return found
        except OSError:  # not listening yet
            pass
        time.sleep(0.1)
    raise TimeoutError(inspect.getsource(look))


@contextmanager
def started(line):
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([*FEEDERMEND, *line.split(), "--json"], **pipes, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def overhearing(port, heard):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("#")
    client.on_message = lambda _client, _data, message: heard.append((message.topic, message.payload))
    eventually(lambda: client.connect("127.0.0.1", port) == 0)
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def live():
    """An agent and a simulator, through one fault and its approved plan: topics, answers, metrics and `--json`."""
    broker, console, heard = free_port(), f"127.0.0.1:{free_port()}", []
    Path("site.toml").write_text(f'network = "cui9"\nstate_dir = "state"\n[mqtt]\nembedded_port = {broker}\n')
    token = answer("token", "add", "ana", "--role", "operator", "--state-dir", "state")["token"]
    Path("token").write_text(token)
    reach = "--url", f"http://{console}", "--token-file", "token"

    def get(path):
        request = urllib.request.Request(f"http://{console}{path}", headers={"Authorization": f"Bearer {token}"})
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
            return response.read().decode()

    def status():
        return json.loads(get("/api/v1/status"))

    with ExitStack() as stack:
        demo = stack.enter_context(started("demo cui4"))
        agent = stack.enter_context(started(f"run --config site.toml --mode approve --http {console}"))
        bench = stack.enter_context(overhearing(broker, heard))
        field = stack.enter_context(started(f"sim --config site.toml {QUICK_DEVICES}"))
        eventually(lambda: sum(topic.endswith("/S2/state") for topic, _ in heard) > 1 and get("/healthz"))
        yield from keys("doctor ", answer("doctor", "--config", "site.toml"))
        bench.publish("feedermend/cui9/sim/inject", "fault bus:5")
        eventually(lambda: (status()["plan"] or {}).get("awaits_approval"))
        proposed = answer("status", *reach)
        plan, incident = proposed["plan"]["id"], proposed["incident"]["id"]
        yield from keys("status ", proposed)
        yield from keys("GET /api/v1/preview ", json.loads(get(f"/api/v1/preview?plan_id={plan}&step=1")))
        yield from keys("operate ", answer("operate", "approve", plan, *reach))
        eventually(lambda: status()["phase"] == "restored")
        eventually(lambda: any(topic.endswith("/truth") and b'"reset"' in payload for topic, payload in heard))
        for path in ("/healthz", *(f"/api/v1/{leaf}" for leaf in ("session", "status", "network", "state"))):
            yield from keys(f"GET {path} ", json.loads(eventually(lambda path=path: get(path))))
        yield from keys("GET /api/v1/incidents ", json.loads(get("/api/v1/incidents")))
        yield from keys("GET /api/v1/incidents/{id} ", json.loads(get(f"/api/v1/incidents/{incident}")))
        yield f"GET / is a page: {'<html' in get('/')}"
        for family in text_string_to_metric_families(get("/metrics")):
            for sample in (sample for sample in family.samples if sample.name.startswith("feedermend")):
                labels = {key: "*" if key == "le" else value for key, value in sample.labels.items()}
                yield f"metric {family.type} {sample.name} {labels}"
        for name, process in {"sim": field, "run": agent}.items():
            process.terminate()
            yield from keys(f"{name} ", json.loads(process.communicate(timeout=60)[0]))
        yield from keys("demo ", json.loads(demo.communicate(timeout=60)[0]))
    yield from keys("replay of a journal ", answer("replay", "cui9", "state"))
    for topic, payload in heard:
        pattern = re.sub(r"/S\d+/", "/*/", topic)
        yield f"topic {pattern}"
        if payload.startswith(b"{"):
            yield from keys(f"topic {pattern} ", json.loads(payload))


AREAS = {
    area.__name__: area for area in (python, shipped, zones, flags, configuration, stored, routes, json_keys, live)
}


def offered(area):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return sorted(set(AREAS[area]()))


if __name__ == "__main__":
    FIXTURE.write_text(json.dumps({area: offered(area) for area in AREAS}, indent=0) + "\n")
