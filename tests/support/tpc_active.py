"""The Taiwan Power network with Sekhavatmanesh and Cherkaoui's devices.

From the paper: a tap changer at each of two substations and a regulator on line 52-53, all of four steps of 0.625%
either way; a capacitor bank at bus 80; a generator at bus 70; load breakers; priority 10 at buses 3 and 5; voltage
exponents of 0.6 and 0.3; the kind of load on each feeder; and a period from 8:00 to 22:00.

Assumed, since it gives none: the profiles, ratings of 400 A, three capacitor steps of 200 kvar, and a generator of
1,500 kVA that is idle before the fault and back as soon as its bus is.
"""

import math

from feedermend import api
from feedermend.agent.grid.topology import trace
from tests.support.shared import grid_named, network_data

CONTROLS = ("tap changer", "regulator", "capacitor", "generator")
PERIOD = {"hour": 8, "policy": api.Policy(period_h=14)}
_LOAD_KINDS = {"A": "rural", "B": "industrial", "E": "industrial"}
_LOAD_KINDS |= dict.fromkeys("CFHJ", "residential") | dict.fromkeys("DGIK", "commercial")
_PEAK_HOURS = {"rural": 18, "industrial": 11, "residential": 20, "commercial": 14}


def tpc_active(*controls):
    """Every device is always there. Only those named may be moved."""
    data, plain = network_data("tpc84"), grid_named("tpc84")
    topology = trace(plain, plain.normal)
    tap = {"step_percent": 0.625, "min": -4, "max": 4}
    data["profiles"] = [
        {"id": kind, "hourly": [round(0.6 + 0.4 * math.exp(-(((hour - peak) / 6) ** 2)), 3) for hour in range(24)]}
        for kind, peak in _PEAK_HOURS.items()
    ]
    for load in data["loads"]:
        *_, (_, source_zone) = topology.upstream(plain.bus_zone(load["bus"]))
        load |= {"profile": _LOAD_KINDS[plain.zones[source_zone].sources[0]], "breaker": True}
        load |= {"p_z_share": 0.3, "q_z_share": 0.15, "priority": 10 if load["bus"] in ("3", "5") else 1}
    busbar = {feeder: "MV1" if feeder <= "F" else "MV2" for feeder in _LOAD_KINDS}
    for element in (*data["lines"], *data["switches"]):
        element |= {key: busbar[element[key]] for key in ("from", "to", "bus") if element.get(key) in busbar}
    data["buses"] = [bus for bus in data["buses"] if bus["id"] not in busbar]
    data["buses"] += [{"id": bus} for bus in ("HV1", "HV2", "MV1", "MV2")]
    data["sources"] = [{"bus": "HV1"}, {"bus": "HV2"}]
    for line in data["lines"]:
        line["i_max_a"] = 400
    regulated = next(line for line in data["lines"] if line["id"] == "52-53")
    data["lines"].remove(regulated)
    on_load = tap | {"controllable": "tap changer" in controls}
    data["regulators"] = [
        *({"id": f"OLTC{n}", "from": f"HV{n}", "to": f"MV{n}", "tap": on_load} for n in (1, 2)),
        regulated | {"tap": tap | {"controllable": "regulator" in controls}},
    ]
    bank = {"id": "C80", "bus": "80", "step_kvar": 200, "steps": 3}
    data["capacitors"] = [bank | {"controllable": "capacitor" in controls}]
    unit = {"id": "G70", "bus": "70", "p_kw": 0, "q_kvar": 0, "reconnect_s": 0, "s_max_kva": 1500}
    data["generators"] = [unit | {"q_min_kvar": -900, "q_max_kvar": 900, "dispatchable": "generator" in controls}]
    return api.from_dict(data)
