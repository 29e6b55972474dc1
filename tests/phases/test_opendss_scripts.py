"""A model is a script, and people write it in many ways."""

import pytest

from feedermend.adapters.files.formats.opendss import reading
from feedermend.adapters.files.networks import read_network
from feedermend.agent.errors import InputError
from tests.support.cli import run_cli

MODEL = """Clear
New Circuit.small bus1=sub basekv=12.47 pu=1.02
New LineCode.wire r1=0.3 x1=0.6 r0=0.7 x0=1.9 units=km normamps=300
New Line.head sub a switch=yes
New Line.ab a b linecode=wire length=1
New Line.mid b c switch=yes
New Recloser.mid monitoredobj=line.mid phasetrip=280
New Line.cd c d linecode=wire length=1
New Load.b bus1=b.1 phases=1 kv=7.2 kw=100 kvar=30
New Load.d bus1=d kv=12.47 kw=300 kvar=90
{}
Set voltagebases=[12.47]
CalcVoltageBases
Solve
"""


def converted(folder, *lines):
    (folder / "Master.dss").write_text(MODEL.format("\n".join(lines)), encoding="utf-8")
    return read_network(folder / "Master.dss")


def notes(conversion):
    return "\n".join(map(str, conversion.notes("Master.dss")))


def test_what_would_write_start_or_load_anything_is_passed_over_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    editor = tmp_path / "editor"
    editor.write_text(f"#!/bin/sh\ntouch {tmp_path}/started\n")
    editor.chmod(0o755)
    said = notes(
        converted(
            tmp_path,
            f"set editor={editor}",
            f"set datapath={tmp_path}",
            "solve",
            f"export voltages {tmp_path}/voltages.csv",
            f"EXPO currents {tmp_path}/currents.csv",
            "show voltages",
            f"save circuit dir={tmp_path}/saved",
            f"DOScmd touch {tmp_path}/ran",
            f"fileedit {editor}",
            "New LoadShape.day npts=2 mult=[1 1] action=dblsave",
            f"New Generator.g bus1=d kv=12.47 kw=10 UserM={tmp_path}/model.so",
            "Generator.g.debugtrace=yes",
            f"var @lib={tmp_path}/shaft.so",
            "~ shaftmodel=@lib",
        )
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["Master.dss", "editor"]
    for word in ("editor", "export", "show", "save", "doscmd", "fileedit", "loadshape", "usermodel", "shaftmodel"):
        assert word in said


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Reduce", "changes the network"),
        ("Frobnicate all", "is not an OpenDSS command"),
        ("New AutoTrans.t", "cannot be converted"),
        ("New Load.x bus1=d colour=red", "'colour' is not a property of load"),
        ("Redirect nowhere.dss", "there is no file 'nowhere.dss'"),
        ("Redirect master.DSS", "would never end"),
        ("New Line.x d e linecode=unknown", "OpenDSS says"),
        ("New Load.x bus1=d kw=@missing", "@missing has no value"),
        ("New LineCode.x rmatrix=(file=secret.txt)", "read from a file"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_its_line(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"(?s)line 11.*{cause}"):
        converted(tmp_path, line)


@pytest.mark.parametrize(
    "tie",
    [
        ["New Line.tie a d switch=yes", "Open Line.tie"],
        ["New Line.tie a d switch=yes", "open line.tie terminal=2"],
        ["New Line.tie a d switch=yes enabled=n"],
        ["New Line.tie a d linecode=wire", "Disable Line.tie"],
        ["New Line.tie a d_OPEN switch=yes"],
        ["New Line.tie a d switch=yes", "New SwtControl.tie switchedobj=line.tie normal=open"],
    ],
)
def test_a_tie_is_found_however_it_is_written(tmp_path, tie):
    grid = converted(tmp_path, *tie).grid
    assert grid.normal.opened == {"tie"}
    assert set(grid.switch_zones["tie"]) == {grid.bus_zone("a"), grid.bus_zone("d")}


def test_files_are_found_in_any_case_and_devices_and_coordinates_come_along(tmp_path):
    (tmp_path / "Parts").mkdir()
    lateral = "! Caf\xe9\r\nNew Line.spur bus1=b.2 bus2=e.2 phases=1\r\n~ r1=1 x1=1\r\nNew Fuse.spur line.spur\r\n"
    (tmp_path / "Parts" / "Lateral.DSS").write_bytes(lateral.encode("cp1252"))
    (tmp_path / "xy.csv").write_text("bus,x,y\nsub,0,0\na,1,0\nb,2,0\nc,3,0\nd,4,0\ne,2,1\n")
    conversion = converted(tmp_path, r"redirect parts\lateral.dss", "BusCoords XY.CSV")
    grid = conversion.grid
    kinds = {name: switch.kind for name, switch in grid.switches.items()}
    assert kinds == {"head": "breaker", "mid": "recloser", "spur": "fuse"}
    assert grid.switches["mid"].trip_a == 280
    assert [(bus.x, bus.y) for bus in grid.network.buses if bus.id == "e"] == [(2, 1)]
    assert "400 A" in notes(conversion)


def test_a_model_that_takes_too_long_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "TIME_LIMIT_S", 0.001)
    with pytest.raises(InputError, match="did not finish"):
        converted(tmp_path)


def test_without_the_extra_it_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"feedermend\[opendss\]"):
        converted(tmp_path)


@pytest.mark.parametrize("name", ["tables.xlsx", "net.pp.json"])
def test_no_format_that_would_lose_the_phases_is_written(tmp_path, name):
    done = run_cli("convert", "valley16", tmp_path / name)
    assert done.returncode == 2
    assert "unbalanced" in done.stderr
    assert not list(tmp_path.iterdir())
