import math
import random
import re
import struct

import comtrade
import numpy as np
import pytest

from feedermend.adapters.replay.comtrade_files import read_comtrade
from feedermend.adapters.replay.fault_records import read_fault_records
from feedermend.adapters.replay.mapping import SiteMapping
from feedermend.adapters.replay.point_names import is_overcurrent_pickup
from feedermend.adapters.replay.replay import replay
from feedermend.adapters.replay.waveforms import read_waveforms
from feedermend.agent.errors import InputError
from tests.support.shared import CHECKOUT, grid_named, shared_file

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
    assert [current.name for current in waves.currents] == currents
    assert waves.start == pytest.approx(start, abs=0.001, rel=0)
    assert f"{name}: S2 recorded" in replay(grid_named("cui9"), path, mapping=mapping).notes[0]
    with pytest.raises(InputError, match=r"\[devices\] in a mapping"):
        replay(grid_named("cui9"), path, mapping=SiteMapping(encoding="cp1252"))


@pytest.mark.parametrize("name", ["3.cfg", "4.CFG", "sample_ascii.cfg", "sample_bin.cfg"])
def test_the_samples_are_those_that_another_reader_finds(name):
    path = shared_file(f"foreign/comtrade/{name}")
    ours = read_comtrade(path, "cp1252")
    theirs = comtrade.load(str(path), encoding="cp1252", ignore_warnings=True, use_double_precision=True)
    assert ours.times_s == pytest.approx(np.array(theirs.time))
    assert np.array([values for _, values in ours.analog]) == pytest.approx(np.array(theirs.analog))
    assert [bits.tolist() for _, bits in ours.status] == [list(map(bool, bits)) for bits in theirs.status]


@pytest.mark.parametrize(
    "folder", ["control", "reset-bit", "bay-name", "amps", "blank-lines", "no-fraction", "blank-ratio", "ct-factor"]
)
def test_records_that_were_once_misread(folder):
    found = replay(grid_named("cui9"), CHECKOUT / "tests/files/samples/comtrade" / folder)
    assert [incident.faulted_buses for incident in found.incidents] == ([] if folder == "ct-factor" else [("5",)])
    assert not any("unknown" in note for note in found.notes)


