"""The switches that a source implies or lacks: out-of-service branches, sectionalising points and feeder breakers."""

from collections import defaultdict

from ....agent.errors import InputError, Problem
from ....agent.grid.graphs import Groups, blocks
from .draft import LEAST_MEDIUM_KV, SHUNT_TABLES, Choices, Draft, Fields

_HEAD_BREAKER = "a breaker stands at the head of each feeder (--breakers)"
_WITH_RELAY = ("breaker", "recloser")
_PROTECTIVE = (*_WITH_RELAY, "fuse")


def equip(draft: Draft, choices: Choices) -> None:
    """Every bus and branch that the draft's elements name must exist."""
    gear = _Switchgear(draft, choices)
    add_defaults = not draft.has_own_switchgear
    has_switches = any(switch.get("kind") not in _WITH_RELAY or "line" in switch for switch in gear.switches)
    gear.separate_series_switches()
    gear.open_what_is_out_of_service(as_ties={"auto": not has_switches, "tie": True}.get(choices.out_of_service, False))
    if add_defaults:
        gear.merge_parallel_lines()
        gear.merge_parallel_switches()
    gear.trace()
    if add_defaults and choices.breakers == "auto":
        gear.protect_feeders(transformers_too=not has_switches)
        gear.guard_ties()
    if choices.switches == "every-line" or (choices.switches == "auto" and add_defaults and not has_switches):
        gear.switch_every_line()
    elif add_defaults and choices.switches == "auto" and gear.is_sparse():
        draft.assume("only the source's own few switches divide the feeders (--switches every-line adds more)")
    for switch in gear.switches:
        if "kind" not in switch:
            switch["kind"] = choices.kind
            draft.assume(f"switches of no stated kind are {choices.kind} (--kind)", switch["id"])
    if add_defaults and gear.switches:
        draft.assume("unless stated, each switch other than a fuse is remote-controlled and has a fault flag")


