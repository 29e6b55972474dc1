"""cui9 heals through a field that is built on a different library for each protocol, and tshark reads the traffic."""

import asyncio
import re
from contextlib import AsyncExitStack, asynccontextmanager
from types import SimpleNamespace

import pytest

from feedermend.adapters.config import Config
from feedermend.adapters.field.register import PROTOCOLS
from feedermend.adapters.service import live_agent
from feedermend.agent.control.effects import Notice
from feedermend.agent.control.settings import ControlSettings
from feedermend.sim.live import Wiring, live_feeder
from feedermend.sim.scenario import Scenario
from feedermend.sim.settings import SimSettings
from feedermend.sim.stimuli import Fault
from feedermend.sim.truth import truth
from tests.support.brokers import Mosquitto, free_port
from tests.support.certificates import certified_site, tls_files
from tests.support.peers import ForeignField, peer_point_map
from tests.support.relay import dissected, relay_to
from tests.support.shared import grid_named
from tests.support.waiting import until

GRID = grid_named("cui9")
BY_EXCEPTION = SimSettings(report_s=900, latency_s=0, operate_s=0.1, recloser_dead_s=(), breaker_dead_s=())
ALL = ["dnp3", "iec104", "sparkplug"]


def is_select(protocol, data):
    """Of a switch, and not of its flag."""
    if protocol == "dnp3":  # a confirmation may come ahead of it
        return any(frame[10:11] == b"\x03" and frame[15] % 4 == 0 for frame in data.split(b"\x05\x64"))
    return bool(re.search(rb"(?s)\x2e\x01\x06\x00.....[\x81\x82]", data))


@asynccontextmanager
async def site(protocol, folder, *, served=None, tls=False, **control):
    async with AsyncExitStack() as stack:
        port, table, certificates = free_port(), {}, []
        if tls:
            table, certificates = tls_files(certified_site(folder), "agent"), tls_files(folder, "rtu").values()
        if protocol == "sparkplug":
            broker = stack.enter_context(Mosquitto(folder))
            port, table = broker.port, {"url": broker.url}
        relay = await stack.enter_async_context(relay_to(port))
        url = f"{protocol}{'s' * tls}://127.0.0.1:{relay.port}"
        if served:
            field, table = served(port), {"url": url}
        else:
            field = ForeignField(GRID, protocol, relay.port if protocol == "sparkplug" else port, *certificates)
            table["point_map"] = peer_point_map(protocol, GRID, url, folder)
        live = await stack.enter_async_context(live_feeder(GRID, Scenario(settings=BY_EXCEPTION), Wiring([field])))
        config = Config(state_dir=folder, control=ControlSettings(mode="automatic", **control), **{protocol: table})
        notices = []
        agent = live_agent(GRID, config, listener=lambda said: isinstance(said, Notice) and notices.append(said))
        agent = await stack.enter_async_context(agent)

        def timeline():
            return "\n".join(f"{notice.at % 1000:.2f} {notice.text}" for notice in notices)

        async def heal():
            await agent.ready()
            await until(
                lambda: all(own.report and not own.stale for own in agent.view().switches.values()), 60, timeline
            )
            await asyncio.sleep(1)  # a flag that is set at first hearing proves nothing
            live.inject(Fault("bus:5"))
            await until(lambda: agent.view().phase == "restored", 90, timeline)
            outcome = truth(live.feeder)
            assert (outcome["unserved_kw"], outcome["violations"], outcome["refused"]) == (5000, [], 0), timeline()
            if not served:  # nothing reached a device twice
                assert field.operations == [f"{step['action']} {step['switch']}" for step in outcome["steps"]]

        yield SimpleNamespace(field=field, relay=relay, heal=heal, notices=notices, dropped=agent.metrics.dropped)


