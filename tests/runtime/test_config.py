import json
import re
from operator import attrgetter
from pathlib import Path

import pytest

from feedermend.adapters.config import known_keys, load_config
from feedermend.agent.errors import InputError
from tests.support.shared import CHECKOUT

WHOLE = """
format = 1
network = "nord-øst.json"
state_dir = "state"

[control]
mode = "approve"
feeder_modes = { S1 = "off" }

[control.planner]
budget_s = 5

[mqtt]
url = "mqtts://agent:hunter2@broker.example"
ca_file = "certs/ca.crt"
"""


def written(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "agent.toml"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_read_however_it_was_saved_with_paths_beside_it(tmp_path, encoding):
    config = load_config(written(tmp_path, WHOLE.replace("\n", "\r\n"), encoding))
    assert config.network == str(tmp_path / "nord-øst.json")
    assert (config.state_dir, config.mqtt.ca_file) == (tmp_path / "state", tmp_path / "certs/ca.crt")
    assert (config.control.mode, config.control.planner.budget_s) == ("approve", 5)
    assert "hunter2" not in repr(config) + config.model_dump_json()


def test_letter_case_matters_only_in_ids(tmp_path):
    config = load_config(written(tmp_path, '[Control]\nMode = "Approve"\nFeeder_Modes = { Mode = "OFF" }'))
    assert (config.control.mode, config.control.feeder_modes) == ("approve", {"Mode": "off"})


def test_flags_override_the_file_and_their_paths_are_the_working_directorys(tmp_path):
    flags = {"control.mode": "automatic", "network": "x.json", "state_dir": Path("here"), "mqtt.url": None}
    config = load_config(written(tmp_path, WHOLE), flags)
    assert (config.control.mode, config.control.feeder_modes) == ("automatic", {"S1": "off"})
    assert (config.network, config.state_dir) == ("x.json", Path.cwd() / "here")
    assert str(config.mqtt.url) == "mqtts://broker.example:8883"


def test_with_nothing_said_it_is_advisory_with_a_state_folder_for_each_network(tmp_path):
    config = load_config(written(tmp_path, 'network = "cui9"'))
    assert (config.network, config.control.mode) == ("cui9", "advisory")
    assert config.state_folder("../north 1") == Path("feedermend-state/___north_1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('mode = "automatic"', "mode: is not a known key; did you mean control.mode?"),
        ("[control]\nstale = 3", "control.stale: is not a known key; did you mean control.stale_s?"),
        ("[control.policy]\nbrief_paraleling = true", "did you mean control.policy.brief_paralleling?"),
        ('[control]\nmode = "auto"', "control.mode: should be 'off', 'advisory', 'approve' or 'automatic'"),
        ("[journal]\nmax_mb = 0", "journal.max_mb: should be greater than or equal to 1"),
        ("[control]\nconfirm_s = nan", "control.confirm_s: should be"),
        ("[control.policy]\nload_margin = -0.1", "control.policy.load_margin: should be from 0 to 10"),
        ("[control.planner]\nsoft_limits = true", "soft_limits: is for study only"),
        ('[control]\nmode = "off"\nMode = "automatic"', "control.Mode: is not a known key"),
        ("control = 3", "control: should be a table"),
        ("format = 2\nnovelty = 1", "format: is 2, and this feedermend reads up to 1"),
        ("\n[control\n", "line 2"),
        ('[mqtt]\nurl = "http://agent:hunter2@broker"', "mqtt.url: should be mqtt://HOST:PORT"),
        ('[mqtt]\npassword = "hunter2"', "mqtt.password: is not a known key; did you mean mqtt.password_"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cause_but_no_value(tmp_path, text, message):
    path = written(tmp_path, text)
    with pytest.raises(InputError) as error:
        load_config(path, {"control.estimate_every_s": 3})
    assert str(error.value).startswith(f"{path}: ")
    assert message in str(error.value)
    assert "hunter2" not in str(error.value)


def test_a_bad_flag_is_not_blamed_on_the_file(tmp_path):
    with pytest.raises(InputError, match=r"mqtt\.url \(from the command line\)"):
        load_config(written(tmp_path, WHOLE), {"mqtt.url": "nonsense"})


def test_the_manual_names_every_key():
    manual = (CHECKOUT / "docs/configuration.md").read_text(encoding="utf-8")
    names = {key: key.rpartition(".")[2] for key in known_keys()}
    assert [key for key, name in names.items() if f"| `{name}` |" not in manual and f"# `[{key}]`" not in manual] == []


def test_the_manual_gives_the_real_defaults():
    manual = (CHECKOUT / "docs/configuration.md").read_text(encoding="utf-8")
    sections = re.findall(r"^## `\[([\w.]+)\]`\n(.*?)(?=^##|\Z)", manual, re.MULTILINE | re.DOTALL)
    stated = {
        f"{table}.{key}": json.loads(default)
        for table, text in sections
        for key, default in re.findall(r"^\| `(\w+)` \| [^|]+ \| `([^`]+)` \|", text, re.MULTILINE)
    }
    assert len(stated) > 30
    assert stated == {key: attrgetter(key)(load_config(None)) for key in stated}
