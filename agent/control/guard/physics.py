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
    known = scene.known
    dark = known.supply.dark_beside(move.device.id) if move.step.action == "close" else set()
    for name in sorted(known.switches_at(dark)):
        since = scene.detection.backfeed.dark_since(name)
        if reads_live(known.telemetry.switches[name], since) and known.telemetry.is_in_touch(switch(name)):
            text = f"{name} measures voltage in a section that should be dead"
            return _if_it_lasts(scene, name, since, Objection(text, Response.HALT))
    return _may_be_fed_over_a_tie(scene, move, "voltage")


def _may_be_fed_over_a_tie(scene: Scene, move: Move, quantity: Quantity) -> Objection | None:
    """A move could then break another feeder's load, make a loop, or reach a fault on that feeder."""
    known, watch = scene.known, scene.detection.backfeed
    released_at = scene.permit.until - known.settings.restore_within_s
    for name, backfeed in sorted(watch.measured.items()):
        is_near = backfeed.quantity == quantity and not move.circuit.isdisjoint(known.grid.switch_zones[name])
        # A person who goes on after the alarm answers for a supply that has gone.
        is_answered_for = backfeed.has_gone and backfeed.alarmed_at is not None and backfeed.alarmed_at <= released_at
        if is_near and not is_answered_for and (ties := watch.unheard_ties(name)):
            text = f"{name} has measured {quantity} in a section that should be dead, so {ties[0]} may be closed"
            halt = Objection(text, Response.HALT)
            lasting = halt if backfeed.is_sure else _if_it_lasts(scene, name, watch.dark_since(name), halt)
            return waiting(watch.explanation(name)) or lasting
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
