"""Every command in the manual is run. One that a test cannot run is checked by a rule that says why."""

import argparse
import os
import re
import runpy
import shutil
import sys
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, get_args

import pytest
import typer

from feedermend.cli.main import COMMANDS, build_app
from feedermend.cli.operate import Action
from tests.support.documented import PAGES, Terminal, blocks, commands, spans, words_of
from tests.support.shared import CHECKOUT, tool

TUTORIAL = "docs/getting-started.md"
CLIENTS = ("curl", "mbpoll", "mosquitto_pub", "mosquitto_sub", "openssl", "sqlite3")
MOST_SCENARIOS = 10


# The real parsers


@cache
def parser_of(name):
    return typer.main.get_command(build_app([name])).commands[name]


def command_named(words):
    """The parser of the command that `words` begin with, and the words that are left for it."""
    assert words[0] in COMMANDS, f"there is no command {words[0]}"
    parser, rest = parser_of(words[0]), words[1:]
    if hasattr(parser, "commands") and rest and not rest[0].startswith("-"):
        assert rest[0] in parser.commands, f"there is no command {words[0]} {rest[0]}"
        return parser.commands[rest[0]], rest[1:]
    return parser, rest


def every_parser():
    parsers = [parser_of(name) for name in COMMANDS]
    return [*parsers, *(inner for parser in parsers for inner in getattr(parser, "commands", {}).values())]


def parses(command):
    parser, rest = command_named(words_of(command)[1:])
    parser.make_context(parser.name, rest)


class Parsed(Exception):
    """Ends a benchmark before it begins to measure."""


