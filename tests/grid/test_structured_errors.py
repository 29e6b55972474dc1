import pytest

from feedermend import api
from tests.support.shared import network_data


def problems_after(change):
    change(data := network_data("cui9"))
    with pytest.raises(api.InputError) as raised:
        api.from_dict(data)
    return data, [(found.component, found.id, found.field, found.code) for found in raised.value.problems]


def test_a_missing_key_names_its_element_and_field():
    data, found = problems_after(lambda data: data["lines"][0].pop("r_ohm"))
    assert found == [("line", data["lines"][0]["id"], "r_ohm", "missing")]


def test_an_unknown_bus_names_the_element_that_refers_to_it():
    data, found = problems_after(lambda data: data["loads"][0].update(bus="nowhere"))
    assert found == [("load", data["loads"][0]["id"], "bus", "unknown_id")]


def test_an_element_with_no_id_still_has_its_kind():
    assert problems_after(lambda data: data["loads"][0].pop("id"))[1] == [("load", None, "id", "missing")]


def test_a_live_loop_has_a_code():
    _, found = problems_after(lambda data: [switch.update(closed=True) for switch in data["switches"]])
    assert {(component, field, code) for component, _, field, code in found} == {("switch", "closed", "live_loop")}
