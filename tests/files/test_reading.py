import datetime
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook, load_workbook

from feedermend.adapters.files.documents import parse_json, read_json, read_toml
from feedermend.adapters.files.sheets import csv_text, write_table
from feedermend.adapters.files.tables import Columns, Names, parse_table, read_table
from feedermend.adapters.files.text import decode, read_text
from feedermend.agent.errors import InputError

COLUMNS = Columns(("id",), ("p_kw", "closed"))
CLEAN = [("Åsa", 1234.5), ("12", 0.25)]


def values(table):
    return table.parse(lambda row: (row.text("id"), row.number("p_kw")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_recognised(encoding):
    assert decode("id,name,x\r\nA\u030asa\r".encode(encoding), "f") == "id,name,x\nÅsa\n"


def test_a_code_page_is_asked_for_and_not_guessed(monkeypatch):
    data = "id\nMüller\n".encode("cp1252")
    with pytest.raises(InputError, match=r"line 2: .*'Müller' in cp1252.*'Mьller' in cp1251.*FEEDERMEND_ENCODING"):
        decode(data, "f")
    assert decode(data, "f", "cp1252") == "id\nMüller\n"
    with pytest.raises(InputError, match="no encoding 'klingon'"):
        decode(data, "f", "klingon")
    monkeypatch.setenv("FEEDERMEND_ENCODING", "cp1252")
    assert decode(data, "f") == decode("id\nMüller\n".encode(), "f") == "id\nMüller\n"


def test_missing_empty_and_huge_files(tmp_path):
    path = tmp_path / "f"
    with pytest.raises(InputError, match="No such file"):
        read_text(path)
    path.write_text(" \n")
    with pytest.raises(InputError, match="is empty"):
        read_text(path)
    with path.open("wb") as file:
        file.truncate(129_000_000)
    with pytest.raises(InputError, match="limit of 128 MB"):
        read_json(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": {"b": 1},\n "b": 1, "a": 2}', 'line 2, column 10: the key "a" is given twice'),
        ('{"NaN": "NaN",\n"b": NaN}', "line 2, column 6: NaN"),
        ("[1,\n]", "line 2, column 1: JSON allows no comma"),
        ("// x\n{}", "no comments"),
        ('{"a": [1', "cut short"),
        ("[" * 100_000, "column 65: is nested deeper"),
        ("9" * 5000, "too many digits"),
    ],
    ids=range(7),
)
def test_json_errors_name_the_place(text, message):
    with pytest.raises(InputError, match=message):
        parse_json(text, "f")


def test_brackets_in_json_strings_are_not_nesting():
    assert parse_json('["\\\\", "\\"' + "[" * 100 + '", ""]', "f") == ["\\", '"' + "[" * 100, ""]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1\na = 2\n", "line 2, column 6"),
        ("a\xa0= 1\n", "no-break space"),
        ("a = " + "[" * 100 + "]" * 100, "nested deeper"),
        ("a = " + "[" * 100_000, "nested deeper"),
        ("a." * 100_000 + "a = 1", "nested deeper"),
    ],
    ids=range(5),
)
def test_toml_errors(tmp_path, text, message):
    (tmp_path / "f").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "f")


@pytest.mark.parametrize(
    "text",
    [
        "id,p_kw\nÅsa,1234.5\n12,0.25",
        "sep=;\nID;;\n\nId ;P (kW);note;\nÅsa;1.234,5;x;\n;;;\n12;0,25;;\n",
        "P_KW\tid\n1\xa0234,5\tÅsa\n2,5E-1\t12\n",
        '"id" , "p_kw"\n"Åsa" , "1,234.5"\nid,p_kw\n"12", ".25"\n',
    ],
)
def test_tables_as_people_save_them(text):
    assert values(parse_table(text, "f", COLUMNS)) == CLEAN


