"""A process of its own: it runs a model, solves it, and prints what OpenDSS then holds as JSON."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

from .....agent.errors import InputError
from .screen import Screen

Record = dict[str, Any]

_FIGURES = {
    "vsource": "basekv pu angle",
    "line": "normamps",
    "reactor": "normamps",
    "load": "kv kw kvar vminpu vmaxpu cvrwatts cvrvars numcust model",
    "transformer": "xhl xht xlt %imag %noloadloss normhkva",
    "regcontrol": "winding tapwinding vreg band ptratio remoteptratio ctprim r x delay revvreg revband revr revx"
    " revthreshold vlimit ldc_z",
    "capcontrol": "terminal ptratio ctratio onsetting offsetting vmin vmax delay",
}
_TEXTS = {
    "line": "switch linecode geometry",
    "reactor": "conn",
    "capacitor": "conn",
    "load": "conn status",
    "generator": "conn",
    "pvsystem": "conn",
    "storage": "conn",
    "regcontrol": "transformer bus ptphase reversible revneutral cogen",
    "capcontrol": "capacitor element type voltoverride ptphase ctphase",
}
_SERIES = ("vsource", "line", "reactor", "capacitor")


def _new_engine() -> Any:
    engine = opendssdirect.NewContext()
    for forbid in (engine.Basic.AllowEditor, engine.Basic.AllowChangeDir, engine.Basic.AllowDOScmd):
        forbid(False)
    return engine


def survey(master: Path) -> Record:
    screen = Screen(_new_engine, opendssdirect.DSSException)
    screen.run(master)
    engine = screen.engine
    if not engine.Basic.NumCircuits():
        raise InputError(str(master), "makes no circuit; name the model's master file, which has `New Circuit`")
    for line in _opened_by_devices(screen.devices):
        with suppress(opendssdirect.DSSException):  # the converter names a device that is on no line
            engine(f'open "{line}" 1')
    try:
        engine("set maxiterations=100 maxcontroliter=200 tolerance=1e-7\nsolve")
    except opendssdirect.DSSException as error:
        raise InputError(str(master), f"OpenDSS cannot solve it: {' '.join(str(error).split())[:300]}") from None
    if not engine.Solution.Converged() or not np.isfinite(engine.Circuit.AllBusVMag()).all():
        raise InputError(str(master), "OpenDSS finds no power flow solution for it")
    volts = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))
    base_kv = {bus: _base_kv(engine, bus) for bus in engine.Circuit.AllBusNames()}
    elements = list(_elements(engine))
    _add_admittances(engine, elements)
    return {
        "name": engine.Circuit.Name(),
        "volts": volts,
        "base_kv": base_kv,
        "band_pu": [engine.Settings.NormVminpu(), engine.Settings.NormVmaxpu()],
        "load_factor": engine.Solution.LoadMult(),
        "controls_act": int(engine.Solution.ControlMode()) >= 0,
        "elements": elements,
        "devices": screen.devices,
        "rated": sorted(screen.rated),
        "coordinates": screen.coordinates,
        "passed_over": screen.passed_over,
    }


def _base_kv(engine: Any, bus: str) -> float:
    engine.Circuit.SetActiveBus(bus)
    return float(engine.Bus.kVBase() * 3**0.5)


def _opened_by_devices(devices: dict[str, dict[str, str]]) -> Iterator[str]:
    for device in devices.values():
        line = device.get("switchedobj") or device.get("monitoredobj") or ""
        position = device.get("state") or device.get("action") or device.get("normal") or ""
        if position.strip().startswith(("o", "t")) and not device.get("enabled", "y").startswith(("n", "f")):
            yield from [line] * ('"' not in line)


def _elements(engine: Any) -> Iterator[Record]:
    for element in engine.Circuit.AllElementNames():
        kind, name = element.lower().split(".", 1)
        if kind not in _FIGURES | _TEXTS and not kind.endswith("control"):
            continue
        engine.Circuit.SetActiveElement(element)
        active, value = engine.CktElement, engine.Properties.Value
        record: Record = {"kind": kind, "name": name, "enabled": bool(active.Enabled()), "phases": active.NumPhases()}
        record |= {key: float(value(key) or 0) for key in _FIGURES.get(kind, "").split()}
        record |= {key: value(key).lower() for key in _TEXTS.get(kind, "").split()}
        if not kind.endswith("control"):
            record["terminals"] = [_terminal(text, active) for text in active.BusNames()]
            poles = range(1, active.NumPhases() + 1)
            record["open"] = [
                [bool(active.IsOpen(end + 1, pole)) for pole in poles] for end in range(active.NumTerminals())
            ]
        if kind in ("generator", "pvsystem", "storage") and record["enabled"]:
            record["drawn_kva"] = [sum(active.Powers()[part::2]) for part in (0, 1)]
        yield record | _particulars(engine, kind, name)


def _terminal(text: str, active: Any) -> tuple[str, list[int]]:
    """Its bus, and the node of each conductor. 0 is the earth."""
    bus, *given = text.lower().split(".")
    usual = [place + 1 if place < active.NumPhases() else 0 for place in range(active.NumConductors())]
    stated = [int(node) for node in given if node.isdecimal()]
    return bus, (stated + usual[len(stated) :])[: len(usual)]


def _particulars(engine: Any, kind: str, name: str) -> Record:
    if kind == "load":
        engine.Loads.Name(name)
        return {"zipv": list(engine.Loads.ZipV())}
    if kind == "capacitor":
        engine.Capacitors.Name(name)
        return {"states": [int(state) for state in engine.Capacitors.States()]}
    if kind != "transformer":
        return {}
    unit, windings = engine.Transformers, []
    lead_lag = engine.Properties.Value("leadlag").lower()
    unit.Name(name)
    for number in range(unit.NumWindings()):
        unit.Wdg(number + 1)
        sizes = {"kv": unit.kV(), "kva": unit.kVA(), "r": unit.R(), "delta": bool(unit.IsDelta())}
        taps = {"tap": unit.Tap(), "min_tap": unit.MinTap(), "max_tap": unit.MaxTap(), "taps": unit.NumTaps()}
        windings.append(sizes | taps | {"earthing_ohm": [unit.Rneut(), unit.Xneut()]})
    return {"windings": windings, "leads": lead_lag.startswith(("lead", "euro"))}


def _add_admittances(engine: Any, elements: list[Record]) -> None:
    """In siemens, of each when closed, with a step in at least. So lines come out alike, however they are defined."""
    wanted = [record for record in elements if record["kind"] in _SERIES]
    for record in wanted:
        name = f'"{record["kind"]}.{record["name"]}"'
        if not record["enabled"] or any(map(any, record["open"])):
            engine("\n".join([f"enable {name}", *(f"close {name} {end + 1}" for end in range(len(record["open"])))]))
        if not any(record.get("states", [1])):
            engine(f"edit {name} states=[1{' 0' * (len(record['states']) - 1)}]")
    engine.Solution.BuildYMatrix(2, True)
    for record in wanted:
        engine.Circuit.SetActiveElement(f"{record['kind']}.{record['name']}")
        record["siemens"] = np.asarray(engine.CktElement.YPrim()).tolist()


def main() -> None:
    answer = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # so that nothing the engine prints spoils the answer
    with suppress(ImportError):
        import resource

        sys.dont_write_bytecode = True
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
    try:
        found = survey(Path(sys.argv[1]))
    except InputError as error:
        found = {"origin": error.origin, "problems": [(problem.place, problem.cause) for problem in error.problems]}
    with answer:
        json.dump(found, answer)


if __name__ == "__main__":
    main()
