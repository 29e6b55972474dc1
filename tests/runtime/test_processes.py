"""The agent, the simulator and Mosquitto as three processes, each killed in its turn."""

import json
import random
import resource
import signal
import socket
import sqlite3
import subprocess
import time
import zlib
from contextlib import closing

import pytest

from tests.runtime.journals import rerun_exactly
from tests.runtime.site import Program, Site, Watcher
from tests.support.brokers import Mosquitto
from tests.support.cli import run_cli
from tests.support.shared import network_path, tool
from tests.support.waiting import is_running, wait_for

STEPS = 6


@pytest.fixture
def site(tmp_path):
    with Mosquitto(tmp_path) as broker, Site(tmp_path, broker) as site:
        yield site


def assert_healed(site):
    truth = site.outcome()
    assert (truth["dark_buses"], truth["refused"], len(truth["steps"])) == (["5"], 0, STEPS)
    site.agent.stop()
    rerun_exactly(site.state_dir)
    return truth


@pytest.mark.parametrize("step", range(1, STEPS + 1))
def test_killed_as_a_command_leaves_it_finishes_the_job_and_repeats_nothing(site, step):
    site.start_sim("--set", "operate_s=0.3")
    site.start_agent()
    first = site.agent.process
    site.watcher.on_message = lambda *_: len(site.watcher.moves()) >= step and first.kill()
    site.fault("bus:5")
    site.wait_for(lambda: site.watcher.last("agent/status")["online"] is False)
    assert first.wait() == -signal.SIGKILL
    site.start_agent()
    assert_healed(site)
    assert len(site.watcher.moves()) == STEPS
    assert site.agent.lines("restarted")


def test_killed_at_the_trip_and_then_as_each_switch_moves(site):
    def kill_on_a_move(topic, payload):
        if topic.endswith("/state") and positions.setdefault(topic, payload["closed"]) != payload["closed"]:
            positions[topic] = payload["closed"]
            site.agent.process.kill()

    positions = {}
    site.start_sim()
    site.start_agent()
    site.watcher.on_message = kill_on_a_move
    site.fault("bus:5")
    while len(site.watcher.last("sim/truth").get("steps", ())) < STEPS:
        site.wait_for(lambda: site.agent.process.poll() is not None)
        site.start_agent()
        site.wait_for(lambda: site.agent.process.poll() is not None or site.agent.lines("link"))
    site.watcher.on_message = lambda *_: None
    site.agent.kill()
    site.start_agent()
    assert_healed(site)


def test_killed_at_random_moments_from_its_first_start_on(site):
    draw = random.Random(7)
    site.start_sim()
    site.start_agent()
    wait_for((site.state_dir / "journal.sqlite").exists)
    site.agent.kill()
    site.start_agent()
    site.fault("bus:5")
    for _ in range(4):
        time.sleep(draw.uniform(0, 0.4))
        site.agent.kill()
        site.start_agent()
        site.agent.wait_for("listening")
    assert_healed(site)


def test_the_broker_is_killed_mid_sequence(site):
    site.start_sim("--set", "operate_s=0.3")
    site.start_agent()
    site.fault("bus:5")
    site.wait_for(lambda: len(site.watcher.moves()) >= 3)
    site.broker.kill()
    site.wait_for(lambda: any("down" in line["text"] for line in site.agent.lines("link")))
    site.broker.start()
    assert_healed(site)


def test_while_the_disk_refuses_writes_it_holds_and_then_it_finishes(site):
    site.start_sim()
    site.start_agent()
    site.agent.wait_for("link")
    pid, log_of_journal = site.agent.process.pid, site.state_dir / "journal.sqlite-wal"
    _, most = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (log_of_journal.stat().st_size, most))
    assert "the journal cannot be written" in site.agent.wait_for("hold")[0]["text"]
    site.fault("bus:5")
    site.agent.wait_for("plan")
    assert site.watcher.moves() == []
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (most, most))
    assert_healed(site)


def test_a_fault_in_the_middle_of_a_flood_is_healed(site):
    site.start_sim()
    site.start_agent()
    repeated = json.dumps(site.wait_for(lambda: site.watcher.last("switch/S4/state")))
    flooder = Watcher(site.broker.port, topic="nothing")
    site.callback(flooder.close)
    site.fault("bus:5")
    for n in range(3000):
        for switch, payload in (("S4", repeated), ("S2", repeated[: n % 20]), (f"X{n}", repeated)):
            flooder.client.publish(f"feedermend/cui9/switch/{switch}/state", payload)
    assert_healed(site)


