"""The optimum by brute force, with the plain power flow and none of the planner's code."""

from dataclasses import replace
from functools import cache
from itertools import product

from feedermend.agent.grid.flow.limits import excesses, limit_zone, worsened
from feedermend.agent.grid.flow.powerflow import power_flow
from feedermend.agent.grid.protection import protection_excesses
from feedermend.agent.grid.topology import lockout, trace


def score(grid, state, faulted, kw=None):
    live = trace(grid, state).feed
    unserved = sum(
        (kw[x.id] if kw else x.p_kw) * x.priority
        for z, zone in enumerate(grid.zones)
        if z not in live
        for x in zone.loads
    )
    own = {name for zone in faulted for name, _ in grid.zones[zone].switches}
    return round(unserved, 3), len((state.opened ^ grid.normal.opened) - own)


def loaded(grid, state):
    return {zone for zone in trace(grid, state).feed if grid.zones[zone].loads}


def allowance(grid, start, case=lambda state: state, **policy):
    """The function that gives, for a state, how far past its limit each element may be. `case` sets the hour."""
    inherited = excesses(power_flow(grid, case(start)))
    before = {} if policy.get("strict_limits") else excesses(power_flow(grid, case(grid.normal)))

    def allowed(state):
        as_usual = trace(grid, state.with_opened(state.opened | grid.normal.opened)).feed
        excused = (x for x in before if policy.get("tolerate_prefault") or limit_zone(grid, x) in as_usual)
        return inherited | {limit: max(before[limit], inherited.get(limit, 0)) for limit in excused}

    return allowed


def reachable_optimum(grid, faults, *, interrupt_healthy=True, drop_healthy=False, switching_price_kw=0, **policy):
    """Walks every state that safe single steps lead to."""
    faulted = {grid.fault_zone(fault) for fault in faults}
    start = lockout(grid, grid.normal, faults)
    allowed, healthy = allowance(grid, start, **policy), loaded(grid, start)

    every_zone = range(len(grid.zones))
    at_lockout, before = (protection_excesses(grid, state, every_zone) for state in (start, grid.normal))
    unsuited = {limit: max(at_lockout.get(limit, 0), before.get(limit, 0)) for limit in at_lockout | before}

    @cache
    def safe_flow(opened):
        state = start.with_opened(opened)
        topology = trace(grid, state)
        if topology.loops or faulted & topology.feed.keys():
            return None
        if not interrupt_healthy and not healthy <= topology.feed.keys():
            return None
        if worsened(protection_excesses(grid, state, every_zone), unsuited):
            return None
        # Dark switches do not change the flow.
        return flow_of(
            frozenset(
                name for name, ends in grid.switch_zones.items() if name in opened or ends[0] not in topology.feed
            )
        )

    @cache
    def flow_of(opened):
        flow = power_flow(grid, state := start.with_opened(opened))
        return flow if flow and not worsened(excesses(flow), allowed(state)) else None

    order, seen = [start.opened], {start.opened}
    for opened in order:
        for switch in grid.network.switches:
            after = opened ^ {switch.id}
            if switch.locked or after in seen or not safe_flow(after):
                continue
            current_a = safe_flow(after if switch.id in opened else opened).switch_a(switch.id)
            if current_a <= switch.rating_a * 1.0001 + 1e-6:
                seen.add(after)
                order.append(after)
    ends = (start.with_opened(opened) for opened in order)
    scores = (score(grid, end, faulted) for end in ends if drop_healthy or healthy <= loaded(grid, end))
    return min(scores, key=lambda found: (round(found[0] + switching_price_kw * found[1], 3), found[1]))