class _Switchgear:
    def __init__(self, draft: Draft, choices: Choices) -> None:
        self.draft, self.choices = draft, choices
        self.switches = draft.tables["switches"]
        self.buses = {bus["id"]: bus for bus in draft.tables["buses"]}
        self.line_ids = {line["id"] for line in draft.tables["lines"]}
        self.switch_ids = {switch["id"] for switch in self.switches}
        self.at_end: dict[tuple[str, str], Fields] = {}
        """The switch at a branch's end, by the branch and the bus."""
        self.busbars: set[str] = set()
        self.new_ties: list[Fields] = []
        self.fed_by: dict[str, tuple[str, Fields] | None] = {}
        """For each live bus, upstream ones first: the bus before it, and the branch or switch between them."""

    def separate_series_switches(self) -> None:
        spans = {span["id"]: span for span in self.draft.spans}
        at_ends: dict[tuple[str, str], list[Fields]] = defaultdict(list)
        for switch in self.switches:
            if "line" in switch:
                at_ends[switch["line"], switch["bus"]].append(switch)
        for (name, bus), (*outer, inner) in at_ends.items():
            end = next((end for end in ("from", "to") if spans[name][end] == bus), None)
            if end is None:
                raise InputError(self.draft.origin, [Problem(f"switch {inner['id']!r}", "is not at its branch's end")])
            if self.draft.source_format == "pandapower":
                for switch in outer:
                    self.draft.assume("switches in series at one branch end have a bus between them", switch["id"])
                    between = self.draft.add("buses", self.buses[bus] | {"id": f"{bus}-{switch['id']}", "name": None})
                    self.buses[between["id"]] = between
                    switch["bus"] = spans[name][end]
                    switch["to_bus"] = inner["bus"] = spans[name][end] = between["id"]
                    del switch["line"]
            self.at_end[name, inner["bus"]] = inner

    def open_what_is_out_of_service(self, *, as_ties: bool) -> None:
        idle_buses = {name for name, bus in self.buses.items() if not bus.get("in_service", True)}
        locked = "what is out of service is kept, behind switches that are open and locked (--out-of-service)"
        for span in self.draft.spans:
            ends = [span["from"], span["to"]]
            is_idle = not span.get("in_service", True)
            if is_idle and as_ties and idle_buses.isdisjoint(ends):
                # Left live from one end, it would still draw its charging or magnetising current.
                draws = any(span.get(key) for key in ("b_us", "g_us", "no_load_kw", "i0_percent"))
                open_ends = ends if draws else ends[:1]
                for bus in open_ends:
                    if (span["id"], bus) not in self.at_end:
                        self.new_ties.append(self._switch_at(span, bus, self.choices.kind))
                    self.at_end[span["id"], bus]["closed"] = False
                self.draft.assume("branches out of service are normally open ties (--out-of-service)", span["id"])
            elif opened := [bus for bus in ends if is_idle or bus in idle_buses]:
                for bus in opened:
                    self._switch_at(span, bus, self.choices.kind).update(closed=False, locked=True)
                self.draft.assume(locked, span["id"])
        for switch in self.switches:
            if "to_bus" in switch and not idle_buses.isdisjoint((switch["bus"], switch["to_bus"])):
                switch.update(closed=False, locked=True)
                self.draft.assume(locked, switch["id"])
        for table in SHUNT_TABLES:
            for element in self.draft.tables[table]:
                if element["bus"] in idle_buses:
                    element["in_service"] = False

    def merge_parallel_lines(self) -> None:
        """A loop is refused, but two cables that join the same two buses work as one."""
        between: dict[frozenset[str], list[Fields]] = defaultdict(list)
        for line in self.draft.tables["lines"]:
            if self._conducts(line) and (line["r_ohm"] or line["x_ohm"]):
                between[frozenset((line["from"], line["to"]))].append(line)
        merged: set[str] = set()
        for lines in between.values():
            admittances = [1 / complex(line["r_ohm"], line["x_ohm"]) for line in lines]
            if len(lines) == 1 or not sum(admittances):
                continue
            z_ohm = 1 / sum(admittances)
            kept = lines[0]
            shares = [
                (line["i_max_a"], abs(y * z_ohm))
                for line, y in zip(lines, admittances, strict=True)
                if "i_max_a" in line
            ]
            if shares:
                kept["i_max_a"] = min(rating / share for rating, share in shares)
            kept |= {key: sum(line.get(key, 0.0) for line in lines) for key in ("b_us", "g_us")}
            kept |= {"r_ohm": z_ohm.real, "x_ohm": z_ohm.imag}
            merged.update(line["id"] for line in lines[1:])
            names = "+".join(line["id"] for line in lines)
            self.draft.assume("lines in parallel are one line, with the id and the switches of the first", names)
        self.draft.tables["lines"] = [line for line in self.draft.tables["lines"] if line["id"] not in merged]
        self.switches[:] = [switch for switch in self.switches if switch.get("line") not in merged]

    def merge_parallel_switches(self) -> None:
        """In a loop of closed switches, opening one breaks nothing. So the loop loses one, and the rest are locked."""
        couplers = [s for s in self.switches if "to_bus" in s and s["closed"] and s["id"] not in self.choices.opened]
        numbers = {bus: number for number, bus in enumerate(self.buses)}
        edges = [(numbers[s["bus"]], numbers[s["to_bus"]]) for s in couplers]
        rings = [block for block in blocks(edges) if len(block) > 1]
        transformers = [span for span in self.draft.spans if span["id"] not in self.line_ids]
        edges += [(numbers[span["from"]], numbers[span["to"]]) for span in transformers]
        geared = range(len(couplers), len(edges))
        edges += [(-1, numbers[source["bus"]]) for source in self.draft.tables["sources"]]
        # A loop that can also pass a transformer is inside a substation, where it is allowed.
        allowed = {edge for block in blocks(edges) if any(edge in geared for edge in block) for edge in block}
        spare: set[str] = set()
        for ring in (ring for ring in rings if ring[0] not in allowed):
            joined = Groups()
            # A breaker is kept last: beside a switch that does not trip, it clears no fault.
            for edge in sorted(ring, key=lambda edge: (couplers[edge].get("kind") in _PROTECTIVE, edge)):
                couplers[edge]["locked"] = True
                if not joined.join(*edges[edge]):
                    spare.add(couplers[edge]["id"])
            text = "closed switches in parallel are one, which is locked, as opening one of them would isolate nothing"
            self.draft.assume(text, "+".join(couplers[edge]["id"] for edge in sorted(ring)))
        self.switches[:] = [switch for switch in self.switches if switch["id"] not in spare]

    def trace(self) -> None:
        around: dict[str, list[tuple[str, Fields, float]]] = defaultdict(list)
        links = [(span["from"], span["to"], span) for span in self.draft.spans if self._conducts(span)]
        links += [(s["bus"], s["to_bus"], s) for s in self.switches if "to_bus" in s and s["closed"]]
        for near, far, link in links:
            around[near].append((far, link, link.get("shift_deg", 0.0)))
            around[far].append((near, link, -link.get("shift_deg", 0.0)))
        self.fed_by = {source["bus"]: None for source in self.draft.tables["sources"] if source.get("in_service", True)}
        order = list(self.fed_by)
        phase = {bus: (bus, 0.0) for bus in order}
        for bus in order:
            source, angle = phase[bus]
            for other, link, shift in around[bus]:
                if other not in self.fed_by:
                    self.fed_by[other], phase[other] = (bus, link), (source, angle + shift)
                    order.append(other)
                elif phase[other][0] == source and abs((angle + shift - phase[other][1] + 180) % 360 - 180) > 1e-6:
                    cause = "closes a loop through transformers of different phase shift, which cannot be represented"
                    raise InputError(self.draft.origin, [Problem(f"branch {link['id']!r}", cause)])

    def protect_feeders(self, *, transformers_too: bool) -> None:
        """A feeder starts where a line leaves a busbar: a source's bus, or the far side of a substation transformer."""
        busbars = self.busbars
        guarded: set[str] = set()
        in_bay: set[str] = set()
        onward = defaultdict(list)
        for step in self.fed_by.values():
            if step:
                onward[step[0]].append(step[1])
        for bus, step in self.fed_by.items():
            if step is None:
                busbars.add(bus)
                continue
            before, link = step
            is_switch = "to_bus" in link
            on_link = [link] if is_switch else [self.at_end.get((link["id"], end), {}) for end in (before, bus)]
            has_breaker = any(switch.get("kind") in _PROTECTIVE for switch in on_link)
            is_line = not is_switch and link["id"] in self.line_ids
            is_substation = "s_kva" in link and self.buses[bus].get("kv", LEAST_MEDIUM_KV) >= LEAST_MEDIUM_KV
            if is_substation or (before in busbars and not is_line):
                busbars.add(bus)
                # A bay's breaker may stand between two buses of its own, before the line.
                if is_switch and len(onward[bus]) == 1 and (has_breaker or before in in_bay):
                    in_bay.add(bus)
            needs_one = is_line or (transformers_too and "s_kva" in link and before not in self.draft.inner_buses)
            # A switch that the source calls something weaker stays so, unless nothing else would clear a fault.
            is_settled = has_breaker or before in in_bay or ("kind" in on_link[0] and before in guarded)
            if needs_one and before in busbars and not is_settled:
                switch = self._switch_at(link, before, "breaker")
                switch["kind"], has_breaker = "breaker", True
                self.draft.assume(_HEAD_BREAKER, switch["id"])
            if has_breaker or before in guarded:
                guarded.add(bus)

    def guard_ties(self) -> None:
        """A spare line from a busbar starts a feeder as soon as it is closed."""
        for switch in self.new_ties:
            if switch["bus"] in self.busbars:
                switch["kind"] = "breaker"
                self.draft.assume(_HEAD_BREAKER, switch["id"])

    def switch_every_line(self) -> None:
        kind = self.choices.kind
        upstream = {step[1]["id"]: step[0] for step in self.fed_by.values() if step and "from" in step[1]}
        for line in self.draft.tables["lines"]:
            if not any((line["id"], line[end]) in self.at_end for end in ("from", "to")):
                switch = self._switch_at(line, upstream.get(line["id"]) or line["from"], kind)
                self.draft.assume(f"each line has a {kind} switch at its supply end (--switches, --kind)", switch["id"])

    def is_sparse(self) -> bool:
        return 2 * len(self.line_ids & {line for line, _ in self.at_end}) < len(self.line_ids)

    def _conducts(self, span: Fields) -> bool:
        return all(self.at_end.get((span["id"], span[end]), {}).get("closed", True) for end in ("from", "to"))

    def _switch_at(self, span: Fields, bus: str, kind: str) -> Fields:
        """The one that is there, or a new closed one."""
        if (span["id"], bus) not in self.at_end:
            name = f"S-{span['id']}"
            while name in self.switch_ids:
                name += "b"
            self.switch_ids.add(name)
            fields = {"id": name, "bus": bus, "line": span["id"], "kind": kind, "closed": True}
            self.at_end[span["id"], bus] = self.draft.add("switches", fields)
        return self.at_end[span["id"], bus]
