"""All that the first release offered is still offered. If one fails, mend the code and leave the fixture.

That its journals and snapshots open is held in tests/runtime/test_release_1.py.
"""

import json
import tomllib

import pytest

from tests.product.first_release.record import FIXTURE, offered
from tests.support.shared import CHECKOUT

RECORDED = json.loads(FIXTURE.read_text(encoding="utf-8"))


@pytest.mark.parametrize("area", RECORDED)
def test_nothing_is_lost(area):
    assert RECORDED[area]
    assert sorted(set(RECORDED[area]) - set(offered(area))) == []


def test_the_command_has_the_same_entry_point():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert project["scripts"]["feedermend"] == "feedermend.cli.main:main"
