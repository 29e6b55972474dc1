"""Help is quick, in users' words and with examples that work; and long work shows progress."""

import json
import os
import pty
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

import pytest
import typer.main
from typer.testing import CliRunner

from feedermend.cli import progress
from feedermend.cli.catalogue import CATALOGUE
from feedermend.cli.main import COMMANDS, build_app
from tests.support.shared import CHECKOUT

APP = build_app([])
ROOT = typer.main.get_command(APP)
TYPE_NAME = re.compile(r"<[\w\[\]|\- ]+>|\b(TEXT|INTEGER|FLOAT|PATH|BOOLEAN|STR|INT|None|PosixPath)\b|list\[")
MEASUREMENTS = CHECKOUT / "networks" / "measurements" / "cui_table9_measurements.csv"
EVENTS = """time,device,point,value
2025-03-01T10:00:00,S2,fault,1
2025-03-01T10:00:01,S2,closed,0
2025-03-01T10:00:01,S2,lockout,1
"""


def commands_under(command, name=""):
    yield name, command
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands_under(inner, f"{name} {word}".strip())


EVERY = dict(commands_under(ROOT))


def invoked(arguments):
    return CliRunner().invoke(APP, arguments, prog_name="feedermend", catch_exceptions=False)


def help_of(name):
    done = invoked([*name.split(), "--help"])
    assert done.exit_code == 0
    return done.stdout


def examples_of(name):
    """As the help shows them, less any redirection."""
    lines = re.findall(r"^  feedermend (.*)", help_of(name).partition("\nExamples:\n")[2], re.MULTILINE)
    return [shlex.split(line.partition(" > ")[0]) for line in lines]


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MEASUREMENTS, "measurements.csv")
    Path("events.csv").write_text(EVENTS)


@pytest.mark.parametrize(("arguments", "status"), [(["--help"], 0), (["--version"], 0), ([], 2)])
def test_help_and_version_import_no_command_and_nothing_heavy(arguments, status):
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))\n"
    code += "from feedermend.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=False)
    assert (done.returncode, bool(done.stdout.strip())) == (status, True)
    modules = set(done.stderr.split())
    assert "feedermend.cli.main" in modules
    assert (
        modules & {"numpy", "pydantic", "scipy", "rich", "asyncio", "feedermend.agent", "feedermend.adapters"} == set()
    )
    assert modules & {f"feedermend.cli.{name}" for name in COMMANDS} == set()


def test_the_quick_list_of_commands_is_the_whole_apps():
    assert set(EVERY) == {"", *CATALOGUE}
    assert CliRunner().invoke(build_app(["--help"]), ["--help"], prog_name="feedermend").stdout == help_of("")
    assert "FLISR" in help_of("")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_can_be_built_alone(name):
    alone = CliRunner().invoke(build_app([name]), [name, "--help"], prog_name="feedermend")
    assert alone.stdout == help_of(name)


def test_a_mistyped_command_is_told_the_nearest():
    done = CliRunner().invoke(build_app(["pln"]), ["pln"])
    assert (done.exit_code, "'plan'" in done.stderr) == (2, True)


@pytest.mark.parametrize("name", EVERY)
def test_help_is_in_users_words(name):
    text = help_of(name)
    assert TYPE_NAME.search(text) is None
    assert re.search(r"\bdark\b", text) is None
    for param in EVERY[name].params:
        assert re.fullmatch(r"\S+ .+\.", param.help or ""), param.name
        assert bool(param.metavar) != getattr(param, "is_flag", False), param.name
        if param.param_type_name == "option":
            # Typer names a flag after its metavar, where the two differ only in case.
            assert all(flag.islower() and flag in text for flag in param.opts), param.opts


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.usefixtures("users_folder")
def test_each_has_examples_that_the_parser_takes(name):
    examples = examples_of(name)
    assert examples
    for words in examples:
        assert words[: len(name.split())] == name.split()
        command = ROOT
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        if words != ["--help"]:
            command.make_context(command.name, words)


@pytest.mark.usefixtures("users_folder")
def test_the_examples_that_need_no_running_agent_work_in_turn():
    names = (
        "check",
        "plan",
        "study",
        "estimate",
        "convert",
        "init",
        "token add",
        "token list",
        "token remove",
        "scada",
    )
    for words in (*(words for name in names for words in examples_of(name)), examples_of("replay")[-1]):
        done = invoked(words)
        assert (done.exit_code, bool(done.stdout)) == (0, True), (words, done.stderr)


def on_a_terminal(command, term="xterm"):
    """What it wrote to standard output, a pipe, and to standard error, a terminal."""
    ours, theirs = pty.openpty()
    environment = {key: value for key, value in os.environ.items() if not key.startswith("TTY_")} | {"TERM": term}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment, text=True) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 4096):
                shown += chunk
        os.close(ours)
        return process.stdout.read(), shown.decode()


def slow_work(quiet_s, seconds):
    code = f"""
import time
from feedermend.cli import progress
progress._QUIET_S = {quiet_s}
for item in progress.counted("Toil [red]", "ab", 2):
    time.sleep({seconds})
    print(item)
"""
    return [sys.executable, "-c", code]


def test_progress_is_counted_on_a_terminal_and_then_wiped():
    printed, shown = on_a_terminal(slow_work(0, 0.3))
    assert printed == "a\nb\n"
    assert ("Toil [red]" in shown, "2/2" in shown) == (True, True)
    after = shown.rpartition("Toil")[2]
    assert ("\x1b[?25h" in after, after.endswith("\x1b[2K")) == (True, True)  # the cursor is back, the line erased


def test_quick_work_a_dumb_terminal_and_a_pipe_get_no_progress():
    assert on_a_terminal(slow_work(100, 0)) == ("a\nb\n", "")
    assert on_a_terminal(slow_work(0, 0.1), term="dumb") == ("a\nb\n", "")
    coloured = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"}
    piped = subprocess.run(slow_work(0, 0.1), capture_output=True, text=True, env=coloured, check=True)
    assert (piped.stdout, piped.stderr) == ("a\nb\n", "")


def test_a_commands_json_stays_whole_beside_its_progress():
    code = "from feedermend.cli import main, progress; progress._QUIET_S = 0; main.main()"
    printed, shown = on_a_terminal([sys.executable, "-c", code, "study", "cui4", "--json"])
    assert (len(json.loads(printed)["plans"]), "Planning" in shown, "3/3" in shown) == (3, True, True)


@pytest.mark.parametrize(
    ("arguments", "what"),
    [
        ("check cui4", "Checking"),
        ("plan cui4 --fault bus:3 --budget 60", "Planning, with a budget of 60 s"),
        ("study cui4", "Planning"),
        ("stress cui4 --scenarios 2 --jobs 1", "Scenarios"),
        ("estimate cui33_metered measurements.csv", "Estimating"),
        ("convert cui4 out.json", "Reading"),
        ("replay cui9 events.csv", "Replaying"),
        ("doctor cui4 --modbus modbus://127.0.0.1:{port}", "devices"),
    ],
)
@pytest.mark.usefixtures("users_folder")
def test_all_long_work_asks_for_progress(arguments, what, monkeypatch):
    asked = []

    def working(what, total=None):
        asked.append(what)
        return nullcontext(lambda: None)

    monkeypatch.setattr(progress, "working", working)
    monkeypatch.setattr(f"feedermend.cli.{arguments.split()[0]}.working", working, raising=False)
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        invoked(arguments.format(port=refusing.getsockname()[1]).split())
    assert what in " ".join(asked)