def settings_optimum(grid, fault, scenarios, kw):
    """Every radial end state with every tap and capacitor position. `scenarios(state)` lists what each must hold in."""
    faulted = {grid.fault_zone(fault)}
    start = lockout(grid, grid.normal, [fault])
    healthy = loaded(grid, start)
    allowances = [allowance(grid, start, lambda state, i=i: scenarios(state)[i]) for i in range(len(scenarios(start)))]
    isolating = set(grid.boundary(faulted))
    free = [name for name in grid.switches if name not in isolating and not grid.switches[name].locked]
    fixed = isolating | {name for name in start.opened if name not in free}
    taps = {b.id: range(b.tap.min, b.tap.max + 1) for b in grid.branches.values() if b.tap and b.tap.controllable}
    banks = {bank.id: range(bank.steps + 1) for bank in grid.capacitors.values() if bank.controllable}
    ends = []
    for mask in range(1 << len(free)):
        end = start.with_opened(frozenset(fixed | {name for bit, name in enumerate(free) if mask >> bit & 1}))
        topology = trace(grid, end)
        if not topology.loops and healthy <= topology.feed.keys():
            ends.append((score(grid, end, faulted, kw), mask, end, topology))
    failed = set()
    for best, _, end, topology in sorted(ends, key=lambda entry: entry[:2]):
        if (key := frozenset(topology.feed.items())) in failed:
            continue
        for positions, steps in product(product(*taps.values()), product(*banks.values())):
            state = replace(
                end, taps=dict(zip(taps, positions, strict=True)), capacitors=dict(zip(banks, steps, strict=True))
            )
            cases = zip(scenarios(state), (allowed(end) for allowed in allowances), strict=True)
            if all(
                (flow := power_flow(grid, case)) and not worsened(excesses(flow), allowed) for case, allowed in cases
            ):
                return best
        failed.add(key)
    raise AssertionError("isolation alone always holds")


def unbalanced_optimum(grid, faults, policy):
    """Walks every state that safe single steps lead to, each with the generators that tripped on the way."""
    from feedermend.agent.grid.phases.flow import phase_flow

    faulted, acts = set(grid.fault_zones(faults)), grid.self_regulating and policy.regulators == "act"
    on_the_way = {"standing": policy.short_time_pu, "settled": 0} if acts else {"frozen": 0}
    slack_pu = 0.00625 * policy.band_slack * any(regulator.control for regulator in grid.network.regulators)

    def tripped(state):
        live = trace(grid, state).feed
        dark = {unit.id for unit in grid.network.generators if grid.bus_zone(unit.bus) not in live}
        return replace(state, tripped_generators=state.tripped_generators | dark)

    @cache
    def over(opened, off, stance):
        state = replace(start, opened=opened, tripped_generators=off)
        flow = phase_flow(grid, state, trace(grid, state).feed, stance)
        found = excesses(flow).items() if flow else ()
        return flow and {limit: by - on_the_way.get(stance, 0) * ("voltage" in limit.kind) for limit, by in found}

    def holds(state, stances, slack):
        as_usual = trace(grid, state.with_opened(state.opened | grid.normal.opened)).feed
        for stance, are_back in product(stances, (False, True)):
            now, inherited = (
                over(s.opened, frozenset() if are_back else s.tripped_generators, stance) for s in (state, start)
            )
            before = over(grid.normal.opened, frozenset(), stance) or {}
            for limit, by in now.items() if now is not None else [(None, 1)]:
                usual = before.get(limit, 0) if limit and limit_zone(grid, limit) in as_usual else 0
                if (
                    limit is None
                    or by > max(0, usual, (inherited or {}).get(limit, 0)) + slack * ("voltage" in limit.kind) + 1e-4
                ):
                    return False
        return True

    def is_rated(state, switch):
        flows = (power_flow(grid, case) for case in (state, replace(state, tripped_generators=frozenset())))
        return all(flow.switch_a(switch.id) <= switch.rating_a * 1.0001 + 1e-6 for flow in flows)

    start = tripped(lockout(grid, grid.normal, faults))
    order, seen, healthy = [start], {(start.opened, start.tripped_generators)}, loaded(grid, start)
    for state in order:
        for switch in grid.network.switches:
            after = tripped(state.with_opened(state.opened ^ {switch.id}))
            topology, key = trace(grid, after), (after.opened, after.tripped_generators)
            if switch.locked or key in seen or topology.loops or faulted & topology.feed.keys():
                continue
            if holds(after, on_the_way, 0) and is_rated(after if switch.id in state.opened else state, switch):
                seen.add(key)
                order.append(after)
    ends = sorted((end for end in order if healthy <= loaded(grid, end)), key=lambda end: score(grid, end, faulted))
    return next(score(grid, end, faulted) for end in ends if not acts or holds(end, ("low", "high"), slack_pu))