def test_an_ambiguous_number_is_settled_by_its_neighbours_or_named(monkeypatch):
    assert values(parse_table("id;p_kw\na;1.234\nb;0,5", "f", COLUMNS))[0] == ("a", 1234)
    assert values(parse_table("id;p_kw\na;1.234\nb;0.5", "f", COLUMNS))[0] == ("a", 1.234)
    assert values(parse_table("id,p_kw\na,1.234", "f", COLUMNS)) == [("a", 1.234)]
    table = parse_table("id;p_kw\na;1,234\nb;7", "f", COLUMNS)
    with pytest.raises(InputError, match=r"row 2, p_kw: '1,234' is ambiguous: it could be 1\.234 or 1234"):
        values(table)
    monkeypatch.setenv("FEEDERMEND_DECIMAL", "comma")
    assert values(table)[0] == ("a", 1.234)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,p_kw\na,1,5", "row 2: has more cells"),
        ("title\n\nid,p_kw\na,NaN\nb,1\nc,1e999", "(?s)row 4, p_kw.*row 6, p_kw"),
        ('id,p_kw\n"a,1\nb,2', "row 2: check its quotation marks"),
        ("name,p_kw\na,1", "row 1: the header has no column id"),
        ("id,p_kw,P kW\na,1,2", "two columns mean p_kw"),
    ],
)
def test_table_errors_name_the_row(text, message):
    with pytest.raises(InputError, match=message):
        values(parse_table(text, "f", COLUMNS))


def test_flags_and_references():
    table = parse_table("id,closed\ns1,TRUE\n7.0,no\nab,-1", "f", COLUMNS)
    names = Names("switch", ["S1", "007", "Ab", "aB"])
    assert [(row.reference("id", names), row.flag("closed")) for row in table.rows[:2]] == [
        ("S1", True),
        ("007", False),
    ]
    with pytest.raises(InputError, match="could be 'Ab' or 'aB'"):
        table.rows[2].reference("id", names)
    with pytest.raises(InputError, match="should be true or false"):
        table.rows[2].flag("closed")


def workbook(path, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [["Loads"], [], [None, "ID", "p_kw"], [None, " Åsa", "1234,5"], [None, 12.0, 0.25]]
    assert values(read_table(workbook(tmp_path / "a.xlsx", notes=[["hello"]], data=rows), COLUMNS)) == CLEAN
    both = workbook(tmp_path / "b.xlsx", one=rows, two=rows)
    with pytest.raises(InputError, match="'one' and 'two'"):
        read_table(both, COLUMNS)
    assert values(read_table(both, COLUMNS, sheet="TWO")) == CLEAN
    spoilt = workbook(tmp_path / "c.xlsx", data=[["id", "p_kw"], [datetime.date(2024, 1, 2), 1], ["a", "=1+1"]])
    with pytest.raises(InputError, match=r"(?s)row 2, id: .*date.*row 3, p_kw: is a formula"):
        values(read_table(spoilt, COLUMNS))


def test_a_formula_gives_its_saved_result(tmp_path):
    source = workbook(tmp_path / "a.xlsx", data=[["id", "p_kw"], ["a", "=1+1"]])
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v></v>", b"<v>2</v>").replace(b"<v/>", b"<v>2</v>"))
    assert values(read_table(tmp_path / "b.xlsx", COLUMNS)) == [("a", 2)]


def test_a_damaged_workbook_is_refused(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(InputError, match="not an Excel workbook"):
        read_table(tmp_path / "a.xlsx", COLUMNS)


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_written_text_stays_text(tmp_path, name):
    rows = [("=1+1", -0.1 - 0.2), ("+a/#", 1.234), ("'=b", None), (" Åsa ", 1e-20), ("#N/A", 3.0), ("007", 4.0)]
    write_table(tmp_path / name, ["id", "p_kw"], rows)
    assert values(read_table(tmp_path / name, COLUMNS)) == rows
    if name.endswith("xlsx"):
        assert {cell.data_type for cell in load_workbook(tmp_path / name).active["A"]} == {"s"}
    else:
        assert "\n'=1+1,-0.3" in (tmp_path / name).read_text(encoding="utf-8-sig")


@given(st.text("='\", ;a\t+\n", min_size=1))
def test_any_text_survives_csv(text):
    assert values(parse_table(csv_text(["id", "p_kw"], [(text, 1)]), "f", COLUMNS)) == [(text, 1)]
