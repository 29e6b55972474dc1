"""Reading every device, with no way to operate one."""

from collections.abc import Sequence
from typing import Any

from ...agent.control.settings import ControlSettings
from ..field.observed import SiteSurvey
from ..field.wire import ProbeTerms, Wire
from .timings import timings_of


async def take_survey(
    wires: Sequence[Wire[Any]], control: ControlSettings, listen_s: float | None = None, *, may_publish: bool = True
) -> SiteSurvey:
    """`listen_s` bounds each wait on a broker. By default that follows from the devices' stated timings."""
    survey = SiteSurvey()
    for wire in wires:
        await wire.probe(survey, ProbeTerms(timings_of(wire.grid, control, wire.devices), listen_s, may_publish))
    return survey