def channel(name, amperes=FAULT_THEN_DEAD, turn=0, *, phase="", unit="A", gain=1.0, ratio="1200,1,P"):
    """Its line, and its samples. `turn` is in thirds of a cycle."""
    values = [round(amperes[n // 100] * math.sqrt(2) * math.sin(math.tau * (n / 20 + turn / 3))) for n in range(300)]
    return f"{name},{phase},,{unit},{gain},0,0,-32767,32767,{ratio}", values


def phases(amperes=FAULT_THEN_DEAD, names=("IA", "IB", "IC"), **options):
    return [channel(name, amperes, turn, **options) for turn, name in enumerate(names)]


@pytest.fixture
def flag_of(tmp_path):
    """What a record at S8, which normally carries next to nothing, makes of its flag. The note is kept as `said`."""

    def flag_of(channels, bits=None, edit=lambda text: text, **mapping):
        bits = bits or {}
        lines = [f"{n},{line}" for n, (line, _) in enumerate(channels, 1)] + [f"1,{name},,,0" for name in bits]
        header = ["Hill,S8,1999", f"{len(lines)},{len(channels)}A,{len(bits)}D", *lines, "50", "1", "1000,300"]
        header += [*["14/03/2025,09:26:53.000000"] * 2, "ASCII", "1"]
        (tmp_path / "S8.cfg").write_text(edit("\n".join(header)), encoding="utf-8")
        rows = (
            [n + 1, n * 1000, *(values[n] for _, values in channels), *(states[n // 100] for states in bits.values())]
            for n in range(300)
        )
        (tmp_path / "S8.dat").write_text("\n".join(",".join(map(str, row)) for row in rows))
        site = SiteMapping(unmentioned="unknown", **mapping)
        log = read_fault_records([tmp_path / "S8.cfg"], grid_named("cui9"), site, [])
        flag_of.said = log.notes[0]
        return next(record.value for record in log.records if (record.switch, record.point) == ("S8", "fault"))

    return flag_of


LOAD_THEN_DEAD = (250, 20, 0)


@pytest.mark.parametrize(
    "names",
    [
        *(("IL1", "IL2", "IL3"), ("I_L1", "I_L2", "I_L3"), ("I1", "I2", "I3"), ("IR", "IY", "IB"), ("IR", "IS", "IT")),
        *(("IAW1", "IBW1", "ICW1"), ("Strom 1", "Strom 2", "Strom 3"), ("Orange A", "Orange B", "Orange C")),
        *([f"I{p} {bay}" for p in "ABC"] for bay in ("Cricket Ground", "Rest Haven", "Magna In", "Earth St")),
        *([f"{bay} I{p}" for p in "ABC"] for bay in ("IT Park", "Ring in")),
    ],
)
def test_names_of_phase_currents(flag_of, names):
    others = [channel(name, (0, 9000, 0)) for name in ("IN", "3I0", "Earth current", "IA diff")]
    assert flag_of(phases(names=names)) is True
    assert flag_of(phases(LOAD_THEN_DEAD, names) + others) is False
    assert "passed over: 'IN'" in flag_of.said


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        (phases(unit="counts"), "'IA' (its unit 'counts' is not known)"),
        (phases(unit="kV"), "'IB' (its unit 'kV' is not known)"),
        (phases(gain=0), "'IC' (no values)"),
        ([channel("VA", unit="kV")], "no phase current"),
        (phases(LOAD_THEN_DEAD)[::2], "no current for phase B"),
        ([(line, values[:100] + [99999] * 100 + values[200:]) for line, values in phases()], "IA, IB, IC are missing"),
        (phases(gain=0.001, ratio=",,S"), "may be secondary"),
        (phases(gain=0.005, ratio=",,"), "may be secondary"),
        (phases((900, 900, 0), ratio="120,1,P"), "may be load or fault current"),
        (phases((900, 900, 0), ratio=",,"), "may be load or fault current"),
        (phases((400, 800, 0)), "as with a distant fault"),
        ([channel("IA", (400, 550, 0)), *phases((400, 400, 0))[1:]], "as in an earth fault"),
        (phases() + phases(LOAD_THEN_DEAD, ("IA 2", "IB 2", "IC 2")), "in 'IA' and none in 'IA 2'"),
    ],
    ids=range(13),
)
def test_a_record_that_cannot_tell_is_unknown_and_says_why(flag_of, channels, cause):
    assert flag_of(channels) is None
    assert cause in flag_of.said
    assert "its flag is unknown" in flag_of.said


def test_spare_inputs_copies_and_other_circuits(flag_of):
    assert flag_of(phases() + phases((0, 0, 0), ("M1 IA", "M1 IB", "M1 IC"))) is True
    assert flag_of(phases() + phases((0, 0, 0), ("I0", "I1", "I2"))) is True
    other = ("IA 2", "IB 2", "IC 2")
    assert flag_of(phases(LOAD_THEN_DEAD) + phases(names=other), points=dict.fromkeys(other, "ignore")) is False
    assert flag_of(phases((4000, 4000, 0), ratio="120,1,P")) is True
    assert flag_of(phases((900, 900, 0), ratio="120,1,P"), pickup_a=1000) is False


def test_only_a_bit_that_means_pickup_and_rises_sets_the_flag(flag_of):
    yes = "51P1P", "51P1T", "50G2", "51N", "67N1P", "50A", "50/51 Trip", "PHLPTOC1.Str", "I>> start", "PHASE TOC1 PKP"
    no = (
        "51P1R",
        "51AR",
        "51G1TC",
        "50BF",
        "50L",
        "50QR",
        "50PDIR",
        "51P blocked",
        "50 Hz",
        "500kV",
        "I< start",
        "TOC1 DPO",
    )
    assert [name for name in (*yes, *no) if is_overcurrent_pickup(name)] == list(yes)
    quiet = phases(LOAD_THEN_DEAD)
    assert flag_of(quiet, {"51N1P": (0, 1, 0)}) is True
    assert flag_of(quiet, {"51P1R": (0, 1, 1)}) is False
    assert "passed over: '51P1R'" in flag_of.said
    assert flag_of(quiet, {"50P3": (1, 0, 0)}) is False
    assert flag_of([], {"50P3": (1, 0, 0)}) is None


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("\n50\n", "\n\n50\n").replace("14/03/2025,09:26:53.000000\nASCII", "\nASCII"),
        lambda text: text.replace("Hill,", "Hill, North,"),
        lambda text: text.replace(",1999", "").replace(",1200,1,P", "").replace("14/03/2025", "03/14/25")[:-2],
        lambda text: text.replace("14/03/2025", "2025-03-14").replace("ASCII", "ascii"),
        lambda text: text.replace("0,0,-32767,32767", ",,,").replace("\n50\n", "\n\n"),
        lambda text: text.replace("\n1\n1000,300", "\n0\n0,300"),
    ],
    ids=range(7),
)
def test_configurations_as_devices_write_them(flag_of, edit, tmp_path):
    assert flag_of(phases(), edit=edit) is True
    waves = read_waveforms(tmp_path / "S8.cfg", SiteMapping())
    assert (waves.start, waves.times_s[-1]) == (1741944413, pytest.approx(0.299))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3,3A", "2,2A", "line 5: .*numbers of channels in line 2"),
        (",1.0,", ",1,5,", "line 3: .*'IA' has more than 13 fields"),
        ("14/03/2025", "00/00/0000", "line 9: .*it has no date"),
        ("ASCII", "BINARY", "samples do not fit the channels"),
        ("ASCII", "TEXT", "line 11: .*not 'TEXT'"),
    ],
)
def test_a_configuration_error_names_its_line(flag_of, old, new, message):
    with pytest.raises(InputError, match=message):
        flag_of(phases(), edit=lambda text: text.replace(old, new))


