import pytest

from feedermend.adapters.files.networks import load_grid, read_network, shipped_networks, write_network
from feedermend.agent.errors import InputError
from feedermend.agent.grid.validation import build_grid
from tests.support.active_network import active_network
from tests.support.cli import cli_json, run_cli
from tests.support.shared import grid_named, network_data

TYPED = {
    "Buses.CSV": "Site survey;;\n\nID;kV;Owner\n1;20;us\nSöder;20;us\n3;20;them\n",
    "source.csv": "Bus\n1\n",
    "lines.csv": "id;From bus;To bus;Length km;R ohm per km;X ohm per km;In service\n"
    "a;1,0;söder;2;0,3;0,25;yes\nb;Söder;3;1,250;0,3;0,25;\ntie;1;3;4;0,3;0,25;no\n",
    "loads.csv": "id\tbus\tP (kW)\tQ (kvar)\n7\t3\t1 200,5\t300\n",
    "notes.txt": "not a table",
}


def folder_of(tmp_path, files, encoding="utf-8"):
    for name, text in files.items():
        if text is not None:
            (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path


@pytest.mark.parametrize("name", ["out.json", "out.pp.json", "out.xlsx", "out"])
def test_round_trips_lose_nothing(tmp_path, name):
    bare = network_data("cui4") | {"switches": [], "lines": network_data("cui4")["lines"][:1]}
    for grid in (build_grid(active_network()), *map(grid_named, shipped_networks()), build_grid(bare)):
        if name == "out.json" or not grid.unbalanced:
            write_network(grid, tmp_path / name)
            assert load_grid(tmp_path / name).network == grid.network


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_an_engineer_types_them(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("FEEDERMEND_ENCODING", "cp1252")
    conversion = read_network(folder_of(tmp_path, TYPED, encoding))
    network = conversion.grid.network
    assert [(line.from_bus, line.to_bus, line.r_ohm) for line in network.lines] == [
        ("1", "Söder", 0.6),
        ("Söder", "3", 0.375),
        ("1", "3", 1.2),
    ]
    assert (network.base_kv, network.loads[0].id, network.loads[0].p_kw) == (20, "7", 1200.5)
    assert {s.id: (s.kind, s.closed) for s in network.switches} == {
        "S-a": ("breaker", True),
        "S-b": ("load_break", True),
        "S-tie": ("breaker", False),
    }
    assert [remark.elements for remark in conversion.left_out] == [("notes.txt",), ("buses.Owner",)]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"loads.csv": None}, "no file named loads"),
        ({"loads.csv": "id;bus;p_kw;q_kvar\n7;3;1.200;0"}, r"loads.csv: row 2, p_kw: '1.200' is ambiguous"),
        (
            {"loads.csv": "id,bus,p_kw,q_kvar\n7,9,1,0\n8,3,,0"},
            "(?s)row 2, bus: there is no bus '9'.*row 3, p_kw: is empty",
        ),
        ({"loads.csv": "id,bus,p_kw,q_kvar,priorty\n7,3,1,0,2"}, "'priorty' is unknown; call it priority"),
        ({"loads.csv": "id,bus,p_kw,q_kvar,sheddable\n7,3,1,0,50"}, "load '7', sheddable"),
        ({"swiches.csv": "id"}, "call it switches"),
        ({"sources.csv": "bus\n1"}, "another table of sources"),
        ({"Buses.CSV": TYPED["Buses.CSV"] + "Total;60;"}, "row 7, id: looks like a row of totals"),
        ({"switches.csv": "id,bus,line,closed\ns,3,a,1"}, "switch 's': is not at its branch's end"),
    ],
)
def test_errors_name_the_file_and_the_row(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read_network(folder_of(tmp_path, TYPED | files))


def test_the_command_reports_and_every_command_takes_the_result(tmp_path):
    (tmp_path / "in").mkdir()
    folder_of(tmp_path / "in", TYPED)
    report = cli_json("convert", tmp_path / "in", tmp_path / "n.xlsx", "--name", "site", "--v-min", "0.95")
    assert (report["output_format"], report["converted"]["switches"]) == ("tables", 3)
    assert any("S-a" in remark["elements"] for remark in report["assumed"])
    assert load_grid(tmp_path / "in/lines.csv").name == "in"
    checked = cli_json("check", tmp_path / "n.xlsx")
    assert (checked["name"], checked["losses_kw"]) == ("site", report["losses_kw"])


def test_the_command_never_overwrites_its_input(tmp_path):
    write_network(grid_named("cui4"), tmp_path / "n.json")
    done = run_cli("convert", tmp_path / "n.json", tmp_path / "n.json", "--to", "pandapower")
    assert done.returncode == 2
    assert load_grid(tmp_path / "n.json").network == grid_named("cui4").network
