import asyncio
import logging
import ssl
import subprocess

import pytest

from feedermend.adapters.console import server
from feedermend.adapters.console.client import AgentError, Client
from feedermend.adapters.console.server import check_access
from feedermend.adapters.console.settings import HttpSettings
from feedermend.adapters.console.tokens import Keyring, User, add_user, remove_user
from feedermend.adapters.journal.reader import JournalReader
from feedermend.adapters.logs import LogSettings, configure_logging
from feedermend.agent.control.events import OperatorAction
from feedermend.agent.errors import InputError
from tests.console.desk import desk_in
from tests.support.shared import tool

READS = ("session", "status", "network", "state", "preview", "incidents", "incidents/1", "/metrics")


def journalled_actions(folder):
    with JournalReader(folder) as journal:
        events = [entry.event for segment in journal.segments() for entry in journal.entries(segment)]
    return [(event.operator, event.verb) for event in events if isinstance(event, OperatorAction)]


async def test_only_an_operator_who_names_the_current_plan_can_release_it(tmp_path):
    async with desk_in(tmp_path) as desk:
        old = await desk.offered_plan("bus:5")
        desk.tokens["stranger"] = "fm_" + "x" * 43
        for who, expected in ((None, 401), ("stranger", 401), ("victor", 403)):
            for action in ({"action": "approve", "plan_id": old}, {"action": "abort"}):
                assert (await desk.ask("actions", action, who=who))[0] == expected
        assert (await desk.ask("actions", {"action": "tag", "switch": "S4"}))[0] == 200
        new = await desk.offered_plan(besides=old)
        status, answer = await desk.ask("actions", {"action": "approve", "plan_id": old})
        assert (status, answer["error"]) == (409, f"plan {old} is not the current one, {new}")
        assert (await desk.ask("actions", {"action": "approve"}))[0] == 400
        assert (await desk.ask("actions", {"action": "approve", "plan_id": new, "operator": "victor"}))[0] == 400
        assert desk.bench.commands == []
        assert (await desk.ask("actions", {"action": "approve", "plan_id": new}))[0] == 200
        await desk.bench.until(lambda: desk.agent.view().phase == "restored")
        assert desk.bench.operations()
    assert journalled_actions(tmp_path) == [("olga", "tag"), ("olga", "approve"), ("olga", "approve")]


async def test_looking_needs_a_token_once_there_are_any(tmp_path):
    async with desk_in(tmp_path, people=False) as desk:
        assert (await desk.ask("session"))[1] == {"name": None, "role": "viewer", "simulator": False}
        assert "feedermend_" in (await desk.ask("/metrics"))[1]
        assert (await desk.ask("actions", {"action": "abort"}))[0] == 401
        assert (await desk.ask("simulator", {"do": "repair"}))[0] == 404
        desk.tokens["late"] = add_user(tmp_path / "tokens.json", User("late", "viewer"))
        assert [(await desk.ask(path, who=None))[0] for path in READS] == [401] * len(READS)
        assert await desk.ask("/healthz", who=None) == (200, {"ok": True})
        assert (await desk.ask("status", who="late"))[0] == 200
        remove_user(tmp_path / "tokens.json", "late")
        assert (await desk.ask("status", who="late"))[0] == 401
        (tmp_path / "tokens.json").unlink()
        assert (await desk.ask("status", who=None))[0] == 401


async def test_requests_from_other_sites_are_refused_even_with_a_token(tmp_path):
    async with desk_in(tmp_path, host_names=["agent.example"], open_metrics=True) as desk:
        abort = {"action": "abort"}
        for path, body in (("status", None), ("actions", abort), ("/metrics", None), ("/healthz", None)):
            assert (await desk.ask(path, body, Host="rebound.example"))[0] == 421
            assert (await desk.ask(path, body, Host="127.0.0.1.rebound.example:80"))[0] == 421
            for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
                assert (await desk.ask(path, body, Origin=origin))[0] == 403
            for site in ("cross-site", "same-site"):
                assert (await desk.ask(path, body, Sec_Fetch_Site=site))[0] == 403
        assert (await desk.ask("actions", abort, Content_Type="text/plain"))[0] == 415
        assert not desk.agent.view().needs_resume
        assert (await desk.ask("/metrics", who=None, Host="Agent.Example:8080"))[0] == 200
        assert (await desk.ask("actions", abort, Origin=desk.url, Sec_Fetch_Site="same-origin"))[0] == 200


