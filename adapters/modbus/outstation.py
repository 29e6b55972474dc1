"""Served stations as Modbus TCP units. A point is one bit or one register, and its table is Modbus's own."""

import struct
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from ..field.sockets import LinkError, Listener, Stream
from ..field.stations.points import StationWrite
from ..field.stations.served import ServedStation

# Many masters read only coils and holding registers, so those show the inputs of the same number.
_READ = {1: "discrete_input", 2: "discrete_input", 3: "input_register", 4: "input_register"}
_WRITTEN = {5: "coil", 15: "coil", 6: "holding_register", 16: "holding_register"}
_HEADER = struct.Struct(">HHH")
_LONGEST_FRAME = 254


class _StationTables:
    def __init__(self, station: ServedStation) -> None:
        self._station = station
        self._echo: list[int] = []

    async def async_getValues(self, _unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        if function in _WRITTEN:
            return self._echo
        keys = [(_READ[function], at) for at in range(address, address + count)]
        if not all(key in self._station.values for key in keys):
            return ExcCodes.ILLEGAL_ADDRESS
        return [int(self._station.values[key] or 0) for key in keys]

    async def async_setValues(self, _unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        table, station = _WRITTEN[function], self._station
        writes = [
            StationWrite((table, at), "on" if value else "off")
            if table == "coil"
            else StationWrite((table, at), value=value)
            for at, value in enumerate(values, address)
        ]
        if not all(write.key in station.outputs for write in writes):
            return ExcCodes.ILLEGAL_ADDRESS
        self._echo = values
        return None if all(map(station.accepts, writes)) and all(map(station.obeys, writes)) else ExcCodes.ILLEGAL_VALUE


@asynccontextmanager
async def serving(stations: Sequence[ServedStation], listener: Listener) -> AsyncIterator[str]:
    units, framer = {int(station.address): station for station in stations}, FramerSocket(DecodePDU(is_server=True))

    async def answer(frame: bytes) -> ModbusPDU:
        unit, function = frame[_HEADER.size : _HEADER.size + 2]
        if unit not in units:
            return ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE)
        if function not in _READ | _WRITTEN:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        try:
            if request := framer.handleFrame(frame, 0, 0)[1]:
                return await request.datastore_update(_StationTables(units[unit]), unit)  # type: ignore[arg-type]
        except (ModbusException, ValueError, struct.error):
            pass
        listener.on_junk()
        return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)

    async def converse(stream: Stream) -> None:
        while True:
            transaction, protocol, size = _HEADER.unpack(header := await stream.read(_HEADER.size))
            if protocol or not 2 <= size <= _LONGEST_FRAME:
                listener.on_junk()
                raise LinkError("it sent bytes that are no frame")
            response = await answer(frame := header + await stream.read(size))
            response.transaction_id, response.dev_id = transaction, frame[_HEADER.size]
            stream.write(framer.buildFrame(response))

    async with listener.serving(converse) as url:
        yield str(url)
