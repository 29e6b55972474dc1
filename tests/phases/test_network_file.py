import pytest

from feedermend import api
from feedermend.agent.errors import InputError
from feedermend.agent.grid.flow.powerflow import power_flow
from tests.support.shared import grid_named, network_data


def changed(network, table, name, **keys):
    data = network_data(network)
    next(row for row in data[table] if row["id"] == name).update(keys)
    return data


@pytest.mark.parametrize(
    ("table", "name", "keys", "cause"),
    [
        ("lines", "n2-farm", {"phases": "bb"}, "each once"),
        ("lines", "n2-farm", {"phases": "ab"}, "should have 2 rows"),
        ("lines", "n2-farm", {"to_phases": "ab"}, "should name 1 conductors"),
        ("lines", "s2-mill", {"r_matrix_ohm": [[1, 0.2], [0.3, 1]]}, "should be symmetric"),
        ("lines", "s2-mill", {"r0_ohm": 2}, "cannot go with a matrix"),
        ("loads", "farm", {"phases": "a"}, "bus 'farm' has no phase a"),
        ("loads", "farm", {"connection": "delta"}, "two or three phases"),
        ("switches", "Farm", {"phases": "b"}, "it has the line's"),
        ("transformers", "pole7", {"phases": "abc"}, "needs one winding"),
        ("regulators", "reg-a", {"control": {"v_pu": 1, "band_pu": 0.001}}, "would never come to rest"),
        ("capacitors", "bank", {"control": {"senses": "v_pu", "on": 1.04, "off": 0.99}}, "should be below off"),
        ("capacitors", "bank", {"control": {"senses": "kvar", "on": 300, "off": -100}}, "should be a line"),
    ],
)
def test_an_error_names_the_element_and_the_cause(table, name, keys, cause):
    with pytest.raises(InputError, match=f"(?s){name}.*{cause}"):
        api.from_dict(changed("valley16", table, name, **keys))


def test_a_balanced_network_solved_by_phase_has_the_same_voltages():
    balanced, by_phase = grid_named("cui9"), api.from_dict(changed("cui9", "lines", "4-5", phases="abc"))
    assert by_phase.unbalanced
    assert not balanced.unbalanced
    expected = power_flow(balanced, balanced.normal).v_pu
    found = power_flow(by_phase, by_phase.normal).v_pu_by_node
    assert found == pytest.approx({f"{bus}.{n}": v for bus, v in expected.items() for n in "123"}, abs=1e-6)
