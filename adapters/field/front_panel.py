"""What a simulated device shows at each point that a profile can name. The mirror of `merge_points`."""

import time
from collections.abc import Iterable
from itertools import count

from ...agent.control.effects import Command
from ...agent.grid.phases.keys import PHASES
from ...agent.grid.state import Device
from ..points import Action, Report, fields_of, on_phase, setting_from, turned_round

_COMMAND_LIFE_S = 60.0
_commands = count(1)


class FrontPanel:
    def __init__(self, device: Device, kv: float, *, reversed: bool) -> None:
        self._device, self._kv, self._reversed = device, kv, reversed
        self._target_latched = False

    def values(self, report: Report | None) -> dict[str, float | None]:
        """By the name of the point. What the device does not have is left out."""
        fields = fields_of(report) if report else {}
        poles = fields.pop("phases", {})
        direction = fields.pop("direction", None) if fields.get("fault") else None
        self._target_latched = bool(fields.get("fault")) and (self._target_latched or not fields.get("closed"))
        values: dict[str, float | None] = dict.fromkeys(("tagged", "local", "load_shed"), False) | fields
        values |= {
            "trip_target": self._target_latched,
            "opened": not fields.get("closed"),
            "forward": direction == "forward",
            "reverse": direction == "reverse",
            "connected": fields.get("connected", True),
            "healthy": True,
        }
        if "v_pu" in fields:
            values["v_kv"] = fields["v_pu"] * self._kv
        if self._device.kind == "switch":
            for phase in PHASES:
                # A phase that the switch lacks shows its position, and nothing else.
                said = {"closed": fields.get("closed"), "fault": fields.get("fault") and not poles} | poles.get(
                    phase, {}
                )
                said |= {"opened": not said["closed"], "v_kv": said["v_pu"] * self._kv if "v_pu" in said else None}
                said |= {name: values[name] and said["fault"] for name in ("trip_target", "forward", "reverse")}
                values |= {on_phase(name, phase): value for name, value in said.items()}
        return dict(self._as_wired(values.items()))

    def command(self, action: Action, set_points: Iterable[tuple[str, float | None]]) -> Command:
        """Raises `Dropped` for a set point that makes no sense. A write has no id, so no two are ever duplicates."""
        asked = self._as_wired((name.removeprefix("set_"), value) for name, value in set_points)
        setting = setting_from(self._device.kind, dict(asked)) if action == "set" else None
        return Command(f"write-{next(_commands)}", self._device, action, time.time() + _COMMAND_LIFE_S, setting)

    def _as_wired(self, values: Iterable[tuple[str, float | None]]) -> list[tuple[str, float | None]]:
        return [turned_round(*value) if self._reversed else value for value in values]
