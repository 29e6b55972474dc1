"""Everything that can go wrong in a scenario. Each trouble sets its own cues on the stage."""

from collections.abc import Callable

from ..stage import StagedScenario
from . import agent, devices, network, phases, work

TROUBLES: dict[str, Callable[[StagedScenario], None]] = (
    devices.TROUBLES | network.TROUBLES | work.TROUBLES | agent.TROUBLES | phases.TROUBLES
)
