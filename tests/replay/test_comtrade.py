import math
import re
import struct

import pytest

from feedermend.adapters.replay.mapping import SiteMapping
from feedermend.adapters.replay.replay import replay
from feedermend.adapters.replay.waveforms import read_waveforms
from feedermend.agent.errors import InputError
from tests.support.shared import grid_named, shared_file

FAULT_THEN_DEAD = (300, 5000, 0)


def record(folder, name, amperes=FAULT_THEN_DEAD, *, form="ASCII", contact=None, single=False):
    """Three stretches of five cycles at 50 Hz, in secondary amperes of a 1000:1 transformer."""
    channels = [f"{n},I{phase},{phase},,A,0.001,0,0,-32767,32767,1000,1,S" for n, phase in enumerate("ABC", 1)]
    times = ["14/03/2025,09:26:53.000000"] * 2
    status = f"1,{'52A' if contact else 'SPARE'},,,0"
    header = "\n".join(
        [f"Hill,{name},1999", "4,3A,1D", *channels, status, "50", "1", "1000,300", *times, form, "1", ""]
    )
    rows = []
    for n in range(300):
        waves = [round(amperes[n // 100] * math.sqrt(2) * math.sin(math.tau * (n / 20 + k / 3))) for k in range(3)]
        rows.append((n + 1, n * 1000, *waves, contact[n // 100] if contact else 0))
    text = "\n".join(",".join(map(str, row)) for row in rows).encode()
    samples = text if form == "ASCII" else b"".join(struct.pack("<IIhhhH", *row) for row in rows)
    if single:
        parts = f"--- file type: CFG ---\n{header}--- file type: INF ---\n--- file type: HDR ---\n"
        (folder / f"{name}.cff").write_bytes(
            f"{parts}--- file type: DAT {form}: {len(samples)} ---\n".encode() + samples
        )
    else:
        (folder / f"{name}.cfg").write_text(header)
        (folder / f"{name}.dat").write_bytes(samples)


def test_records_of_several_recorders_place_the_fault(tmp_path):
    record(tmp_path, "S1", (600, 5000, 200))
    record(tmp_path, "S2", form="BINARY", contact=(1, 1, 0))
    record(tmp_path, "S3", single=True)
    record(tmp_path, "S4", form="BINARY", single=True)
    record(tmp_path, "S5", (200, 20, 0))
    found = replay(grid_named("cui9"), tmp_path)
    (incident,) = found.incidents
    assert (incident.faulted_buses, incident.tripped, len(incident.steps)) == (("5",), ("S2",), 6)
    assert re.search(r"S2 recorded fault current of 5,00\d A in IA, IB, IC", found.notes[1])
    assert not any("taken to have tripped" in note for note in found.notes)


def test_with_no_contact_recorded_the_trip_is_assumed_and_said(tmp_path):
    record(tmp_path, "S3")
    found = replay(grid_named("cui9"), tmp_path / "S3.dat")
    assert found.incidents[0].faulted_buses == ("4",)
    assert "S2 is taken to have tripped" in found.notes[1]
    wary = replay(grid_named("cui9"), tmp_path, mapping=SiteMapping(unmentioned="unknown"))
    assert wary.incidents[0].faulted_buses == ("4", "5", "6", "7")


@pytest.mark.parametrize("amperes", [(300, 5000, 300), (0, 400, 400), (300, 320, 310)])
def test_load_that_flows_on_is_no_lockout(tmp_path, amperes):
    record(tmp_path, "S3", amperes)
    assert replay(grid_named("cui9"), tmp_path).incidents == ()


@pytest.mark.parametrize("amperes", [(5000, 5000, 0), (0, 5000, 5000)])
def test_a_record_may_begin_or_end_in_mid_fault(tmp_path, amperes):
    record(tmp_path, "S3", amperes)
    assert replay(grid_named("cui9"), tmp_path).incidents[0].faulted_buses == ("4",)


def test_records_and_a_log_together(tmp_path):
    record(tmp_path, "S3")
    record(tmp_path, "S4")
    (log := tmp_path / "log.csv").write_text("time,device,point,value\n2025-03-14 09:26:53.2,S2,closed,0")
    assert replay(grid_named("cui9"), [log, tmp_path]).incidents[0].faulted_buses == ("5",)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda cfg, dat: dat.write_bytes(dat.read_bytes()[:2000]), "it states 300 samples, and there are 125"),
        (lambda cfg, dat: dat.unlink(), "there is no S3.dat"),
        (lambda cfg, dat: cfg.write_text(cfg.read_text().replace("0.001", "much")), "not a sound COMTRADE record"),
        (lambda cfg, dat: cfg.write_text(cfg.read_text().replace("3A", "9999999999A")), "more channels than the limit"),
        (lambda cfg, dat: cfg.write_text("hello"), "not a sound COMTRADE record"),
    ],
)
def test_a_damaged_record_is_refused(tmp_path, spoil, cause):
    record(tmp_path, "S3", form="BINARY")
    spoil(tmp_path / "S3.cfg", tmp_path / "S3.dat")
    with pytest.raises(InputError, match=cause):
        replay(grid_named("cui9"), tmp_path / "S3.cfg")


@pytest.mark.parametrize(
    ("name", "currents", "start"),
    [
        ("3.cfg", ["F1-IA", "F2-IB", "F3-IC"], 1333694579.391),
        ("4.CFG", ["I1", "I2", "I3"], 1417676508.813),
        ("sample_ascii.cfg", ["IA", "IB", "IC"], 1294811730.075 + 5.5 * 3600),
        ("sample_iso8859-1.cfg", ["IA", "IB", "IC"], 1294811730.075 + 5.5 * 3600),
        ("sample_bin.cfg", [], 1483803341.958),
    ],
)
def test_records_that_devices_wrote(name, currents, start):
    path = shared_file(f"foreign/comtrade/{name}")
    mapping = SiteMapping(encoding="cp1252", devices={name: "S2"})
    waves = read_waveforms(path, mapping)
    assert (list(waves.phase_currents_a), waves.start) == (currents, pytest.approx(start, abs=0.001, rel=0))
    assert f"{name}: S2 recorded" in replay(grid_named("cui9"), path, mapping=mapping).notes[0]
    with pytest.raises(InputError, match=r"\[devices\] in a mapping"):
        replay(grid_named("cui9"), path, mapping=SiteMapping(encoding="cp1252"))
