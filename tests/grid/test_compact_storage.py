import pickle

import pytest

from feedermend.adapters.files.networks import load_grid, shipped_networks


@pytest.mark.parametrize("name", shipped_networks())
def test_a_workers_copy_of_a_network_is_the_same_network(name):
    network = load_grid(name).network
    copy = pickle.loads(pickle.dumps(network))
    assert copy == network
    assert copy.model_dump_json(exclude_unset=True) == network.model_dump_json(exclude_unset=True)


def test_changing_a_copy_leaves_the_elements_that_share_its_keys():
    first, second = load_grid("cui9").network.loads[:2]
    stated = set(second.model_fields_set)
    assert first.model_copy(update={"name": "mill"}).name == "mill"
    assert (first.name, second.model_fields_set) == (None, stated)
