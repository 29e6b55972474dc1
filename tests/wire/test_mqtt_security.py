"""TLS, client certificates and passwords against Mosquitto, and secrets that stay secret."""

import logging
import subprocess

import pytest

from feedermend.adapters.files.documents import validated
from feedermend.adapters.mqtt.link import MqttLink
from feedermend.adapters.mqtt.login import read_login
from feedermend.adapters.mqtt.settings import MqttSettings
from feedermend.agent.control.events import LinkChanged
from feedermend.agent.errors import InputError
from tests.support.brokers import Mosquitto
from tests.support.certificates import SIGNED, certificate, certified_site
from tests.support.links import running
from tests.support.shared import grid_named, tool
from tests.support.waiting import until

SECRET = "hunter2-é"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    certified_site(folder)
    certificate(folder, "broker", "-nodes", *SIGNED, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate(folder, "agent", "-passout", f"pass:{SECRET}", *SIGNED)
    (folder / "secret").write_bytes(f"\ufeff{SECRET}\r\n".encode())
    (folder / "wrong").write_text(f"{SECRET}x")
    subprocess.run([tool("mosquitto_passwd"), "-c", "-b", folder / "passwords", "agent", SECRET], check=True)
    return folder


def broker_for(site, name="broker"):
    files = f"cafile {site}/ca.pem\ncertfile {site}/{name}.pem\nkeyfile {site}/{name}.key"
    return Mosquitto(site, f"{files}\nrequire_certificate true\npassword_file {site}/passwords", "mqtts")


def settings_for(site, url, **changes):
    files = {"ca_file": "ca.pem", "cert_file": "agent.pem", "key_file": "agent.key"}
    files |= {"password_file": "secret", "key_password_file": "secret"} | changes
    return MqttSettings(url=url, username="agent", **{key: site / name for key, name in files.items() if name})


async def connects(settings):
    async with running(MqttLink(grid_named("cui4"), settings), wait=False) as heard:
        return (await heard.first(LinkChanged)).up


async def test_a_burst_arrives_whole_over_tls_with_a_client_certificate_and_a_password(site):
    with broker_for(site) as broker:
        async with running(MqttLink(grid_named("cui4"), settings_for(site, broker.url))) as heard:
            for _ in range(700):
                heard.link._session.connection.post("feedermend/cui4/switch/S1/state", b'{"ts": 1, "closed": true}')
            await until(lambda: len(heard.events) == 701)


@pytest.mark.parametrize(
    ("server", "changes", "logged"),
    [
        ("broker", {"password_file": "wrong"}, "Not authorized"),
        ("broker", {"ca_file": "stranger.pem"}, "CERTIFICATE_VERIFY_FAILED"),
        ("misnamed", {}, "mismatch"),
        ("broker", {"cert_file": None, "key_file": None, "key_password_file": None}, "certificate"),
    ],
)
async def test_a_failed_login_is_explained_without_the_secret(site, caplog, server, changes, logged):
    caplog.set_level(logging.DEBUG)
    with broker_for(site, server) as broker:
        assert not await connects(settings_for(site, broker.url, **changes))
    assert logged in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize("source", ["environment", "url"])
async def test_a_password_from_elsewhere_works_and_is_never_shown(site, caplog, monkeypatch, source):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("BROKER_PASSWORD", SECRET)
    with Mosquitto(site, f"password_file {site}/passwords") as broker:
        settings = MqttSettings(url=broker.url, username="agent", password_env="BROKER_PASSWORD")
        if source == "url":
            settings = MqttSettings(url=broker.url.replace("//", "//agent:hunter2-%C3%A9@"))
        assert await connects(settings)
    shown = f"{settings} {settings!r} {settings.model_dump()} {settings.model_dump_json()} {read_login(settings)}"
    assert "hunter2" not in shown + caplog.text


@pytest.mark.parametrize(
    "table",
    [
        {"url": "mqtt://agent:hunter2"},
        {"url": "mqtt://agent:hunter2/x@127.0.0.1"},
        {"url": "mqtt://agent:12#hunter2@127.0.0.1"},
        {"url": "http://agent:hunter2@127.0.0.1:1"},
        {"url": "mqtt://:hunter2@127.0.0.1"},
        {"url": "mqtt://127.0.0.1", "password": "hunter2"},
        {"url": "mqtt://127.0.0.1", "username": "agent", "password_env": "hunter2"},
        {"url": "mqtt://agent:hunter2@127.0.0.1", "ca_file": "ca.pem"},
    ],
)
def test_no_error_quotes_a_password(table):
    with pytest.raises(InputError) as raised:
        read_login(validated(MqttSettings, table, "test"))
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"ca_file": "absent.pem"}, "absent.pem: cannot be read"),
        ({"ca_file": "secret"}, "holds no certificate"),
        ({"key_file": "broker.key"}, "belong together"),
        ({"key_password_file": "wrong"}, "key_password"),
        ({"key_password_file": None}, "key_password"),
        ({"password_file": "ca.pem"}, "on one line"),
    ],
)
def test_a_wrong_file_stops_the_start(site, changes, said):
    with pytest.raises(InputError, match=said):
        read_login(settings_for(site, "mqtts://127.0.0.1", **changes))