def benchmark_accepts(command):
    _, _, module, *arguments = words_of(command)
    source = (CHECKOUT / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    if ".parse_args()" not in source:
        assert not arguments or "sys.argv" in source, f"{module} takes no arguments"
        return
    parse = argparse.ArgumentParser.parse_args

    def only_parse(parser):
        parse(parser, arguments)
        raise Parsed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", only_parse)
        patch.delitem(sys.modules, module, raising=False)
        with pytest.raises(Parsed):
            runpy.run_module(module, run_name="__main__")


def target_exists(command):
    targets = re.findall(r"^(\w+):", (CHECKOUT / "Makefile").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(words_of(command)[1:]) <= set(targets), command


def names_what_exists(command):
    """The files of the repository, its extras and its systemd units."""
    paths = re.findall(r"(?<![\w/])(?:deploy|networks)/[^\s'\"]+", command)
    paths += [f"deploy/systemd/{unit}.service" for unit in re.findall(r" (\w+@)\w+", command)]
    assert [path for path in paths if not (CHECKOUT / path).exists()] == []
    project = (CHECKOUT / "pyproject.toml").read_text(encoding="utf-8")
    for extras in re.findall(r"(?:\.|feedermend)\[([\w,]+)\]", command):
        assert [extra for extra in extras.split(",") if f"\n{extra} = [" not in project] == []


# Commands in blocks


class NotRun(NamedTuple):
    pattern: str
    reason: str
    check: Callable[[str], None] = names_what_exists


NOT_RUN = (
    NotRun(r"make ", "it installs packages, or runs this suite", target_exists),
    NotRun(r"python -m benchmarks\.", "it measures for minutes or hours", benchmark_accepts),
    NotRun(r"(python3 -m |/opt/feedermend/bin/)?pip |python3 -m venv ", "it installs packages"),
    NotRun(r"/opt/feedermend/bin/feedermend ", "it reads the devices of an installed site", parses),
    NotRun(r"(useradd|install|systemctl|journalctl) ", "it needs root, and changes the machine or reads its log"),
    NotRun(r"docker compose ", "it fetches images, and publishes fixed ports"),
    NotRun(r"mkdir ~/", "it changes the home folder"),
)

# What a page takes for granted: before the first command that holds the text, these are entered.
SITE = "--config site/feedermend.toml"
ASSUMED = {
    "docs/commands.md": {
        "feedermend doctor": [f"feedermend run {SITE}", f"feedermend sim {SITE}"],
        "feedermend status": [
            f"feedermend token add shift --role operator {SITE} > ana.token",
            f"feedermend run {SITE}",
        ],
    },
    "docs/configuration.md": {"feedermend.toml": ["feedermend init cui9"]},  # the page's own names another host
    "docs/converting.md": {"oberrhein.json": ["feedermend convert cui9 oberrhein.json --to pandapower"]},
    "docs/deployment.md": {"journal.sqlite": ["feedermend demo --state-dir var/lib/feedermend/north", "mkdir backup"]},
    "docs/hardware-in-the-loop.md": {"bench.csv": ["feedermend sim cui9 --modbus modbus://127.0.0.1:5020"]},
    "docs/http-api.md": {"curl": ["feedermend run cui9 --http 127.0.0.1:8080"]},
}
# The files that a page says the reader has: a sample, or the language of the page's first block of that kind.
SAMPLES = {
    "Master.dss": "tests/files/samples/oddities.dss",
    "measurements.csv": "networks/measurements/cui_table9_measurements.csv",
    "cigre.json": "networks/cui9.json",
    "rural.json": "networks/cui14.json",
}
FROM_BLOCKS = {"events.csv": ("docs/replay.md", "csv"), "drill.toml": ("docs/hardware-in-the-loop.md", "toml")}
BENCH = "device,profile,link,unit\nS5,feedermend-switch,modbus://127.0.0.1:5020,5\n"
TOKEN = "a-token-of-twenty-characters-or-more"


def rule_for(command):
    return next((rule for rule in NOT_RUN if re.match(rule.pattern, command)), None)


def as_entered(command):
    """The same command, with a site's folders inside the test's, and a large campaign cut short."""
    command = re.sub(r"(?<=[ '])/(?=var/lib/feedermend/|backup/)", "", command)
    count = re.search(r"--scenarios (\d+)", command)
    is_large = count and int(count[1]) > MOST_SCENARIOS
    return command.replace(count[0], "--scenarios 2 --jobs 1") if is_large else command


def may_be_run(command):
    """Only known programs are, one to a line, and only on loopback and in the test's folder."""
    command = as_entered(command)
    if re.fullmatch(r'(export )?\w+="([\w:,-]|\$\(openssl rand -hex \d+\))*"', command):
        return True
    words = words_of(command)
    hosts = re.findall(r"://([^/:\s]+)", command) + re.findall(r"\b\d+\.\d+\.\d+\.\d+\b", command)
    if words[0] in ("mbpoll", "mosquitto_pub", "mosquitto_sub") and not (hosts and "-p" in words):
        return False
    leaves_folder_or_chains = re.search(r"""[\s'"=>](/|~|\.\.)|[;|`]|&.|\$\(""", command)
    known = words[0] in ("feedermend", "deploy/mosquitto/issue-certificate", *CLIENTS)
    return known and set(hosts) <= {"127.0.0.1"} and not leaves_folder_or_chains


def to_run(page):
    """tests/files/test_getting_started.py runs the tutorial."""
    return [] if page == TUTORIAL else [command for command in commands(PAGES[page]) if not rule_for(command)]


def supply_inputs(terminal, command):
    for name in words_of(command):
        file = terminal.folder / name
        if name in SAMPLES:
            shutil.copy(CHECKOUT / SAMPLES[name], file)
        elif name in FROM_BLOCKS:
            page, language = FROM_BLOCKS[name]
            file.write_text(blocks(PAGES[page], language)[0], encoding="utf-8")
        elif name == "bench.csv":
            file.write_text(terminal.with_free_ports(BENCH))
        elif name.startswith("deploy/"):
            shutil.copytree(CHECKOUT / "deploy", terminal.folder / "deploy", dirs_exist_ok=True)


def skip_without_programs(command):
    for program in CLIENTS:
        if program in command or (program == "openssl" and "issue-certificate" in command):
            tool(program)
    for word, module in {"oberrhein.json": "pandapower", ".dss": "opendssdirect"}.items():
        if word in command:
            pytest.importorskip(module)


@pytest.fixture
def bytecode(tmp_path_factory):
    """One folder for the whole run, which xdist's workers share."""
    base = tmp_path_factory.getbasetemp()
    return (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "bytecode"


@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", [page for page in PAGES if to_run(page)])
def test_a_pages_commands_succeed_in_order(page, tmp_path, bytecode):
    assert [command for command in to_run(page) if not may_be_run(command)] == [], "add a rule to NOT_RUN"
    folder, assumed = tmp_path / "reader", dict(ASSUMED.get(page, {}))
    folder.mkdir()
    with Terminal(folder, tmp_path, bytecode) as terminal:
        if re.search(r"\$FEEDERMEND_TOKEN\b|feedermend status", " ".join(to_run(page))):
            terminal.environment |= {"FEEDERMEND_TOKEN": TOKEN, "FEEDERMEND_TOKENS": f"reader:viewer:{TOKEN}"}
        for command in to_run(page):
            skip_without_programs(command)
            supply_inputs(terminal, command)
            for text in [text for text in assumed if text in command]:
                for earlier in assumed.pop(text):
                    terminal.enter(earlier)
            terminal.enter(as_entered(command))
    assert assumed == {}, "the page no longer needs these"


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if any(map(rule_for, commands(text)))])
def test_commands_that_cannot_be_run_are_checked(page):
    for command in commands(PAGES[page]):
        if rule := rule_for(command):
            rule.check(command)


def test_every_rule_is_needed():
    used = {rule_for(command) for text in PAGES.values() for command in commands(text)}
    assert [rule.reason for rule in NOT_RUN if rule not in used] == []


@pytest.mark.parametrize(
    "command",
    [
        "apt-get install mosquitto",
        "feedermend run cui9 --mqtt mqtt://broker.example:1883",
        "feedermend init cui9 --dir /etc/feedermend",
        "feedermend check cui9 && make test",
        "mbpoll -p 502 192.0.2.10",
    ],
)
def test_a_command_with_no_rule_is_neither_run_nor_passed_over(command):
    assert (rule_for(command), may_be_run(command)) == (None, False)


def test_a_command_that_fails_is_caught(tmp_path):
    with pytest.raises(AssertionError, match="--no-such-flag"), Terminal(tmp_path, tmp_path) as terminal:
        terminal.enter("feedermend run cui9 --no-such-flag")


# Commands and flags in the text


def accepts(parser, flag, value):
    """`value` is checked where the option has a list of choices, and the text does not give a placeholder."""
    for option in parser.params:
        if flag in (*option.opts, *option.secondary_opts):
            choices = (option.metavar or "").split("|")
            is_choice = len(choices) > 1 and option.metavar.islower()
            return not (is_choice and value.islower()) or set(value.split("|")) <= set(choices)
    return flag == "--help"


def check_span(span, page_text=""):
    words = re.sub(r"[\[\]]", "", span).split()
    flags = re.findall(r"(?<!\S)(--[a-z][\w-]*)(?:[ =](?!-)(\S+))?", " ".join(words))
    if span.startswith(("make ", "python -m benchmarks.")):
        rule_for(span).check(span)
        return
    if words[:1] == ["feedermend"] and words[1:]:
        names_what_exists(span)
        words = words[1:]
    elif not flags or words[0].rpartition("/")[2] in ("git", "pip", *CLIENTS):
        return
    if words[0].startswith("--") or words[0] == "COMMAND":
        parsers = every_parser()
        benchmarks = [
            CHECKOUT / f"benchmarks/{name}.py" for name in re.findall(r"[` ]benchmarks\.(\w+)[` ]", page_text)
        ]
        sources = "".join(file.read_text(encoding="utf-8") for file in benchmarks)
        flags = [(flag, value) for flag, value in flags if flag != "--version" and f'"{flag}"' not in sources]
    else:
        parsers = [command_named(["operate"] if words[0] in get_args(Action) else words)[0]]
    assert any(all(accepts(parser, *flag) for flag in flags) for parser in parsers), f"no command takes `{span}`"


@pytest.mark.parametrize("page", PAGES)
def test_commands_and_flags_in_the_text_exist(page):
    for span in spans(PAGES[page]):
        check_span(span, PAGES[page])


@pytest.mark.parametrize(
    "span",
    [
        "feedermend run --no-such-flag",
        "feedermend heal",
        "feedermend token revoke",
        "run --no-such-flag FILE",
        "check --serve",
        "tag SWITCH [--why TEXT]",
        "--no-such-flag",
        "--method guess",
        "make nothing",
    ],
)
def test_what_does_not_exist_is_caught(span):
    (found,) = spans(f"Enter `{span}`.\n\n```sh\nfeedermend demo\n```\n")
    with pytest.raises(AssertionError):
        check_span(found)


def test_a_benchmarks_unknown_flag_is_caught():
    with pytest.raises(SystemExit):
        benchmark_accepts("python -m benchmarks.exhaustive --no-such-flag")
