import shutil
import sqlite3
from contextlib import closing

import pytest

from feedermend.adapters.journal import store
from feedermend.adapters.journal.reader import JournalReader, is_journal
from feedermend.adapters.journal.recovery import recover
from feedermend.adapters.journal.writer import JournalWriter
from feedermend.agent.control.effects import Command
from feedermend.agent.errors import InputError
from feedermend.agent.grid.validation import build_grid
from feedermend.agent.runtime.ports import JournalError
from feedermend.sim.stimuli import Fault, Repair
from tests.runtime.bench import Bench, act
from tests.runtime.journals import AUTOMATIC, Recording, rerun_exactly
from tests.support.cli import run_cli
from tests.support.shared import grid_named, network_data
from tests.support.waiting import until

CUI9 = grid_named("cui9")


@pytest.fixture
async def crashed(tmp_path):
    """Killed after a fault was healed and a switch tagged."""
    async with Recording(tmp_path, CUI9) as recording:
        await recording.run(10)
        recording.rig.feeder.inject(Fault("bus:5"))
        await recording.run(30)
        assert recording.rig.operate("tag", switch="S2") is None
    return recording


def edit(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        assert database.execute(statement).rowcount


async def test_a_restart_finds_the_machine_exactly_as_it_was(crashed):
    recovered = recover(crashed.path, CUI9, AUTOMATIC)
    assert recovered.machine.view() == crashed.machine.view()
    assert (recovered.last_at, recovered.actions) == (crashed.rig.now, ())


async def test_an_incident_is_listed_with_its_notices_and_inputs(crashed):
    assert is_journal(crashed.path)
    assert is_journal(crashed.path.parent)
    with JournalReader(crashed.path.parent) as journal:
        (incident,) = journal.incidents()
        told = [notice for notice in crashed.rig.notices if notice.incident == incident.id]
        assert journal.notices(incident.id) == told
        assert (incident.first, incident.last) == (told[0], told[-1])
        effects = [
            effect for segment in journal.segments() for entry in journal.entries(segment) for effect in entry.effects
        ]
        assert [effect for effect in effects if isinstance(effect, Command)] == crashed.rig.commands
        assert journal.notices("' OR 1 --") == []


async def test_retention_bounds_the_size_keeps_the_incident_and_what_is_kept_reruns_exactly(tmp_path):
    async with Recording(tmp_path, CUI9, report_s=0.25, max_mb=1) as recording:
        await recording.run(10)
        recording.rig.feeder.inject(Fault("bus:5"))
        await recording.run(30)
        recording.rig.feeder.inject(Repair())
        assert recording.rig.operate("return_to_normal") is None
        await recording.run(600, step_s=5)
    assert recording.path.stat().st_size < 1.15e6
    with JournalReader(recording.path) as journal:
        segments = journal.segments()
    assert len(segments) < segments[-1].id / 2
    assert not all(segment.follows for segment in segments[1:])
    commands = [effect for effect in rerun_exactly(recording.path) if isinstance(effect, Command)]
    assert commands == recording.rig.commands
    assert recording.rig.feeder.state.opened == CUI9.normal.opened


async def test_writes_that_never_pause_do_not_starve_retention(tmp_path, monkeypatch):
    a_write_always_waits = property(lambda _: True, lambda *_: None)
    monkeypatch.setattr(JournalWriter, "_write_waits", a_write_always_waits, raising=False)
    monkeypatch.setattr(store, "_ROWS_A_DELETION", 20)
    async with Recording(tmp_path, CUI9, report_s=0.25, max_mb=1) as recording:
        await recording.run(600, step_s=5)
    assert recording.path.stat().st_size < 1.15e6


async def test_the_file_shrinks_once_its_limit_is_lowered(tmp_path):
    async with Recording(tmp_path, CUI9, report_s=0.25, max_mb=4) as recording:
        await recording.run(400, step_s=10)
    assert recording.path.stat().st_size > 2e6
    async with Recording(tmp_path, CUI9, max_mb=1) as recording:
        await recording.run(1)
    assert recording.path.stat().st_size < 1.15e6


def spoil_header(path):
    path.write_bytes(b"not a database at all" + path.read_bytes()[21:])


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def make_newer(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")


def make_foreign(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA application_id = 0")


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (spoil_header, "is damaged .* left as it is"),
        (cut_short, "is damaged"),
        (lambda path: edit(path, "DELETE FROM events WHERE seq = 50"), "part of segment 1 is missing"),
        (lambda path: edit(path, "UPDATE events SET body = '{\"at\":' WHERE seq = 50"), "is damaged"),
        (lambda path: edit(path, "UPDATE snapshots SET body = x'00'"), "is damaged"),
        (make_newer, "has format 2 and this feedermend reads up to 1"),
        (make_foreign, "another program's database"),
    ],
)
async def test_a_journal_that_cannot_be_trusted_is_refused_and_left_alone(crashed, harm, message):
    harm(crashed.path)
    before = crashed.path.read_bytes()
    with pytest.raises(InputError, match=rf"journal\.sqlite: .*{message}"):
        await Bench(crashed.path.parent).agent().__aenter__()
    assert crashed.path.read_bytes() == before


async def test_another_networks_folder_is_refused_with_status_2(crashed):
    done = run_cli("run", "cui4", "--state-dir", crashed.path.parent)
    assert done.returncode == 2
    assert "this journal is of the network 'cui9'" in done.stderr
    assert "Traceback" not in done.stderr


async def test_after_a_change_to_the_network_tags_stay_and_an_open_incident_waits_for_an_operator(crashed):
    data = network_data("cui9")
    data["buses"].append({"id": "new"})
    data["switches"].append({"id": "S-new", "bus": "2", "to_bus": "new", "kind": "load_break", "closed": True})
    bench = Bench(crashed.path.parent, build_grid(data))
    async with bench.agent() as agent:
        view = agent.view()
        assert view.switches["S2"].tagged
        assert view.needs_resume
    with JournalReader(crashed.path) as journal:
        assert [len(journal.start_of(segment).grid.switches) for segment in journal.segments()[:2]] == [
            len(CUI9.switches),
            len(CUI9.switches) + 1,
        ]
    rerun_exactly(crashed.path)


async def test_if_this_version_would_have_commanded_otherwise_it_holds(crashed):
    edit(crashed.path, "UPDATE effects SET body = replace(body, 'S7', 'S6') WHERE kind = 'command'")
    bench = Bench(crashed.path.parent)
    async with bench.agent() as agent:
        assert agent.view().needs_resume
    assert any("this version would not have given" in notice.text for notice in bench.notices)


async def test_an_action_is_on_the_disk_once_it_is_answered(tmp_path):
    async with Bench(tmp_path / "state").agent() as agent:
        assert await act(agent, "tag", switch="S3") is None
        shutil.copytree(tmp_path / "state", tmp_path / "at the power cut")
    async with Bench(tmp_path / "at the power cut").agent() as agent:
        assert agent.view().switches["S3"].tagged


async def test_a_backup_made_while_it_runs_can_be_started_from(tmp_path):
    (tmp_path / "restored").mkdir()
    async with Bench(tmp_path / "state").agent() as agent:
        assert await act(agent, "set_mode", mode="approve") is None
        with closing(sqlite3.connect(agent.journal_path)) as database:
            database.execute("VACUUM INTO ?", (str(tmp_path / "restored/journal.sqlite"),))
    async with Bench(tmp_path / "restored").agent() as agent:
        assert agent.view().mode == "approve"


async def test_a_file_in_place_of_the_state_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be used as the state folder: it is a file"):
        await Bench(tmp_path / "file").agent().__aenter__()


async def test_an_incident_that_begins_while_a_snapshot_is_written_belongs_to_the_new_segment(tmp_path):
    async with Recording(tmp_path, CUI9) as recording:
        await recording.run(5)
        recording.writer.begin_snapshot(recording.rig.now, recording.machine.snapshot_in_pieces())
        recording.rig.feeder.inject(Fault("bus:5"))
        recording.rig.run(20)
        await recording.writer.flush()
        while recording.writer.continue_snapshot():
            pass
        await recording.run(2)
    rerun_exactly(recording.path)
    with JournalReader(recording.path) as journal:
        (before, after), [incident] = journal.segments(), journal.incidents()
    assert (after.follows, after.eventful) == (True, True)
    assert before.last_seq + 1 == after.first_seq < incident.first_seq


async def test_rows_that_are_written_in_the_background_keep_their_order_and_replay(tmp_path):
    async with Recording(tmp_path, CUI9, report_s=0.2) as recording:
        recording.rig.feeder.inject(Fault("bus:5"))
        for _ in range(200):
            recording.rig.run(0.1)
            recording.writer.write_in_background()
    assert any(isinstance(effect, Command) for effect in rerun_exactly(recording.path))
    assert recover(recording.path, CUI9, AUTOMATIC).machine.snapshot() == recording.machine.snapshot()


async def test_after_a_background_write_has_failed_nothing_follows_it_and_the_next_flush_says_so(tmp_path, monkeypatch):
    async with Recording(tmp_path, CUI9) as recording:
        await recording.run(5)
        attempts = []

        def full_disk(_, batches):
            attempts.append(batches)
            raise OSError("no space left")

        with monkeypatch.context() as patch:
            patch.setattr(store.JournalFile, "write", full_disk)
            recording.rig.run(5)
            assert recording.writer.write_in_background()
            await until(lambda: attempts)
        recording.rig.run(5)
        assert not recording.writer.write_in_background()
        with pytest.raises(JournalError, match="no space left"):
            await recording.writer.flush()
        recording.writer.start_segment(recording.rig.now, recording.machine.snapshot_in_pieces())
        await recording.run(5)
    rerun_exactly(recording.path)
    with JournalReader(recording.path) as journal:
        assert [segment.follows for segment in journal.segments()] == [False, False]


async def test_the_events_of_a_segment_whose_removal_was_cut_short_go_after_a_restart(tmp_path):
    async with Recording(tmp_path, CUI9, report_s=0.2, max_mb=1) as recording:
        await recording.run(30)
    with closing(sqlite3.connect(recording.path)) as database, database:
        first, last = database.execute("SELECT first_seq, last_seq FROM segments WHERE id = 2").fetchone()
        database.execute("DELETE FROM segments WHERE id = 2")
    async with Recording(tmp_path, CUI9) as recording:
        await recording.run(2)
    with closing(sqlite3.connect(recording.path)) as database:
        kept = [seq for (seq,) in database.execute("SELECT seq FROM events")]
    assert kept == [*range(1, first), *range(last + 1, kept[-1] + 1)]
    assert first < last
