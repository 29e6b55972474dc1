"""`feedermend run` and `feedermend sim` as processes of their own, and a client that watches their broker."""

import json
import os
import signal
import subprocess
from contextlib import ExitStack, suppress

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.cli import FEEDERMEND
from tests.support.waiting import wait_for

QUICK_SIM = ("report_s=0.2", "operate_s=0.1", "latency_s=0.01", "recloser_dead_s=", "breaker_dead_s=")


class Program:
    def __init__(self, log, *arguments, environment=None):
        self.log = log
        with log.open("w") as errors:
            self.process = subprocess.Popen(
                [*FEEDERMEND, *map(str, arguments)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
                env=os.environ | (environment or {}),
            )

    def lines(self, event=None):
        """The JSON log so far."""
        found = [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]
        return [line for line in found if event in (None, line["event"])]

    def wait_for(self, event):
        def seen():
            assert self.process.poll() is None, self.log.read_text()
            return self.lines(event)

        return wait_for(seen, explain=self.log.read_text)

    def stop(self):
        """Its --json result."""
        self.process.send_signal(signal.SIGTERM)
        printed, _ = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, self.log.read_text()
        return json.loads(printed)

    def kill(self):
        with self.process:
            self.process.kill()


class Watcher:
    """Keeps every message as (topic below the network's name, payload)."""

    def __init__(self, port, tls=None, topic="feedermend/#"):
        self.messages = []
        self.on_message = lambda topic, payload: None
        self.subscribed = False
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        if tls:
            client.tls_set(*map(str, tls))
        client.reconnect_delay_set(0.05, 0.2)
        client.on_connect = lambda *_: client.subscribe(topic)
        client.on_subscribe = lambda *_: setattr(self, "subscribed", True)
        client.on_message = self._keep
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(lambda: self.subscribed)

    def _keep(self, _client, _userdata, message):
        with suppress(json.JSONDecodeError):
            self.messages.append((message.topic.split("/", 2)[2], json.loads(message.payload)))
            self.on_message(*self.messages[-1])

    def last(self, topic):
        return next((payload for name, payload in reversed(self.messages) if name == topic), {})

    def moves(self):
        """The commands to open or close."""
        commands = ((topic.split("/")[1], said) for topic, said in self.messages if topic.endswith("/command"))
        return [f"{said['action']} {switch}" for switch, said in commands if said["action"] != "reset"]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Site(ExitStack):
    def __init__(self, folder, broker, network="cui9", tls=None):
        super().__init__()
        self.folder, self.broker, self.network = folder, broker, network
        self.state_dir = folder / "state"
        self.agents = []
        self.watcher = Watcher(broker.port, tls)
        self.callback(self.watcher.close)

    @property
    def agent(self):
        return self.agents[-1]

    def start_agent(self, *options, environment=None):
        where = "--mqtt", self.broker.url, "--state-dir", self.state_dir, "--mode", "automatic"
        log = self.folder / f"agent-{len(self.agents)}.log"
        self.agents.append(Program(log, "run", self.network, "--json", *where, *options, environment=environment))
        self.callback(self.agent.kill)

    def start_sim(self, *options):
        quick = [word for setting in QUICK_SIM for word in ("--set", setting)]
        arguments = "sim", self.network, "--mqtt", self.broker.url, "--json", *quick, *options
        self.sim = Program(self.folder / "sim.log", *arguments)
        self.callback(self.sim.kill)

    def wait_for(self, condition):
        return wait_for(condition, explain=lambda: "\n".join(p.log.read_text() for p in (*self.agents, self.sim)))

    def settle(self):
        """Until the agent has heard every device at rest. A flag that is set at first hearing proves nothing."""
        self.agent.wait_for("link")
        since = len(self.watcher.messages)

        def all_reported_twice():
            topics = [topic for topic, _ in self.watcher.messages[since:] if topic.endswith("/state")]
            return topics and topics.count(topics[0]) > 2

        self.wait_for(all_reported_twice)

    def fault(self, place):
        self.settle()
        print(f"fault {place}", file=self.sim.process.stdin, flush=True)

    def outcome(self):
        """The simulator's truth, once the agent that runs now says that it has finished."""
        self.agent.wait_for("link")
        self.wait_for(lambda: self.watcher.last("agent/status").get("phase") == "restored")
        truth = self.sim.stop()
        assert truth["violations"] == [], truth["violations"]
        return truth
