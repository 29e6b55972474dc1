"""The simulator's own MQTT topics: stimuli in; its log, its truth and what outside equipment should sense out."""

import time
from collections.abc import Callable, Collection

from ..adapters.mqtt.payloads import encode
from ..adapters.mqtt.routes import TopicRoutes
from ..adapters.mqtt.session import Session
from ..adapters.mqtt.settings import MqttSettings
from ..adapters.mqtt.topics import topic_level
from ..adapters.points import Dropped
from ..agent.control.events import FieldEvent
from ..agent.errors import InputError
from ..agent.grid.state import Device
from .feeder import LogEntry, SimulatedFeeder
from .stimuli import Stimulus
from .stimulus_text import stimulus_from_text
from .truth import truth


class ControlTopics:
    """Lets a test bench drive and watch the simulator over MQTT."""

    def __init__(
        self,
        feeder: SimulatedFeeder,
        settings: MqttSettings,
        polled: Collection[Device],
        inject: Callable[[Stimulus], None],
        follow: Callable[[FieldEvent], None],
    ) -> None:
        self._feeder, self._inject, self._follow = feeder, inject, follow
        self._outside = [controller for controller in feeder.devices.all.values() if controller.outside]
        heard = [controller.device for controller in self._outside if controller.device not in polled]
        mapped = tuple(site for site in settings.devices if (site.kind, site.device) in heard)
        self._routes = TopicRoutes(feeder.grid, settings.model_copy(update={"devices": mapped}), heard)
        self._root = f"{self._routes.topics.root}/sim"
        states = dict.fromkeys(self._routes.state_topic(device) for device in heard)
        self._session = Session(settings, [f"{self._root}/inject", *states], "simulator")
        self._truth_told: int | None = None
        self._inputs_told: tuple[int, int] | None = None
        self._inputs_due = 0.0

    @property
    def connected(self) -> bool:
        return self._session.connection is not None

    async def run(self) -> None:
        await self._session.run(self._receive, self._on_change)

    def tell(self, entry: LogEntry) -> None:
        self._post("log", {"ts": round(entry.at, 3), "kind": entry.kind, "text": entry.text})

    def refresh(self) -> None:
        """Publish whatever has changed."""
        feeder = self._feeder
        entries = feeder.counts.total() + feeder.checker.unsafe
        if self._truth_told != entries:
            self._truth_told = entries
            self._post("truth", truth(feeder), retain=True)
        if self._outside and (
            self._inputs_told != (entries, feeder.physics.revision) or feeder.now >= self._inputs_due
        ):
            self._publish_inputs()
            self._inputs_told = entries, feeder.physics.revision
            self._inputs_due = feeder.now + feeder.settings.report_s

    def _publish_inputs(self) -> None:
        feeder = self._feeder
        passages = feeder.protection.passages()
        for controller in self._outside:
            kind, name = device = controller.device
            inputs: dict[str, object] = {"ts": round(feeder.now, 3)}
            inputs["live"] = feeder.physics.is_live(feeder.grid.device_zone(device))
            if kind == "switch":
                reading = feeder.devices.reading(controller) or ()
                inputs |= zip(("v_pu", "i_a", "p_kw", "q_kvar"), (round(value, 5) for value in reading), strict=False)
                inputs["fault_a"] = round(passages[name].i_a, 1) if name in passages else 0.0
                if name in passages:
                    inputs["direction"] = "forward" if passages[name].forward else "reverse"
            self._post(f"{kind}/{topic_level(name)}/inputs", inputs)

    def _post(self, leaf: str, message: object, *, retain: bool = False) -> None:
        if connection := self._session.connection:
            connection.post(f"{self._root}/{leaf}", encode(message), retain=retain)

    def _on_change(self, problem: str | None) -> None:
        self._truth_told = self._inputs_told = None

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic != f"{self._root}/inject":
            for _, outcome in self._routes.read(time.time(), topic, payload, retained):
                if outcome and not isinstance(outcome, Dropped):
                    self._follow(outcome)
        elif not retained:  # or it would happen again at every start
            try:
                self._inject(stimulus_from_text(payload.decode("utf-8-sig", "replace"), "sim/inject"))
            except InputError as error:
                self._feeder.note("bad_input", str(error))
