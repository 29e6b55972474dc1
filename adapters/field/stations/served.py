"""The other end: a station that this process serves, for the simulator or towards SCADA."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from .points import Key, Sample, StationWrite, Value

_DEADBAND = 0.02


class ServedStation:
    """A protocol's server reads `values`, listens for events, and hands over writes. Its owner sets the hooks."""

    def __init__(self, address: int | str) -> None:
        self.address = address
        self.values: dict[Key, Value | None] = {}
        """None is served with bad quality."""
        self.outputs: set[Key] = set()
        self.silent = False
        self.listeners: list[Callable[[Sequence[Sample]], None]] = []
        self.before_read: Callable[[], None] = lambda: None
        self.accepts: Callable[[StationWrite], bool] = lambda _: False
        """Whether a select of it would succeed."""
        self.obeys: Callable[[StationWrite], bool] = lambda _: False
        """Carries it out, or refuses. The write's `select` says whether it was selected first."""
        self._told: dict[Key, Value | None] = {}

    def update(self, values: Mapping[Key, Value | None], ts: float | None, noisy: Iterable[Key] = ()) -> None:
        """Each change is an event, but for a small one of a `noisy` point."""
        self.values |= values
        wandering = {key for key in noisy if _is_near(self._told.get(key), values[key])}
        changed = {
            key: value
            for key, value in values.items()
            if key not in wandering and (key not in self._told or self._told[key] != value)
        }
        self._told |= changed
        if changed:
            events = [Sample(key, value, ts) for key, value in changed.items()]
            for listener in tuple(self.listeners):
                listener(events)


def _is_near(told: Value | None, value: Value | None) -> bool:
    if told is None or value is None or isinstance(told, str) or isinstance(value, str):
        return False
    return abs(value - told) <= _DEADBAND * abs(told)