def test_a_changed_channel_gives_the_same_flag_or_is_named(flag_of):
    rng = random.Random(1)
    units = {"kA": 1e-3, "mA": 1e3, "Amps": 1, "A rms": 1, "pu": 1 / 1200, "": 1, "%": 1 / 12}
    outcomes = set()
    for _ in range(150):
        faulted = rng.sample("ABC", rng.randrange(3))
        specs = [
            {"name": f"I{p}", "amperes": FAULT_THEN_DEAD if p in faulted else LOAD_THEN_DEAD, "turn": turn}
            for turn, p in enumerate("ABC")
        ]
        spec, change = rng.choice(specs), rng.choice(("rename", "drop", "unit", "secondary"))
        named = f"phase {spec['name'][1]}"
        if change == "drop":
            specs.remove(spec)
        elif change == "rename":
            form = rng.choice(("{} Forest Rd", "Bay 7 {}", "F1-{}", "{} diff", "Ch 9", "Neutral", "IN", "Spare"))
            named = spec["name"] = form.format(spec["name"])
        elif change == "unit":
            spec["unit"], spec["gain"] = rng.choice(list(units.items()))
        else:
            named = spec["name"]
            spec |= {"gain": 1 / 240, "ratio": rng.choice(("1200,5,S", "240,1,s", ",,S", "1,1,S"))}
        flag = flag_of([channel(**spec) for spec in specs])
        assert flag is bool(faulted) or (flag is None and named in flag_of.said), (faulted, spec, flag_of.said)
        outcomes.add(flag)
    assert outcomes == {True, False, None}
