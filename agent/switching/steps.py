"""One action in a switching order."""

from dataclasses import dataclass
from typing import Literal

from ..grid.state import Device, Setting, State

Action = Literal["open", "close", "set"]


@dataclass(frozen=True)
class Step:
    """One action in a switching order."""

    device: Device
    action: Action
    """Switches open and close. Every other device is `set` to `setting`."""
    setting: Setting | None = None
    reason: str = ""
    restores_kw: float = 0.0
    """Negative where it interrupts customers."""
    unserved_kw: float = 0.0
    """After this step."""
    wait_s: float = 0.0
    """How long to wait before it, for generators to return or cold load to decay."""
    crew: bool = False
    """Part of the stage that needs a crew. The agent commands none of that stage."""

    def applied_to(self, state: State) -> State:
        if self.setting is not None:
            return state.adjusted(self.device, self.setting)
        return state.switched(self.device.id, closed=self.action == "close")

    def __str__(self) -> str:
        kind, name = self.device
        match self.setting:
            case None:
                return f"{self.action} {name}"
            case Setting(position=int(position)):
                return f"set {kind} {name} to {position}"
            case Setting(shed=1):
                return f"reject load {name}"
            case Setting(shed=share) if share is not None:
                return f"shed {share:.1%} of load {name}" if share else f"reconnect load {name}"
            case setting:
                return f"set {kind} {name} to {setting.p_kw:.0f} kW, {setting.q_kvar or 0:.0f} kvar"

    def to_json(self) -> dict[str, object]:
        """The device stands under its kind, as in {"switch": "S3", "action": "open"}."""
        setting = {key: value for key, value in vars(self.setting or Setting()).items() if value is not None}
        return {
            self.device.kind: self.device.id,
            "action": self.action,
            **setting,
            "reason": self.reason,
            "restores_kw": round(self.restores_kw, 3),
            "unserved_kw": round(self.unserved_kw, 3),
            "wait_s": self.wait_s,
            "crew": self.crew,
        }
