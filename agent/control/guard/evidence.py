"""The rules on whether enough is known."""

from collections.abc import Iterable, Iterator, Sequence

from ...grid.state import Device
from ...switching.steps import Step
from ..outbox import NEVER, Wait, listed, switch
from ..timing import stated_timing
from .scene import Move, Objection, Scene, waiting

_JITTER_S = 2.0


def failed(scene: Scene) -> Iterator[Device]:
    """With the switches of a section that an unanswered close may have energised.

    A section that is supplied through a switch of unknown position may be dead, so its ties are left alone too.
    """
    telemetry = scene.known.telemetry
    yield from telemetry.failed | telemetry.unknown
    yield from map(switch, scene.known.switches_at(scene.commands.in_doubt()))
    yield from _ties_beyond(scene, (name for kind, name in telemetry.unknown if kind == "switch"))


def out_of_touch(scene: Scene) -> Iterable[Device]:
    return scene.known.telemetry.state.out_of_touch


def _unheard(scene: Scene, devices: Iterable[Device], *, since_the_trip: bool) -> dict[Device, float]:
    """Those whose last word is too old for a command to rest on, each with the time that its next must be from."""
    known = scene.known
    trips = (fault.last_trip_at for fault in scene.faults if since_the_trip)
    tripped_at = max(filter(None, trips), default=NEVER)
    return {
        device: max(tripped_at, known.now - known.telemetry.timing(device).recent_s / 2)
        for device in devices
        if not known.telemetry.is_recent(device) or known.telemetry.records[device].sampled_at < tripped_at
    }


def _word_from(words: dict[Device, float], also: dict[Device, float] | None = None) -> Objection | None:
    names = listed(sorted(device.id for device in words))
    return waiting(Wait(f"waiting to hear from {names}", words=(also or {}) | words)) if words else None


def fresh_word(scene: Scene, move: Move) -> Objection | None:
    """From the device, from each switch of a section to be energised, and from all that must end an interruption."""
    known = scene.known
    nearby = map(switch, known.switches_at(move.energises))
    needed = {move.device, *filter(known.telemetry.is_in_touch, nearby)}
    needed.update(step.device for step in move.ahead if move.interrupts)
    words = _unheard(scene, needed, since_the_trip=False)
    # Over slow links the others would go stale meanwhile, and each in turn be waited for.
    timings = ((device, known.telemetry.timing(device)) for device in needed if words)
    also = {device: known.now - timing.recent_s + timing.answer_s for device, timing in timings if timing.latency_s}
    return _word_from(words, also) or waiting(
        _draining(scene, move) or _catching_up(scene, move) or _disputed(scene, move)
    )


def _draining(scene: Scene, move: Move) -> Wait | None:
    """An open switch that is sending old reports may have closed since, and the section be live."""
    known, telemetry = scene.known, scene.known.telemetry
    for name in sorted(known.switches_at(move.circuit & known.supply.dark) & known.supply.opened):
        record, timing = telemetry.switches[name], telemetry.timing(switch(name))
        is_late = record.heard_at - record.sampled_at > timing.latency_s + _JITTER_S
        if is_late and known.now < (until := record.heard_at + timing.answer_s):
            return Wait(f"waiting for the backlog of {name}'s reports", until, {switch(name): record.heard_at})
    return None


def _catching_up(scene: Scene, move: Move) -> Wait | None:
    """A backlog that is the first word from a switch looks like a slow link, until its lag has stopped falling."""
    known = scene.known
    if not known.telemetry.off_time:
        return None
    for device in sorted(known.telemetry.off_time & {move.device, *map(switch, known.switches_at(move.circuit))}):
        clock, stated = known.telemetry.records[device].clock, stated_timing(known.grid, known.settings, device)
        until = clock.fell_at + _JITTER_S
        if clock.link_s > stated.latency_s + _JITTER_S and known.now < until:
            return Wait(f"waiting for the backlog of {device.id}'s reports", until)
    return None


def _disputed(scene: Scene, move: Move) -> Wait | None:
    """A report that seems old may be news from a clock that has just been set back."""
    known = scene.known
    for name, since in sorted(known.telemetry.state.disputed.items()):
        zones, until = known.grid.switch_zones[name], since + 2 * known.telemetry.timing(switch(name)).recent_s
        near = not (move.circuit.isdisjoint(zones) and scene.feeders.isdisjoint(known.feeders.of(zones)))
        if near and (move.commits or move.device == switch(name)) and known.now < until:
            return Wait(f"waiting to learn whether {name} has changed", until, {switch(name): since})
    return None


