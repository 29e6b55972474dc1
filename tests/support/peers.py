"""The simulated feeder behind a remote terminal unit that is built on someone else's library.

The unit is a process that takes each switch's state as a line of JSON, and prints each operation as one.
"""

import asyncio
import json
import sys
from contextlib import asynccontextmanager, suppress
from itertools import count

import pytest

from feedermend.adapters.cancelling import in_background
from feedermend.adapters.field.wire import Wire
from feedermend.adapters.points import field_devices, fields_of
from feedermend.agent.control.effects import Command
from feedermend.agent.control.events import SwitchReport
from tests.support.links import switch
from tests.support.shared import CHECKOUT, tool

PEERS = CHECKOUT / "tests" / "peers"
_PROFILES = {
    "dnp3": """point,type,address,scale,code
closed,double,0\nfault,binary,0\nlockout,binary,1\ntagged,binary,2\nlocal,binary,3
v_pu,analog,0,0.0001\ni_a,analog,1,0.1\np_kw,analog,2\nq_kvar,analog,3
open,binary_output,0,,trip\nclose,binary_output,0,,close\nreset,binary_output,1,,pulse_on""",
    "iec104": """point,type,address,code
closed,double,1\nfault,single,11\nlockout,single,12\ntagged,single,13\nlocal,single,14
v_pu,float,21\ni_a,float,22\np_kw,float,23\nq_kvar,float,24
open,double,31,off\nclose,double,31,on\nreset,single,32,on""",
    "sparkplug": """point,metric,value
closed,closed\nfault,fault\nlockout,lockout\ntagged,tagged\nlocal,local\nv_pu,v_pu\ni_a,i_a\np_kw,p_kw\nq_kvar,q_kvar
open,closed,false\nclose,closed,true\nreset,reset""",
}


def peer_command(name):
    if name.startswith("sparkplug"):
        if not (PEERS / "node_modules").is_dir():
            pytest.skip("needs `npm install` in tests/peers")
        return [tool("node"), PEERS / f"{name}.js"]
    pytest.importorskip("opendnp3" if name.startswith("dnp3") else "c104")
    return [sys.executable, PEERS / f"{name}.py"]


@asynccontextmanager
async def peer(name, *arguments):
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(*peer_command(name), *map(str, arguments), **pipes)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def peer_point_map(protocol, grid, url, folder):
    (folder / "rtu.csv").write_text(_PROFILES[protocol])
    header, place = {
        "dnp3": ("link,station,offset", lambda n: f"{url},10,{4 * n}"),
        "iec104": ("link,station,offset", lambda n: f"{url},1,{100 * n}"),
        "sparkplug": ("group,node,address", lambda n: f"north,rtu,{n}"),
    }[protocol]
    lines = (f"{name},rtu.csv,{place(n)}" for n, name in enumerate(grid.switches))
    (path := folder / "points.csv").write_text("\n".join([f"device,profile,{header}", *lines]))
    return path


class ForeignField(Wire):
    """The simulator's wire, and its simulated end too."""

    name, url, problem = "peer", "peer", None
    link = probe = None

    def __init__(self, grid, protocol, *arguments):
        self.devices, self._names = tuple(field_devices(grid)), list(grid.switches)
        self._peer = peer(f"{protocol}_rtu", *arguments)
        self.operations, self.floods_at_lockout = [], False
        self.on_operation = lambda: None

    def simulated(self, hooks):
        self._hooks = hooks
        return self

    async def __aenter__(self):
        self._process = await self._peer.__aenter__()
        await self._process.stdout.readline()
        self._listening = in_background(self._listen())
        await self._listening.__aenter__()
        return self

    async def __aexit__(self, *_):
        await self._listening.__aexit__(None, None, None)
        await self._peer.__aexit__(None, None, None)

    def carries(self, device):
        return True

    def publish(self, news):
        if isinstance(news, SwitchReport):
            flood = bool(self.floods_at_lockout and news.lockout)
            self.floods_at_lockout &= not flood
            state = {"n": self._names.index(news.switch), **fields_of(news), "flood": flood}
            self._process.stdin.write(f"{json.dumps(state)}\n".encode())

    async def _listen(self):
        numbers = count()
        async for line in self._process.stdout:
            said = json.loads(line)
            name, action = self._names[said["n"]], said["action"]
            self._hooks.on_command(Command(f"peer-{next(numbers)}", switch(name), action, 1e12))
            if action != "reset":
                self.operations.append(f"{action} {name}")
                self.on_operation()
