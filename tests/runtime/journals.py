"""Writing journals in virtual time, and rerunning them."""

from feedermend.adapters.journal.encoding import decisions
from feedermend.adapters.journal.reader import JournalReader
from feedermend.adapters.journal.writer import JournalSettings, JournalWriter
from feedermend.agent.control.machine import Machine
from feedermend.agent.control.settings import ControlSettings
from feedermend.agent.restoration.request import Options
from feedermend.sim.campaign.rig import Rig
from feedermend.sim.settings import SimSettings

AUTOMATIC = ControlSettings(mode="automatic", planner=Options(effort=2000), estimate_every_s=60)
_PIECES_A_STEP = 12
"""So few that events are recorded while a snapshot is being written."""


class Recording:
    """`async with Recording(folder, grid) as recording:`. It ends as a crash would, with no last snapshot."""

    def __init__(self, folder, grid, report_s=2.0, **journal_settings):
        self.path = folder / "journal.sqlite"
        self.rig = Rig(grid, AUTOMATIC, SimSettings(report_s=report_s), start=1.8e9)
        self.writer = JournalWriter(self.path, grid, AUTOMATIC, JournalSettings(**journal_settings))

    async def __aenter__(self):
        self.rig.start()
        self.machine = self.rig.agent.machine
        self.writer.start_segment(self.rig.now, self.machine.snapshot_in_pieces())
        handle = self.machine.handle

        def recorded(event):
            effects = handle(event)
            self.writer.record(event, effects)
            return effects

        self.machine.handle = recorded
        return self

    async def __aexit__(self, *_):
        await self.writer.flush()
        await self.writer.close()

    async def run(self, seconds, step_s=1):
        for _ in range(0, seconds, step_s):
            self.rig.run(step_s)
            if self.writer.wants_snapshot(self.rig.now, busy=False):
                self.writer.begin_snapshot(self.rig.now, self.machine.snapshot_in_pieces())
            for _ in range(_PIECES_A_STEP):
                self.writer.continue_snapshot()
            await self.writer.flush()
            self.writer.trim()


def rerun_exactly(path):
    """Each segment, from its own snapshot, must give the decisions that were recorded. Returns them all."""
    decided = []
    with JournalReader(path) as journal:
        for segment in journal.segments():
            machine = Machine.restore(*journal.start_of(segment))
            for entry in journal.entries(segment):
                assert decisions(machine.handle(entry.event)) == entry.effects, entry
                decided += entry.effects
    assert decided
    return decided
