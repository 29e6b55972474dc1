"""A link that is running, with all that it has delivered and dropped."""

import time
from collections import Counter
from contextlib import asynccontextmanager

from feedermend.adapters.cancelling import in_background
from feedermend.agent.control.effects import Command
from feedermend.agent.control.events import LinkChanged
from feedermend.agent.grid.state import Device
from tests.support.shared import network_data
from tests.support.waiting import until


def awkward_network():
    """One device of each kind, with ids that mean something to MQTT and to spreadsheets."""
    data = network_data("cui4")
    data["name"] = "north/#2+"
    for element, name in zip(data["switches"], ["S1", "a/b", "a%2Fb", "+#"], strict=True):
        element["id"] = name
    data["buses"].append({"id": "5"})
    data["regulators"] = [{"id": "R", "from": "4", "to": "5", "tap": {"step_percent": 1, "min": -8, "max": 8}}]
    data["capacitors"] = [{"id": "=C", "bus": "2", "step_kvar": 300, "steps": 3}]
    data["generators"] = [{"id": "G", "bus": "3", "p_kw": 100, "q_kvar": 0, "dispatchable": True}]
    data["loads"][0]["sheddable"] = 0.5
    return data


def switch(name):
    return Device("switch", name)


def command(device, action, setting=None, life_s=60):
    return Command(
        f"{action}-1", switch(device) if isinstance(device, str) else device, action, time.time() + life_s, setting
    )


class Heard:
    def __init__(self, link):
        self.link, self.events, self.drops = link, [], Counter()

    def all(self, kind, **fields):
        return [e for e in self.events if isinstance(e, kind) and all(getattr(e, k) == v for k, v in fields.items())]

    async def first(self, kind, **fields):
        return (await until(lambda: self.all(kind, **fields)))[0]


@asynccontextmanager
async def running(link, *, wait=True):
    heard = Heard(link)
    async with in_background(link.run(heard.events.append, lambda cause: heard.drops.update([cause]))):
        if wait:
            await heard.first(LinkChanged, up=True)
        yield heard