def words_ahead(scene: Scene, steps: Sequence[Step]) -> Wait:
    """All that these steps will need, to be polled while the earlier ones are carried out."""
    closes = (step for step in steps if step.action == "close")
    relays = _supplying_relays(scene, [zone for step in closes for zone in scene.known.grid.sides(step.device)])
    words = _unheard(scene, (step.device for step in steps), since_the_trip=False)
    return Wait("", words=words | _unheard(scene, relays, since_the_trip=True))


def _supplying_relays(scene: Scene, zones: Iterable[int]) -> list[Device]:
    return [switch(name) for name in scene.known.supply.protection_above(zones) if _must_be_heard(scene, name)]


def _must_be_heard(scene: Scene, name: str) -> bool:
    """A feeder's protection must. Many sites do not connect their substation's incomers."""
    known = scene.known
    if known.feeders.stations.issuperset(known.grid.switch_zones[name]):
        return known.telemetry.switches[name].report is not None
    return known.telemetry.reports(switch(name))


def _ties_beyond(scene: Scene, names: Iterable[str]) -> Iterator[Device]:
    """The open switches through which these would supply more."""
    supply = scene.known.supply
    for name in names:
        if name not in supply.opened:
            live = {zone for zone in supply.beyond(name, across=()) if supply.is_live(zone)}
            yield from map(switch, scene.known.switches_at(live) & supply.opened)


def to_unheard_feeders(scene: Scene) -> Iterator[Device]:
    known = scene.known
    silent = (name for kind, name in known.telemetry.state.out_of_touch if kind == "switch")
    return _ties_beyond(scene, (n for n in silent if known.grid.switches[n].has_relay and _must_be_heard(scene, n)))


def supply_heard(scene: Scene, move: Move) -> Objection | None:
    """Load goes only to a feeder whose protection has reported since the trip."""
    steps = [move.step, *(move.ahead if move.interrupts else ())]
    zones = [zone for step in steps if step.action == "close" for zone in scene.known.grid.sides(step.device)]
    return _word_from(_unheard(scene, _supplying_relays(scene, zones), since_the_trip=True))


def to_disturbed_feeders(scene: Scene) -> Iterator[Device]:
    """Those that are reclosing, and those that have lost voltage for no known reason."""
    known, detection = scene.known, scene.detection
    yield from _ties_beyond(scene, detection.without_voltage)
    for zones, _ in detection.tripping:
        yield from map(switch, known.switches_at(zones - known.feeders.stations))


def protection_at_work(scene: Scene, move: Move) -> Objection | None:
    """A new flag or a loss of voltage on the same feeders: the report of a trip may be on its way."""
    return waiting(
        next((wait for zones, wait in scene.detection.disturbed if not zones.isdisjoint(move.circuit)), None)
    )


def all_flags_in(scene: Scene, move: Move) -> Objection | None:
    """Isolation can start on the nearest flags, but a flag from anywhere in the area could still forbid a close."""
    known, flags, records = scene.known, scene.detection.flags, scene.known.telemetry.switches
    words = {
        switch(name): since
        for fault in scene.faults
        for name in (fault.flags if move.commits else fault.flags.keys() & _may_be_open_already(scene, move))
        # A sectionalizer that opened before the last trip would show that there are two faults.
        if fault.flags[name] in ("clear", "silent") or _is_sectionalizer(scene, name)
        if fault.last_trip_at is not None and known.polling.is_expected(switch(name))
        if records[name].sampled_at < (since := flags.shows_by(name, fault.last_trip_at, fault.locked_out_at))
    }
    names = listed(sorted(device.id for device in words))
    return waiting(Wait(f"waiting for flags from {names}", words=words)) if words else None


def _is_sectionalizer(scene: Scene, name: str) -> bool:
    return scene.known.grid.switches[name].kind == "sectionalizer"


def _may_be_open_already(scene: Scene, move: Move) -> set[str]:
    """Over a slow link, a sectionalizer's report that it opened by itself would pass for the answer to a command."""
    is_slow = scene.known.telemetry.timing(move.device).latency_s > 0
    return {move.device.id} if is_slow and _is_sectionalizer(scene, move.device.id) else set()


def pending_command(scene: Scene, move: Move) -> Objection | None:
    """A device that did not move in time may only be slow. Its section is left as it is until it has had more time.

    One opening cannot harm another, so isolating further out need not wait.
    """
    known = scene.known
    for sent in scene.commands.pending:
        repeats = (sent.step.device, sent.step.action) == (move.device, move.step.action)
        harmless = sent.step.action == "open" and not move.commits
        near = not move.circuit.isdisjoint(known.grid.sides(sent.step.device))
        if near and not (repeats or harmless) and known.now < sent.may_move_until:
            return waiting(Wait(f"waiting in case {sent.step.device.id} still moves", sent.may_move_until))
    return None


def suspects(scene: Scene) -> Iterable[int]:
    return scene.suspects