async def test_no_token_reaches_the_log_or_the_state_folder(tmp_path, capfd):
    configure_logging(LogSettings(level="debug", format="json"))
    try:
        async with desk_in(tmp_path) as desk:
            token = desk.tokens["olga"]
            await desk.ask("actions", {"action": "abort"})
            await desk.ask(f"status?token={token}", who=None)
            reader, writer = await asyncio.open_connection("127.0.0.1", int(desk.url.rpartition(":")[2]))
            writer.write(f"GET / HTTP/1.1\r\nAuthorization : Bearer {token}\r\n\r\n".encode())
            assert b" 400 " in await reader.readline()
            writer.close()
        logged = capfd.readouterr().err
    finally:
        logging.basicConfig(handlers=[logging.NullHandler()], level=logging.WARNING, force=True)
    assert '"operator": "olga"' in logged
    assert "request_refused" in logged
    assert token not in logged
    assert not [file for file in tmp_path.iterdir() if token.encode() in file.read_bytes()]
    assert (tmp_path / "tokens.json").stat().st_mode & 0o077 == 0


async def test_connections_are_bounded_and_a_port_in_use_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MOST_CONNECTIONS", 1)
    async with desk_in(tmp_path) as desk:
        port = desk.url.rpartition(":")[2]
        assert (await desk.ask("session"))[0] == 200
        reader, writer = await asyncio.open_connection("127.0.0.1", int(port))
        assert await reader.read() == b""
        writer.close()
        assert (await desk.ask("session"))[0] == 200
        with pytest.raises(InputError, match=f"cannot listen on 127.0.0.1:{port}: Address already in use"):
            await server.serve_console(desk.agent, HttpSettings(listen=port)).__aenter__()


@pytest.mark.parametrize("listen", ["0.0.0.0:8080", "[::]:8080", "192.0.2.1:80", "agent.example:80"])
def test_beyond_loopback_there_must_be_a_token(tmp_path, listen):
    settings = HttpSettings(listen=listen)
    with pytest.raises(InputError, match="is beyond loopback, and there are no tokens"):
        check_access(settings, tmp_path)
    add_user(tmp_path / "tokens.json", User("olga", "operator"))
    assert check_access(settings, tmp_path).in_use


@pytest.mark.parametrize("listen", [8080, "8080", ":8080"])
def test_a_port_alone_is_on_loopback(listen):
    assert HttpSettings(listen=listen).listen == HttpSettings().listen == "127.0.0.1:8080"


def test_tokens_from_the_environment(tmp_path, monkeypatch):
    secret = "s3cret-" * 4
    monkeypatch.setenv("FEEDERMEND_TOKENS", f"Åsa Berg:operator:{secret}, wall:viewer:{secret}:2")
    keyring = Keyring.configured(HttpSettings(), tmp_path)
    assert keyring.user(secret) == ("Åsa Berg", "operator")
    assert keyring.user(f"{secret}:2") == ("wall", "viewer")
    assert keyring.user("") is None
    for bad in (secret, "a:operator:s3cret", f"a:{secret}:{secret}", f"a:viewer:{secret},b:operator:{secret}"):
        monkeypatch.setenv("FEEDERMEND_TOKENS", bad)
        with pytest.raises(InputError, match="FEEDERMEND_TOKENS, entry") as caught:
            Keyring.configured(HttpSettings(), tmp_path)
        assert "s3cret" not in str(caught.value)


async def test_tls(tmp_path, monkeypatch):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -days 2 -subj /CN=console -passout pass:sesame"
    )
    command = [
        tool("openssl"),
        *request.split(),
        "-addext",
        "subjectAltName=IP:127.0.0.1",
        "-keyout",
        key,
        "-out",
        cert,
    ]
    await asyncio.to_thread(subprocess.run, command, check=True, capture_output=True)
    with pytest.raises(InputError, match="is encrypted"):
        check_access(HttpSettings(cert_file=cert, key_file=key), tmp_path)
    with pytest.raises(InputError, match="is not a PEM certificate"):
        check_access(HttpSettings(cert_file=cert), tmp_path)
    monkeypatch.setenv("KEY_PASSWORD", "sesame")
    async with desk_in(tmp_path, cert_file=cert, key_file=key, key_password_env="KEY_PASSWORD") as desk:
        monkeypatch.setenv("FEEDERMEND_TOKEN", desk.tokens["victor"])
        assert desk.url.startswith("https://")
        assert (await asyncio.to_thread(Client(desk.url, ca_file=cert).ask, "status"))["network"] == "cui9"
        with pytest.raises(AgentError, match="certificate verify failed") as caught:
            await asyncio.to_thread(Client(desk.url).ask, "status")
        assert isinstance(caught.value.__context__, ssl.SSLError)
        with pytest.raises(AgentError, match="no usable answer"):
            await asyncio.to_thread(Client(desk.url.replace("https", "http")).ask, "status")
