"""The rules on what the network can take: by what its devices measure, and by AC power flow."""

from ...grid.flow.powerflow import power_flow
from ...grid.model import TRIP_SHARE
from ...grid.topology import trace
from ...switching.interlocks import Rule, within_rating
from ..detection.backfeed import Quantity
from ..detection.voltage import METER_S, SETTLE_S, reads_live
from ..outbox import Wait, switch
from .scene import Move, Objection, Response, Scene, waiting


def _breach(move: Move, *rules: Rule) -> Objection | None:
    return next((Objection(breach.text) for breach in move.breaches if breach.rule in rules), None)


def operable(scene: Scene, move: Move) -> Objection | None:
    """The device has remote control, is not locked, and can take that position."""
    if move.device not in scene.known.telemetry.commandable:
        return Objection(f"{move.device.id} has no remote control")
    return _breach(move, "blocked", "position", "range")


def _if_it_lasts(scene: Scene, name: str, changed_at: float, objection: Objection) -> Objection | None:
    """A reading may only be old, and a meter slow to follow. It counts once the device has had time for a new one."""
    telemetry = scene.known.telemetry
    sampled_at, answer_s = telemetry.switches[name].sampled_at, telemetry.timing(switch(name)).answer_s
    since = next((at for at in (changed_at + METER_S, changed_at + answer_s) if sampled_at < at), None)
    if since is None:
        return objection
    if since > scene.known.now:  # any report before then may show the change
        since = min(since, scene.known.now + SETTLE_S)
    return waiting(Wait(f"waiting, as {objection.text}", words={switch(name): since}))


def measured_current(scene: Scene, move: Move) -> Objection | None:
    """More than the switch can break, or any current where the line should be dead."""
    return _own_current(scene, move) or _may_be_fed_over_a_tie(scene, move, "current")


def _own_current(scene: Scene, move: Move) -> Objection | None:
    known, name = scene.known, move.device.id
    report = known.telemetry.switches[name].report if move.step.action == "open" else None
    if report is None or report.i_a is None:
        return None
    changed_at, rating_a = known.supply.changed_at(move.sides), known.grid.switches[name].rating_a
    # A reading from before the line went dead is no reason to delay a switch that could break it anyway.
    is_news = known.telemetry.switches[name].sampled_at >= changed_at + SETTLE_S
    if not within_rating(max(rating_a, known.settings.dead_a), report.i_a):
        text = f"{name} measures {report.i_a:.0f} A, and is rated to break {rating_a:.0f} A"
    elif not move.is_live and is_news and report.i_a > known.settings.dead_a:
        text = f"{name} measures {report.i_a:.0f} A in a section that should be dead"
    else:
        return None
    return _if_it_lasts(
        scene, name, changed_at, Objection(text, Response.PLAN_AGAIN if move.is_live else Response.HALT)
    )


def measured_voltage(scene: Scene, move: Move) -> Objection | None:
    """Voltage in a section that should be dead: a generator's island, or a supply that the agent does not know of."""
    if move.step.action != "close":
        return _may_be_fed_over_a_tie(scene, move, "voltage")
    known = scene.known
    switches = sorted(known.switches_at(known.supply.dark_beside(move.device.id)))
    for name in switches:
        since = scene.detection.backfeed.dark_since(name)
        if reads_live(known.telemetry.switches[name], since) and known.telemetry.is_in_touch(switch(name)):
            text = f"{name} measures voltage in a section that should be dead"
            return _if_it_lasts(scene, name, since, Objection(text, Response.HALT))
    return _fed_through_a_silent_switch(scene, switches)


def _may_be_fed_over_a_tie(scene: Scene, move: Move, quantity: Quantity) -> Objection | None:
    """An opening would then break another feeder's load, and a close would make a loop."""
    backfeed = scene.detection.backfeed
    for name in sorted(backfeed.first_seen):
        is_near = not move.circuit.isdisjoint(scene.known.grid.switch_zones[name])
        if is_near and backfeed.supply_shown(name) == quantity and (ties := backfeed.unheard_ties(name)):
            text = f"{name} measures {quantity} in a section that should be dead, so {ties[0]} may be closed"
            halt = Objection(text, Response.HALT)
            return waiting(backfeed.explanation(name)) or _if_it_lasts(scene, name, backfeed.dark_since(name), halt)
    return None


def _fed_through_a_silent_switch(scene: Scene, switches: list[str]) -> Objection | None:
    """The voltage may have gone again only because the feeder beyond has tripped. A person's release answers for it."""
    known, telemetry = scene.known, scene.known.telemetry
    silent = [n for n in switches if n in known.supply.opened and switch(n) in telemetry.state.out_of_touch]
    if not silent:
        return None
    released_at = scene.permit.until - known.settings.restore_within_s
    for name in switches:
        record, outage = telemetry.switches[name], known.supply.state.outages.get(known.grid.switch_zones[name][0])
        if not (outage and record.closed):
            continue
        if record.seen_live_at >= max(outage.last_live_at + telemetry.timing(switch(name)).answer_s, released_at):
            text = f"{name} measured voltage during the outage, so {silent[0]}, which is not reporting, may be closed"
            return Objection(text, Response.HALT)
    return None


def into_a_suspect(_scene: Scene, move: Move) -> Objection | None:
    """By a trace of its own: a suspect section, or back into a source that is lost."""
    return _breach(move, "energises")


def no_loop(_scene: Scene, move: Move) -> Objection | None:
    return _breach(move, "loop")


def switch_rating(_scene: Scene, move: Move) -> Objection | None:
    return _breach(move, "rating")


def limits(scene: Scene, move: Move) -> Objection | None:
    """Voltages, ratings, sources, and the protection: its trip settings, its reach and the fault level."""
    return _breach(move, "limit", "protection") or (_past_a_trip_setting(scene, move) if move.energises else None)


def _past_a_trip_setting(scene: Scene, move: Move) -> Objection | None:
    grid, supply = scene.known.grid, scene.known.supply
    around = scene.known.switches_at(set(supply.joined(move.sides)))
    if not (set_to_trip := [name for name in sorted(around) if grid.switches[name].trip_a]):
        return None
    after = move.step.applied_to(move.state)
    flow = power_flow(grid, after, move.sides, past_stiff=bool(after.lost_sources))
    topology = trace(grid, after, set(supply.joined(move.sides)))
    loaded = {name for zone in move.energises if zone in topology.feed for name, _ in topology.upstream(zone)}
    for name in set_to_trip:
        trip_a = grid.switches[name].trip_a or 0.0
        if flow and name in loaded and not within_rating(TRIP_SHARE * trip_a, flow.switch_a(name)):
            return Objection(f"{name} would carry {flow.switch_a(name):.0f} A, and trips at {trip_a:.0f} A")
    return None
