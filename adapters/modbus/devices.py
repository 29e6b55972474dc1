"""The devices' side of Modbus, for the simulator: a server for each endpoint of a point map."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, cast

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusBaseServer, ModbusSerialServer, ModbusTcpServer

from ...agent.control.effects import Command
from ...agent.control.events import CommandResult
from ...agent.errors import InputError
from ...agent.grid.state import Device
from ..points import Dropped, Report, device_of
from .endpoints import Endpoint, SerialEndpoint, TcpEndpoint
from .image import Image
from .pointmap import PointMap
from .registers import Table

_TABLES: dict[int, Table] = {
    **dict.fromkeys((1, 5, 15), "coil"),
    2: "discrete_input",
    4: "input_register",
    **dict.fromkeys((3, 6, 16, 22, 23), "holding_register"),
}
_ECHOED_WRITES = (5, 6)


class ModbusDevices:
    """Listening for the length of an `async with`. A device answers once it has published a report."""

    def __init__(self, point_map: PointMap, on_command: Callable[[Command], None]) -> None:
        self.point_map = point_map
        """Once listening, it holds the port that was taken in place of port 0."""
        self._on_command = on_command
        self._images: dict[Device, list[Image]] = {}
        self._silenced: set[Device] = set()
        self._refused: CommandResult | None = None
        self._stores: dict[Endpoint, _DeviceTables] = {}
        self._servers: list[ModbusBaseServer] = []
        for line in point_map:
            image = Image(line)
            self._images.setdefault(line.device, []).append(image)
            store = self._stores.setdefault(
                line.endpoint, _DeviceTables(line.endpoint.rtu, self._silenced, self._obeys)
            )
            store.units.setdefault(line.unit, {}).update(dict.fromkeys(image.cells, image))

    @property
    def url(self) -> str:
        """Of the first line's endpoint."""
        return str(self.point_map[0].endpoint)

    @property
    def problem(self) -> None:
        """Once it listens, it can be reached."""

    async def __aenter__(self) -> Self:
        try:
            bound = {endpoint: await self._listen(endpoint, store) for endpoint, store in self._stores.items()}
        except BaseException:
            await self.__aexit__()
            raise
        self.point_map = tuple(replace(line, endpoint=bound[line.endpoint]) for line in self.point_map)
        return self

    async def __aexit__(self, *_: object) -> None:
        while self._servers:
            self._servers.pop().close()

    def carries(self, device: Device) -> bool:
        return device in self._images

    def publish(self, news: Report | CommandResult) -> None:
        """A refusal from inside `on_command` becomes the exception reply. Modbus has no place for other results."""
        if isinstance(news, CommandResult):
            self._refused = None if news.ok else news
            return
        self._silenced.discard(device_of(news))
        for image in self._images[device_of(news)]:
            image.report = news

    def silence(self, device: Device) -> None:
        """It answers nothing until its next report."""
        self._silenced.add(device)

    def _obeys(self, command: Command) -> bool:
        self._refused = None
        self._on_command(command)
        return self._refused is None

    async def _listen(self, endpoint: Endpoint, store: "_DeviceTables") -> Endpoint:
        server: ModbusBaseServer
        if isinstance(endpoint, SerialEndpoint):
            server = ModbusSerialServer(
                [],
                port=endpoint.path,
                baudrate=endpoint.baud,
                parity=endpoint.parity,
                stopbits=endpoint.stopbits,
                handle_local_echo=endpoint.echo,
                ignore_missing_devices=True,
            )
        else:
            framer = FramerType.RTU if endpoint.rtu else FramerType.SOCKET
            address = endpoint.host, endpoint.port
            server = ModbusTcpServer([], address=address, framer=framer, ignore_missing_devices=True)
        server.context = cast(Any, store)
        self._servers.append(server)
        try:
            await server.serve_forever(background=True)
        except Exception:  # pyserial lets the terminal driver's own errors through
            raise InputError(str(endpoint), "cannot be served: it is in use, or is not on this machine") from None
        if isinstance(endpoint, TcpEndpoint):
            return replace(endpoint, port=cast(asyncio.Server, server.transport).sockets[0].getsockname()[1])
        return endpoint


class _DeviceTables:
    """Stands in for pymodbus's own store, whose write hook runs twice and which cannot fall silent."""

    def __init__(self, rtu: bool, silenced: set[Device], obeys: Callable[[Command], bool]) -> None:
        self.units: dict[int, dict[tuple[Table, int], Image]] = {}
        self._rtu, self._silenced, self._obeys = rtu, silenced, obeys
        self._echo: list[int] = []

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        if function in _ECHOED_WRITES:
            return self._echo
        cells = [(_TABLES[function], address + step) for step in range(count)]
        owners = self._owners(unit, cells)
        if isinstance(owners, ExcCodes):
            return owners
        memories = {image: image.memory() for image in set(owners)}
        return [memories[image][cell] for image, cell in zip(owners, cells, strict=True)]

    async def async_setValues(self, unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        cells = {(_TABLES[function], at): int(value) for at, value in enumerate(values, address)}
        owners = self._owners(unit, list(cells))
        if isinstance(owners, ExcCodes):
            return owners
        if not owners[0].writable.issuperset(cells):
            return ExcCodes.ILLEGAL_ADDRESS
        self._echo = values
        try:
            command = owners[0].write(cells)
        except Dropped:
            return ExcCodes.ILLEGAL_VALUE
        return None if command is None or self._obeys(command) else ExcCodes.ILLEGAL_VALUE

    def _owners(self, unit: int, cells: list[tuple[Table, int]]) -> list[Image] | ExcCodes:
        known = self.units.get(unit, {})
        owners = [known[cell] for cell in cells if cell in known]
        absent = not known or any(image.report is None for image in owners)
        if (absent and self._rtu) or any(image.line.device in self._silenced for image in owners):
            raise NoSuchIdException(str(unit))  # pymodbus then sends nothing
        if absent:
            return ExcCodes.GATEWAY_NO_RESPONSE
        return owners if len(owners) == len(cells) else ExcCodes.ILLEGAL_ADDRESS
