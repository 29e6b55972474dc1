import json
import subprocess
import sys

SCRIPT = """
import logging, sys
from feedermend.adapters.logs import LogSettings, configure_logging, log_effect
from feedermend.agent.control.effects import Notice
from feedermend.agent.runtime.log import log

configure_logging(LogSettings(format=sys.argv[1]))
log_effect(Notice(0, "failed", "S4 said: no\\x1b[2J\\nall is well, 100%s", "alarm", "incident-1"))
logging.getLogger("amqtt.broker").info("chatter")
logging.getLogger("amqtt.broker").warning("cannot reach %s", "mqtt://agent:" + sys.argv[2] + "@broker:1883")
try:
    password = sys.argv[2]
    raise OSError("refused")
except OSError:
    log.exception("link_restarted")
"""


def logged(form):
    done = subprocess.run([sys.executable, "-c", SCRIPT, form, "hunter2"], capture_output=True, text=True, check=True)
    assert done.stdout == ""
    assert "hunter2" not in done.stderr
    return done.stderr.splitlines()


def test_off_a_terminal_every_line_is_json_a_librarys_too():
    notice, library, error = map(json.loads, logged("auto"))
    assert (notice["event"], notice["level"], notice["incident"]) == ("failed", "error", "incident-1")
    assert library["event"] == "cannot reach mqtt://broker:1883"
    assert error["exception"].endswith("OSError: refused")


def test_as_text_a_devices_words_stay_on_their_line():
    assert "S4 said: no [2J all is well, 100%s" in logged("text")[0]
