"""The position of each tap and capacitor bank. It is one for the whole period."""

from typing import NamedTuple

from ...grid.state import Device
from .components import Components, Relation
from .model import RestorationModel, total


class Position(NamedTuple):
    device: Device
    number: int

    @property
    def key(self) -> tuple[str, str, int]:
        return self.device.kind, self.device.id, self.number


class Positions(Components):
    def __init__(self, model: RestorationModel) -> None:
        super().__init__(model.pyomo)
        self.model = model
        self.of = {
            device: [Position(device, number) for number in range(int(control.low), int(control.high) + 1)]
            for (device, quantity), control in model.controls.items()
            if quantity == "position"
        }
        self.devices = self.members("stepped_devices", self.of, lambda device: (device.kind, device.id))
        self.all = self.members("positions", (p for each in self.of.values() for p in each), lambda p: p.key)
        self.chosen = self.choices("at_position", self.all)
        self.constrain(self.devices, one_position)


def one_position(m: Positions, device: Device) -> Relation:
    """An energised tap or bank is at one position: sum(at_position[d, k] for each k) = energised[z]."""
    return total([m.chosen[position] for position in m.of[device]]) == m.model.device_live(device)
