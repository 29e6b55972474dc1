"""Follows docs/getting-started.md in an empty folder: it runs each command, and looks for each line shown."""

import re
import shlex
import signal
import subprocess
import sys

from tests.support.brokers import free_port
from tests.support.cli import FEEDERMEND
from tests.support.shared import CHECKOUT
from tests.support.waiting import wait_for

PAGE = (CHECKOUT / "docs/getting-started.md").read_text(encoding="utf-8")
PROGRAMS = {"python": [sys.executable], "feedermend": FEEDERMEND}


class Terminals:
    def __init__(self, folder):
        self.folder = folder
        self.running = {}
        self.console_port = free_port()
        self.shown = self.folder / "command.log"

    def enter(self, line):
        program, verb, *rest = shlex.split(line)
        if verb == "study":
            rest.append("--fault=line:50")  # benchmarks/conversions.py takes them all
        if verb in ("run", "sim"):
            self.start(verb, [*PROGRAMS[program], verb, *rest])
            return
        if verb == "replay":
            self.stop_all()
        done = subprocess.run([*PROGRAMS[program], verb, *rest], cwd=self.folder, capture_output=True, check=False)
        assert done.returncode == 0, (line, done.stdout, done.stderr)
        self.shown = self.folder / "command.log"
        self.shown.write_bytes(done.stdout)
        if verb == "init":
            config = self.folder / "feedermend.toml"
            text = config.read_text().replace("\n[mqtt]\n", f"\n[mqtt]\nembedded_port = {free_port()}\n")
            config.write_text(text.replace("127.0.0.1:8080", f"127.0.0.1:{self.console_port}"))

    def start(self, verb, command):
        if verb == "run":
            self.stop_all()
        self.shown = self.folder / f"{verb}.log"
        with self.shown.open("wb") as log:
            streams = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
            self.running[verb] = subprocess.Popen(command, cwd=self.folder, **streams)
        self.expect("listening" if verb == "run" else "simulating")

    def type_into_simulator(self, line):
        self.enter("feedermend doctor --config feedermend.toml")  # in place of the ten seconds: all have reported
        self.running["sim"].stdin.write(f"{line}\n".encode())
        self.running["sim"].stdin.flush()
        self.shown = self.folder / "run.log"

    def expect(self, line):
        line = line.replace(":8080", f":{self.console_port}")

        def output():
            return self.shown.read_text(encoding="utf-8", errors="replace")

        if self.shown.name == "command.log":
            assert line in output()
        else:
            wait_for(lambda: line in output(), explain=output)

    def stop(self, verb):
        if process := self.running.pop(verb, None):
            with process:
                process.send_signal(signal.SIGTERM)
                try:
                    process.wait(60)
                finally:
                    process.kill()

    def stop_all(self):
        for verb in list(self.running):
            self.stop(verb)


def test_the_page_leads_from_pandapower_to_a_healed_fault(tmp_path):
    terminals = Terminals(tmp_path)
    actions = {"sh": terminals.enter, "sim": terminals.type_into_simulator, "text": terminals.expect}
    try:
        for kind, block in re.findall(r"^```(sh|sim|text)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL):
            for line in block.splitlines():
                actions[kind](line)
    finally:
        terminals.stop_all()
    assert "0 refused, 0 unsafe" in (tmp_path / "sim.log").read_text(encoding="utf-8")
    assert "line:50" in (tmp_path / "study.csv").read_text(encoding="utf-8")