@pytest.mark.parametrize("protocol", ALL)
async def test_it_heals(protocol, tmp_path):
    async with site(protocol, tmp_path) as own:
        await own.heal()
        assert (own.dropped["junk"], len(own.relay.connections)) == (0, 1)


@pytest.mark.parametrize("protocol", ["dnp3", "iec104"])
async def test_it_heals_over_tls(protocol, tmp_path):
    async with site(protocol, tmp_path, tls=True) as own:
        await own.heal()
    assert own.relay.connections[0][0][1].startswith(b"\x16\x03")


@pytest.mark.parametrize("protocol", ALL)
async def test_it_heals_with_the_link_lost_in_mid_sequence(protocol, tmp_path):
    async with site(protocol, tmp_path) as own:
        # The switch moves while nobody can hear of it.
        own.field.on_operation = lambda: len(own.field.operations) == 2 and own.relay.cut(1.5)
        await own.heal()
    assert len(own.relay.connections) > 1
    assert any(notice.kind == "link" and "down" in notice.text for notice in own.notices)


@pytest.mark.parametrize(("protocol", "cause"), [("dnp3", "overflow"), ("iec104", None), ("sparkplug", "sequence_gap")])
async def test_it_heals_when_the_lockout_is_lost_from_a_full_event_buffer(protocol, cause, tmp_path):
    async with site(protocol, tmp_path) as own:
        own.field.floods_at_lockout = True
        await own.heal()
        assert not own.field.floods_at_lockout
        assert cause is None or own.dropped[cause]
    assert any("has locked out" in notice.text for notice in own.notices)


@pytest.mark.parametrize("protocol", ["dnp3", "iec104"])
async def test_it_heals_when_a_select_is_answered_late_and_that_one_is_not_operated(protocol, tmp_path):
    selects = []

    def delay_the_second(data):
        if is_select(protocol, data):
            selects.append(data)
            if len(selects) == 2:
                own.relay.hold("back", 3)
        return data

    async with site(protocol, tmp_path, confirm_s=4) as own:
        own.relay.onward = delay_the_second
        await own.heal()
    assert len(selects) > len(own.field.operations)
    assert any(notice.kind == "unsent" and "select" in notice.text for notice in own.notices)


async def test_it_heals_when_an_edge_node_answers_a_command_late(tmp_path):
    """Sparkplug has no select, so it is the new position that comes late."""
    async with site("sparkplug", tmp_path) as own:
        own.field.on_operation = lambda: len(own.field.operations) == 2 and own.relay.hold("onward", 3)
        await own.heal()


@pytest.mark.parametrize(
    ("protocol", "wanted"),
    [
        ("dnp3", {"dnp3.al.func": {"0", "1", "2", "3", "4", "20", "129", "130"}, "dnp3.ctl.trip": {"1", "2"}}),
        (
            "iec104",
            {"iec60870_asdu.typeid": {"1", "3", "13", "30", "31", "46", "100"}, "iec60870_asdu.dco.se": {"0", "1"}},
        ),
    ],
)
async def test_tshark_decodes_both_our_ends_with_no_error(protocol, wanted, tmp_path):
    def ours(port):
        return PROTOCOLS[protocol](GRID, PROTOCOLS[protocol].settings_type(url=f"127.0.0.1:{port}"))

    async with site(protocol, tmp_path, served=ours) as own:
        await own.heal()
    complaints, found = dissected(protocol, own.relay.connections, tmp_path, *wanted)
    assert complaints == []
    assert {field: found[field] & values for field, values in wanted.items()} == wanted
    # It would have said so.
    (record,) = own.relay.connections
    place = next(n for n, (_, data) in enumerate(record) if is_select(protocol, data))
    way, data = record[place]
    spoilt = data[:-1] + bytes([data[-1] ^ 1]) if protocol == "dnp3" else data.replace(b"\x2e\x01\x06", b"\x2e\x05\x06")
    assert dissected(protocol, [[*record[:place], (way, spoilt)]], tmp_path)[0]
