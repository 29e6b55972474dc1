"""The operating rules are signed as they are printed, so the pages must say what the code holds."""

import re
from typing import get_args

from feedermend.agent.control import permit
from feedermend.agent.control.events import OperatorVerb
from feedermend.agent.control.guard import rules
from feedermend.agent.control.incidents.phases import Phase
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.control.timing import Timing
from tests.support.shared import CHECKOUT


def section(heading, page="operating.md"):
    text = (CHECKOUT / "docs" / page).read_text(encoding="utf-8")
    return re.search(rf"^## {heading}\n(.*?)(?=^## |\Z)", text, re.MULTILINE | re.DOTALL)[1]


def rows(text):
    """The cells of every table, below its heading and its line of dashes."""
    tables = re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE)
    return [line.strip("|").split("|") for table in tables for line in table.splitlines()[2:]]


def names_in(text):
    return re.findall(r"`([^`]+)`", text)


def first_column(heading):
    return [name for row in rows(section(heading)) for name in names_in(row[0])]


def test_the_guards_rules_are_listed_by_name_and_in_order():
    assert first_column("The guard") == [rule.name for rule in rules.RULES]


def test_the_rules_that_cover_a_reset_are_named():
    sentence = re.search(r"Resetting a flag[^.]*\.", section("The guard"))[0]
    assert names_in(sentence) == [rule.name for rule in rules.RULES if rule.resets_too]


def test_the_permits_rules_are_listed_by_name_and_in_order():
    assert first_column("The permit") == [*(rule.name for rule in permit.RULES), permit.TIME_LIMIT]


def test_every_phase_and_action_is_listed():
    assert first_column("Incidents") == list(get_args(Phase))
    assert sorted(first_column("Operator actions")) == sorted(get_args(OperatorVerb))


def test_the_worked_waits_are_the_agents():
    timings = Timing(ControlSettings()), Timing(ControlSettings(), operate_s=15, latency_s=5, report_s=900)
    waits = "answer_s", "recent_s", "silence_s", "expiry_s", "confirm_s", "may_move_s"
    printed = [[float(cell.replace(",", "")) for cell in row[-2:]] for row in rows(section("Waits", "timing.md"))]
    assert printed == [[getattr(timing, wait) for timing in timings] for wait in waits]