def test_with_s4_stuck_only_buses_4_and_5_stay_dark(site):
    config = site.folder / "agent.toml"
    config.write_text("[control]\nconfirm_s = 3")
    site.start_sim("--do", "fail S4 stuck")
    site.start_agent("--config", config)
    site.fault("bus:5")
    assert site.outcome()["dark_buses"] == ["4", "5"]
    assert site.watcher.moves().count("open S4") == 1


def test_tpc84_ends_with_only_the_faulted_zone_dark(site):
    site.network = network_path("tpc84")
    site.start_sim()
    site.start_agent()
    site.fault("bus:3")
    assert site.outcome()["dark_buses"] == ["3"]


def test_under_systemd_it_says_ready_feeds_the_watchdog_and_stops_cleanly(site):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")  # a free abstract name
        systemd.settimeout(60)
        site.start_agent(environment={"NOTIFY_SOCKET": "@" + systemd.getsockname()[1:].decode()})
        assert systemd.recv(100) == b"READY=1"
        assert [systemd.recv(100) for _ in range(2)] == [b"WATCHDOG=1\nSTATUS=watching"] * 2
        wait_for(lambda: site.watcher.last("agent/status").get("online"))
        workers = [line["pid"] for line in site.agent.wait_for("worker_ready")]

        second = run_cli("run", "cui9", "--mqtt", site.broker.url, "--state-dir", site.state_dir)
        assert second.returncode == 2
        assert f"another agent (process {site.agent.process.pid})" in second.stderr

        assert site.agent.stop()["phase"] == "watching"
        assert b"STOPPING=1" in iter(lambda: systemd.recv(100), None)
    wait_for(lambda: site.watcher.last("agent/status")["online"] is False)
    assert not any(map(is_running, workers))
    assert all({"event", "level", "timestamp"} <= line.keys() for line in site.agent.lines())
    assert [path.name for path in sorted(site.state_dir.iterdir())] == ["agent.lock", "journal.sqlite"]


def test_with_no_broker_named_it_runs_its_own_and_only_advises(tmp_path):
    config = tmp_path / "agent.toml"
    config.write_text('network = "cui9"\nstate_dir = "state"\n[mqtt]\nembedded_port = 0')
    agent = Program(tmp_path / "agent.log", "run", "--config", config, "--json")
    try:
        url = agent.wait_for("listening")[0]["broker"]
        agent.wait_for("link")
        sim = Program(tmp_path / "sim.log", "sim", "cui9", "--mqtt", url, "--fault", "bus:5", "--after", 2.5, "--json")
        try:
            agent.wait_for("plan")
            assert sim.stop()["steps"] == []
        finally:
            sim.kill()
        assert agent.stop()["mode"] == "advisory"
    finally:
        agent.kill()


@pytest.mark.parametrize("source", ["file", "env", "url"])
def test_a_password_reaches_neither_the_log_nor_the_journal(tmp_path, source):
    secret, users = "correct-horse-battery", tmp_path / "users"
    users.write_text(f"agent:{secret}\n")
    subprocess.run([tool("mosquitto_passwd"), "-U", users], check=True)
    (tmp_path / "password").write_text(f"{secret}\n")
    with Mosquitto(tmp_path, f"allow_anonymous false\npassword_file {users}") as broker:
        login = {
            "file": f'url = "{broker.url}"\nusername = "agent"\npassword_file = "password"',
            "env": f'url = "{broker.url}"\nusername = "agent"\npassword_env = "BROKER_PASSWORD"',
            "url": f'url = "mqtt://agent:{secret}@127.0.0.1:{broker.port}"',
        }
        config = tmp_path / "agent.toml"
        config.write_text(f'state_dir = "state"\n[log]\nlevel = "debug"\n[mqtt]\n{login[source]}')
        arguments = "run", "cui9", "--config", config, "--json"
        agent = Program(tmp_path / "agent.log", *arguments, environment={"BROKER_PASSWORD": secret})
        try:
            assert agent.wait_for("link")[0]["text"].endswith("is up")
            broker.kill()
            wait_for(lambda: len(agent.lines("link")) > 1)
            printed = agent.stop()
        finally:
            agent.kill()
    with closing(sqlite3.connect(tmp_path / "state/journal.sqlite")) as journal:
        snapshots = [zlib.decompress(body).decode() for (body,) in journal.execute("SELECT body FROM snapshots")]
        written = [agent.log.read_text(), str(printed), *journal.iterdump(), *snapshots]
    assert not any(secret in text for text in written)
