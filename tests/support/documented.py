"""The commands that the manual shows, and a terminal in which to enter them as a reader would."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.support.brokers import Mosquitto, free_port
from tests.support.cli import FEEDERMEND
from tests.support.shared import CHECKOUT
from tests.support.waiting import wait_for

PAGES = {
    page.relative_to(CHECKOUT).as_posix(): page.read_text(encoding="utf-8")
    for page in sorted([CHECKOUT / "README.md", CHECKOUT / "CONTRIBUTING.md", *CHECKOUT.glob("docs/**/*.md")])
}
_FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
_LOOPBACK_PORT = re.compile(r"(127\.0\.0\.1:|^mbpoll -p )(\d+)")
_BROKER = "mqtt://127.0.0.1:1883"
_SAYS_WHEN_UP = {"run": "listening", "sim": "simulating", "demo": "Ctrl-C ends"}


def blocks(text, *languages):
    return [body for language, body in _FENCE.findall(text) if language in languages]


def commands(text):
    """In the page's order, without comments and prompts."""
    lines = []
    for language, body in _FENCE.findall(text):
        if language in ("sh", "bash", "shell"):
            lines += body.replace("\\\n", " ").splitlines()
        elif language == "console":
            lines += re.findall(r"^ *\$ (.*)", body, re.MULTILINE)
    return [command for line in lines if (command := re.sub(r"(^|\s)#.*", "", line).strip())]


def spans(text):
    found = re.findall(r"`([^`]+)`", _FENCE.sub("", text))
    return [" ".join(span.replace("\\|", "|").split()) for span in found]


def words_of(command):
    """Without the redirection or `&` at its end."""
    return shlex.split(re.sub(r"\s(>\s*\S+|&)$", "", command))


class Terminal:
    """Enters commands in `folder`. Each port, whether it is named or a default, becomes a free one."""

    def __init__(self, folder, scratch, bytecode=None):
        self.folder, self._scratch = folder, scratch
        self._ports, self._running = {}, {}
        self._cleanup = ExitStack()
        self._entered = 0
        program = scratch / "feedermend"
        program.write_text(f'#!/bin/sh\nexec {shlex.join(FEEDERMEND)} "$@"\n')
        program.chmod(0o755)
        self._own_broker = f"[mqtt]\nembedded_port = {self._port('own broker')}\n"
        self._defaults = scratch / "defaults.toml"
        self._defaults.write_text(self._own_broker)
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith("FEEDERMEND_")},
            "PATH": os.pathsep.join([str(scratch), str(Path(sys.executable).parent), os.environ["PATH"]]),
            "FEEDERMEND_URL": self.with_free_ports("http://127.0.0.1:8080"),
            "no_proxy": "127.0.0.1",
        }
        if bytecode and sys.dont_write_bytecode:  # each command would otherwise compile the product again
            self.environment |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(bytecode)}

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        with self._cleanup:
            while self._running and not failure:
                self._stop(next(reversed(self._running)))

    def with_free_ports(self, text):
        return _LOOPBACK_PORT.sub(lambda found: f"{found[1]}{self._port(found[2])}", text)

    def enter(self, command):
        """Returns when the command has succeeded or, if it runs until it is stopped, when it has come up."""
        if _BROKER in command and "1883" not in self._ports:
            self._ports["1883"] = self._cleanup.enter_context(Mosquitto(self._scratch)).port
        program, *arguments = words_of(command)
        verb = arguments[0] if program == "feedermend" else None
        line = self.with_free_ports(command.removesuffix("&") + self._added_options(program, verb, arguments))
        if verb in ("run", "sim") or "--serve" in arguments:
            self._start(verb, arguments, line)
            return
        process, log = self._spawn(line)
        if program == "mbpoll" and process.wait() != 0:  # a simulated device answers only from its first report on
            wait_for(lambda: self._spawn(line)[0].wait() == 0, explain=log)
            return
        assert process.wait() == 0, log()
        if verb == "init":
            for file in [*self.folder.rglob("feedermend.toml"), *self.folder.rglob("*points.csv")]:
                file.write_text(self.with_free_ports(file.read_text()).replace("\n[mqtt]\n", f"\n{self._own_broker}"))

    def _port(self, named):
        while named not in self._ports:
            if (port := free_port()) not in self._ports.values():
                self._ports[named] = port
        return self._ports[named]

    def _added_options(self, program, verb, arguments):
        if program == "curl":
            return " --fail"  # it would otherwise succeed when it is refused
        if "--serve" in arguments and "--http" not in arguments:
            return " --http 127.0.0.1:8080"
        has_link = any(word == "--config" or "://" in word for word in arguments)
        if verb in ("run", "sim", "doctor") and not has_link:
            return f" --config {shlex.quote(str(self._defaults))}"
        return ""

    def _spawn(self, line):
        self._entered += 1
        log = self._scratch / f"{self._entered}.log"
        with log.open("wb") as file:
            streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            process = subprocess.Popen(
                ["bash", "-ec", line], cwd=self.folder, env=self.environment, start_new_session=True, **streams
            )
        self._cleanup.callback(_kill, process)
        return process, lambda: f"$ {line}\n{log.read_text(encoding='utf-8', errors='replace')}"

    def _start(self, verb, arguments, line):
        """First stops what a reader would have to: the last agent, or the last simulator on the same protocol."""
        place = (verb, verb == "sim" and "--modbus" in arguments)
        if place in self._running:
            self._stop(place)
        process, log = self._running[place] = self._spawn(f"exec {line}")
        wait_for(lambda: _SAYS_WHEN_UP[verb] in log() or process.poll() is not None, explain=log)
        assert process.poll() is None, log()
        if verb == "demo":  # only a browser uses it
            self._stop(place)

    def _stop(self, place):
        process, log = self._running.pop(place)
        process.terminate()
        assert process.wait(90) == 0, log()
        assert "Traceback" not in log()


def _kill(process):
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
