"""Point maps and profiles as files."""

import csv
import random

import pytest

from feedermend.adapters.files.sheets import write_table
from feedermend.adapters.modbus.endpoints import SerialEndpoint, TcpEndpoint, parse_endpoint
from feedermend.adapters.modbus.pointmap import read_point_map
from feedermend.adapters.modbus.profiles import PROFILES
from feedermend.adapters.modbus.registers import ModbusPoint, plan_reads
from feedermend.agent.errors import InputError
from feedermend.agent.grid.validation import build_grid
from tests.files.column_changes import Trials, changed
from tests.support.shared import grid_named, network_data, shared_file

CLEAN = "format,device,profile,link,unit\n1,S1,sel-751a,127.0.0.1:1502,1\n1,S2,relé.csv,rtu:///dev/null,2\n"
PROFILE = "point,table,address,bit,type,word_order,scale,value,pulse_s,function\nclosed,coil,0\n"
FURTHER_BITS = {
    # Instruction manual of 2010-01-29, table E.32: the overcurrent and frequency trips.
    "SEL-751A": [
        *(("holding_register", 1780, bit) for bit in range(14)),
        *(("holding_register", 1781, b) for b in (1, 2)),
    ],
    # Manual E50417-H8940-C580-A4, table B-11: self-test mode.
    "SICAM FCM": [("discrete_input", 2, 0)],
}


@pytest.fixture
def load(tmp_path):
    def read(content, profile=PROFILE, name="points.csv"):
        (tmp_path / "relé.csv").write_text(profile, encoding="utf-8")
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        lines = read_point_map(tmp_path / name, grid_named("cui4"))
        return [(line.device, line.profile, line.endpoint, line.unit) for line in lines]

    return read


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "Site map;;\n\n" + CLEAN.replace(",", ";").replace("\n1;S2", "\n;;;;\n1;S2"),
        CLEAN.replace("device,profile,link,unit", "Device, PROFILE ,IP address,Slave ID").replace("S1,sel", "s1,SEL"),
        CLEAN.replace(",1\n", ",1.0\n# spare\n#1,S3,sel-751a,127.0.0.1,9\n"),
        CLEAN.replace("unit\n", "unit,port\n").replace(":1502,1", ",0x01,1502"),
    ],
)
def test_a_map_as_people_save_it(load, saved):
    assert load(saved) == load(CLEAN)


def test_a_map_in_a_workbook(load, tmp_path):
    header, *rows = csv.reader(CLEAN.splitlines())
    write_table(tmp_path / "points.xlsx", header, [[1, *row[1:4], int(row[4])] for row in rows])
    assert load(None, name="points.xlsx") == load(CLEAN)


def test_a_profile_with_decimal_commas(load):
    clean = PROFILE + "v_kv,input_register,7,,uint16,,0.001\n"
    saved = clean.replace(",", ";").replace("0.001", "0,001").replace("input_register", "Input Register")
    assert load(CLEAN, saved) == load(CLEAN, clean)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("1,S2", "2,S2", "row 3, format: is 2"),
        ("1,S2", "#REF!,S2", "row 3, format: '#REF!'"),
        ("S2", "S9", "row 3, device: there is no switch 'S9'"),
        ("sel-751a", "sel-999", "row 2, profile: is no file.*sel-751a"),
        ("sel-751a", "sicam-fcm", "'S1' has no closed point"),
        ("sel-751a", "feedermend-tap", "set_position, which does not fit a switch"),
        (":1502,1", ":1502,0", "row 2, unit: should be from 1"),
        (":1502,1", ":1502,", "row 2, unit: is empty"),
        (":1502", ":70000", "row 2, link: should be modbus://"),
        ("/dev/null", "/dev/null?parity=X", "row 3, link: parity=X"),
        ("null,2\n", "null,2\n1,S3,sel-751a,127.0.0.1:1502,1\n", "row 4: .*same link, unit and address.*row 2"),
        ("null,2\n", "null,2\n1,S3,sel-751a,rtu:///dev/null?baud=9600,3\n", "row 4, link: row 3 gives"),
        ("null,2\n", "null,2\n1,S1,sel-751a,127.0.0.1:1502,3\n", "'S1' has closed twice"),
        ("unit\n", "unit,reverse\n", "'reverse' is unknown"),
        ("null,2\n", "null,2\n" + "1,S1\n" * 50_000, "limit of 50,000"),
        ("null,2\n", "null,2\n" + " " * 16_000_000, "limit of 16 MB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_map_is_refused_with_its_place(load, old, new, said):
    with pytest.raises(InputError, match=said):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("i_a,input_register,1", "row 3, type: a register needs a type"),
        ("i_a,input_register,1,,float32", "row 3, word_order"),
        ("i_a,input_register,400001,,uint16", "row 3, address"),
        ("i_a,input_register,1,,uint16,,0", "row 3, scale"),
        ("fault,input_register,1,16", "row 3, bit"),
        ("falt,coil,1", "row 3, point"),
        ("open,input_register,1,0", "row 3, table"),
        ("open,coil,1,,,,,2", "row 3, value"),
        ("open,coil,1,,,,,,500", "row 3, pulse_s"),
        ("open,coil,1,,,,,,,6", "row 3, function"),
        ("open,coil,1\nclose,coil,1", "open and close write the same thing"),
        ("select_open,coil,1", "no open to follow it"),
        ("closed,input_register,1,,uint16,,,2", "needs both closed and opened"),
    ],
)
def test_a_wrong_profile_is_refused_under_its_own_name(load, row, said):
    with pytest.raises(InputError, match=f"relé.csv: .*{said}"):
        load(CLEAN, PROFILE + row)


