"""A TCP relay on loopback that records, delays, spoils and cuts what passes; and tshark's reading of the record."""

import asyncio
import json
import subprocess
from contextlib import asynccontextmanager, suppress

from tests.support.shared import tool

_DISSECTED_AT = {"dnp3": 20000, "iec104": 2404}
_WARNING = 0x600000


class Relay:
    """`onward` and `back` see each chunk, from the client and from the server, and return what is to pass."""

    def __init__(self, target_port):
        self.target_port, self.port = target_port, None
        self.onward = self.back = lambda data: data
        self.connections = []
        self._writers, self._open_at = [], {"onward": 0, "back": 0}
        self._refusing_until = 0

    def hold(self, way, seconds):
        self._open_at[way] = asyncio.get_running_loop().time() + seconds

    def cut(self, seconds=0):
        self._refusing_until = asyncio.get_running_loop().time() + seconds
        while self._writers:
            self._writers.pop().transport.abort()

    def tell_client(self, data):
        self._writers[-2].write(data)

    async def serve(self, reader, writer):
        try:
            if asyncio.get_running_loop().time() < self._refusing_until:
                raise ConnectionError
            answers, onward = await asyncio.open_connection("127.0.0.1", self.target_port)
        except OSError:
            writer.transport.abort()
            return
        self._writers += [writer, onward]
        self.connections.append(record := [])
        with suppress(asyncio.CancelledError):
            await asyncio.gather(
                self._pass("onward", reader, onward, record), self._pass("back", answers, writer, record)
            )

    async def _pass(self, way, reader, writer, record):
        with suppress(OSError):
            while data := await reader.read(1400):
                data = getattr(self, way)(data)
                await asyncio.sleep(self._open_at[way] - asyncio.get_running_loop().time())
                if reader.exception() or writer.is_closing():
                    break
                if data:
                    record.append((way, data))
                    writer.write(data)
        writer.transport.abort()


@asynccontextmanager
async def relay_to(port):
    relay = Relay(port)
    server = await asyncio.start_server(relay.serve, "127.0.0.1", 0)
    relay.port = server.sockets[0].getsockname()[1]
    try:
        yield relay
    finally:
        server.close()
        relay.cut(3600)


def dissected(protocol, connections, folder, *fields):
    """tshark's complaints, and all the values that it found of each field."""
    complaints, found = [], {field: set() for field in fields}
    for record in filter(None, connections):
        dump = "".join(f"{'I' if way == 'onward' else 'O'} 000000 {data.hex(' ')}\n" for way, data in record)
        to_file = [tool("text2pcap"), "-q", "-D", "-T", f"40000,{_DISSECTED_AT[protocol]}", "-", folder / "wire.pcap"]
        subprocess.run(to_file, input=dump, text=True, check=True, capture_output=True)
        wanted = [word for name in ("_ws.expert.severity", "_ws.expert.message", *fields) for word in ("-e", name)]
        read = subprocess.run([tool("tshark"), "-r", folder / "wire.pcap", "-T", "json", *wanted], capture_output=True)
        for packet in json.loads(read.stdout):
            layers = packet["_source"]["layers"]
            notes = zip(layers.get("_ws.expert.severity", ()), layers.get("_ws.expert.message", ()), strict=False)
            complaints += [message for severity, message in notes if int(severity) >= _WARNING]
            for field in fields:
                found[field].update(layers.get(field, ()))
    return complaints, found
