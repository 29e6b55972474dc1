"""The agent's link to the stations of one protocol."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import partial

from ....agent.control.effects import Command, Poll, PublishPlan, PublishStatus
from ....agent.control.events import CommandResult, LinkChanged
from ....agent.grid.state import Device
from ....agent.runtime.log import log
from ....agent.runtime.ports import CountDrop, Deliver
from ...points import refused, unsent
from ..sockets import LinkError
from .points import StationLine
from .reporter import Reporter
from .station import Channel, NotSelected, NotSent, Order, Refused, Station

_MOST_PUT_OFF = 3


class StationLink:
    """Carries reports, polls and commands between the agent and one protocol's stations."""

    def __init__(self, parts: Iterable[tuple[StationLine, Station]]) -> None:
        by_device: dict[Device, list[tuple[StationLine, Station]]] = {}
        for line, station in parts:
            by_device.setdefault(line.device, []).append((line, station))
        self.reporters = {device: Reporter(device, own) for device, own in by_device.items()}
        self.channels = list(dict.fromkeys(station.channel for own in by_device.values() for _, station in own))
        self._deliver: Deliver = lambda _: None
        self._told_down: set[Station] = set()
        self._told: dict[Channel, bool] = {}
        self._newest: dict[Device, Command] = {}
        self._one_at_a_time: dict[Device, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._put_off = Counter[Device]()
        """For how many commands running each device could not be selected."""

    def carries(self, device: Device) -> bool:
        return device in self.reporters

    async def run(self, deliver: Deliver, count_drop: CountDrop) -> None:
        self._deliver = deliver
        for reporter in self.reporters.values():
            reporter.deliver, reporter.count_drop = deliver, count_drop
        async with asyncio.TaskGroup() as tasks:
            for channel in self.channels:
                channel.count_drop, channel.on_station = count_drop, self._on_station
                channel.on_change = partial(self._on_channel, channel)
                tasks.create_task(channel.run())

    async def poll(self, poll: Poll) -> None:
        for device in filter(self.carries, poll.devices):
            self.reporters[device].ask(afresh=not poll.routine)

    async def announce(self, news: PublishPlan | PublishStatus) -> None:
        """SCADA reads the agent's own outstation for that."""

    async def send(self, command: Command) -> None:
        reporter, device = self.reporters[command.device], command.device
        parts = [(line, station) for line, station in reporter.parts if line.profile.writes(command.action)]
        if not parts:
            self._deliver(refused(command, f"its profile has no {command.action} command"))
            return
        self._newest[device], changes = command, reporter.changes
        deadline = asyncio.get_running_loop().time() + command.expires - time.time()
        async with self._one_at_a_time[device]:
            # Only a reset goes to more than one station.
            outcomes = [await self._try(command, line, station, deadline, changes) for line, station in parts]
        if result := self._result(command, outcomes):
            self._deliver(result)

    async def _try(
        self, command: Command, line: StationLine, station: Station, deadline: float, changes: int
    ) -> bool | LinkError:
        reporter, moves = self.reporters[command.device], command.action != "reset"

        def objection() -> str | None:
            if not station.up:
                return f"{station.name}: {station.problem or 'not yet read'}"
            if not station.in_step:
                return "its events may have been lost, and it is being read again"
            if self._newest[command.device] is not command:
                return "a newer command has taken its place"
            if moves and reporter.changes != changes:
                return "its state changed before it could be operated"
            return reporter.unknown or reporter.bar_to(command.action)

        order = Order(line.writes(command), deadline, objection)
        try:
            order.check()
            if moves:
                reporter.expect_a_move()
            if acknowledged := await station.operate(order):
                reporter.ask(afresh=True)
        except LinkError as error:
            if moves and isinstance(error, NotSent | Refused):
                reporter.expect_a_move(expected=False)
            return error
        return acknowledged

    def _result(self, command: Command, outcomes: Sequence[bool | LinkError]) -> CommandResult | None:
        """None if only the device's next reports can tell what it did."""
        device, errors = command.device, [outcome for outcome in outcomes if isinstance(outcome, LinkError)]
        put_off = all(isinstance(outcome, NotSelected) for outcome in outcomes)
        self._put_off[device] = self._put_off[device] + 1 if put_off else 0
        if self._put_off[device] >= _MOST_PUT_OFF:
            return refused(command, f"{errors[0]}, for {self._put_off[device]} commands running")
        if all(isinstance(outcome, NotSent) for outcome in outcomes):
            return unsent(command, str(errors[0]))
        if all(isinstance(outcome, NotSent | Refused) for outcome in outcomes):
            return refused(command, str(errors[0]))
        if errors:
            log.warning("command unanswered", command=command.id, problem=str(errors[0]))
            self.reporters[device].ask(afresh=True)
            return None
        return CommandResult(time.time(), device, command.id, ok=True) if all(outcomes) else None

    def _on_channel(self, channel: Channel) -> None:
        up = bool(channel.up)
        if up:
            log.info("link connected", link=channel.name)
        else:
            log.warning("link unreachable", link=channel.name, problem=channel.problem)
        if self._told.get(channel) != up:
            self._told[channel] = up
            self._deliver(LinkChanged(time.time(), channel.name, up, _needing(channel.stations)))

    def _on_station(self, station: Station) -> None:
        if (station in self._told_down) != bool(station.up):
            return
        self._told_down ^= {station}
        if station.up:
            log.info("station answers again", link=station.name)
        else:
            log.warning("station unreachable", link=station.name, problem=station.problem)
        self._deliver(LinkChanged(time.time(), station.name, bool(station.up), _needing([station])))


def _needing(stations: Iterable[Station]) -> tuple[Device, ...]:
    """The devices that cannot report without these."""
    own = set(stations)
    parts = (part for station in own for reporter in station.reporters for part in reporter.parts)
    return tuple(sorted({line.device for line, station in parts if station in own and line.essential}))