def test_links():
    assert parse_endpoint("[::1]") == TcpEndpoint("::1", 502)
    assert parse_endpoint("RTU+TCP://localhost:4001") == TcpEndpoint("localhost", 4001, rtu=True)
    assert parse_endpoint("rtu:///dev/ttyS1?baud=9600&parity=n&stopbits=2") == SerialEndpoint(
        "/dev/ttyS1", 9600, "N", 2
    )


def test_reads_stop_at_the_protocols_limits_and_never_split_a_value():
    floats = [ModbusPoint("i_a", "input_register", address, "float32") for address in range(0, 130, 2)]
    bits = [ModbusPoint("fault", "coil", address) for address in range(0, 2100, 100)]
    assert [block[1:] for block in plan_reads(floats)] == [(0, 124), (124, 6)]
    assert [block[1:] for block in plan_reads(bits)] == [(0, 1901), (2000, 1)]


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("sel-751a", "SEL-751A"),
        ("sel-751", "SEL-751"),
        ("sicam-fcm", "SICAM FCM"),
        ("sicam-fcm-directional", "SICAM FCM"),
    ],
)
def test_a_makers_profile_holds_only_documented_points_and_says_that_it_is_untried(name, make):
    tables = {"register": "holding_register", "register (write)": "holding_register"}
    documented = {
        (tables.get(row["table"], row["table"].replace(" ", "_")), int(row["address"]), int(row["bit"] or 0)): (
            row["type"],
            float(row["scale"] or 1) / (1000 if row["unit"] == "V" else 1),
        )
        for row in csv.DictReader(shared_file("foreign/modbus_registers.csv").read_text().splitlines())
        if row["device"] == make
    }
    documented |= dict.fromkeys(FURTHER_BITS.get(make, ()), ("bit", 1.0))
    for point in PROFILES.read(PROFILES.shipped[name]).points:
        assert documented[point.table, point.address, point.bit] == (point.type, point.scale)
    assert "NOT TRIED ON HARDWARE" in PROFILES.shipped[name].read_text()


def test_a_changed_column_gives_the_same_points_or_is_named(tmp_path, caplog):
    def rows_of(*lines):
        return list(csv.DictReader(lines))

    sheets = {
        "points": rows_of(
            "format,kind,device,profile,link,port,unit,offset,reversed,note",
            "1,switch,S1,relay.csv,127.0.0.1,1502,7,100,yes,north",
            "1,load,L2,feedermend-load,127.0.0.1,1502,8,,,",
        ),
        "relay": rows_of(
            "point,table,address,bit,type,word_order,scale,bias,invert,value,no_data,pulse_s,function",
            "closed,input_register,0,3,,,,,yes,,,,",
            "i_a,input_register,2,,uint32,low_first,0.1,-4,,,65535,,",
            "close,holding_register,9,,uint16,,,,,85,,0.5,16",
        ),
    }
    data = network_data("cui4")
    data["loads"][0] |= {"id": "L2", "sheddable": 0.5}
    grid = build_grid(data)
    caplog.set_level("INFO")

    def read(tables):
        for title, rows in tables.items():
            write_table(tmp_path / f"{title}.csv", list(rows[0]), [[v or None for v in row.values()] for row in rows])
        caplog.clear()
        try:
            lines, error = read_point_map(tmp_path / "points.csv", grid), ""
        except InputError as caught:
            lines, error = None, str(caught)
        return lines, "\n".join([*caplog.messages, error]).replace(str(tmp_path), "")

    rng, trials = random.Random(8), Trials(*read(sheets))
    assert (len(trials.result), caplog.messages) == (2, [])
    for title, column in rng.choices([(title, column) for title, rows in sheets.items() for column in rows[0]], k=200):
        rows, names = changed(rng, sheets[title], column)
        trials.judge(*read(sheets | {title: rows}), names)
    assert trials.saw_both()


def test_a_column_that_is_passed_over_is_named_and_a_shipped_profile_says_nothing(load, caplog):
    load(CLEAN, "point,table,address,Active low\nclosed,coil,0,yes\n")
    assert "relé.csv: left out columns that were not understood: Active low" in caplog.text
    assert "sel-751a" not in caplog.text
