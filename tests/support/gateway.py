"""A Modbus TCP gateway written from the protocol alone, which records every request and misbehaves on demand."""

import asyncio
import struct
from collections import defaultdict
from contextlib import suppress

_TABLES = {1: "coil", 2: "discrete_input", 3: "holding_register", 4: "input_register"}


class Gateway:
    def __init__(self, most_connections=99):
        self.memory = defaultdict(int)
        """By unit, table and address."""
        self.reads, self.writes = [], []
        """Each is the unit, the function, the address, and the count or the further words."""
        self.misbehave = lambda unit, function, address: None
        """May give "silent", or an exception code."""
        self.port = 0
        self._most_connections = most_connections
        self._writers = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"modbus://127.0.0.1:{self.port}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.close()
        await asyncio.sleep(0)

    def put(self, unit, table, address, *words):
        self.memory.update(((unit, table, at), word) for at, word in enumerate(words, address))

    async def _serve(self, reader, writer):
        self._writers.add(writer)
        refused = len(self._writers) > self._most_connections
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while not refused:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                if reply := self._answer(unit, await reader.readexactly(length - 1)):
                    writer.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)
        self._writers.discard(writer)
        writer.close()

    def _answer(self, unit, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        if function in _TABLES:
            self.reads.append((unit, function, address, count))
            values = [self.memory[unit, _TABLES[function], at] for at in range(address, address + count)]
            data = struct.pack(f">{count}H", *values)
            if function <= 2:
                data = sum(bit << at for at, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
            reply = bytes([function, len(data)]) + data
        else:
            data = {15: b"\0" + request[6:], 16: request[6:]}.get(function, request[3:])
            self.writes.append((unit, function, address, *struct.unpack(f">{len(data) // 2}H", data)))
            reply = request[:5] if function in (15, 16) else request
        mishap = self.misbehave(unit, function, address)
        return reply if mishap is None else None if mishap == "silent" else bytes([function | 0x80, mishap])
