"""Copy on write, since copying a large network's records at one instant would hold up a trip."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from operator import attrgetter

from .clocks import DeviceClock
from .records import SwitchRecord

_CLOCK_FIELDS = [field.name for field in fields(DeviceClock)]
_RECORD_FIELDS = [field.name for field in fields(SwitchRecord) if field.name != "clock"]
_values_of = attrgetter(*_RECORD_FIELDS, *(f"clock.{name}" for name in _CLOCK_FIELDS))


class SwitchRecordsCopy:
    """The switches' records as they were when it was made. It can be read once."""

    def __init__(self, switches: Mapping[str, SwitchRecord]) -> None:
        self._names = list(switches)
        self._uncopied = dict(switches)
        self._copied: dict[str, tuple[object, ...]] = {}

    def keep(self, name: str) -> None:
        """Call it before that record changes."""
        if record := self._uncopied.pop(name, None):
            self._copied[name] = _values_of(record)

    def keep_all(self) -> None:
        for name in list(self._uncopied):
            self.keep(name)

    def __iter__(self) -> Iterator[tuple[str, dict[str, object]]]:
        for name in self._names:
            self.keep(name)
            values = self._copied.pop(name)
            clock = dict(zip(_CLOCK_FIELDS, values[len(_RECORD_FIELDS) :], strict=True))
            yield name, dict(zip(_RECORD_FIELDS, values, strict=False), clock=clock)
