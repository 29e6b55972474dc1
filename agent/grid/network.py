"""The network file, format 1. Powers are three-phase and voltages line to line."""

from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, SerializerFunctionWrapHandler, StrictBool, model_serializer, model_validator

from .keys import (
    Element,
    Id,
    Kilovolts,
    NonNegative,
    Number,
    PerUnit,
    Position,
    Positive,
    PositiveSeconds,
    Seconds,
    Share,
)
from .phases.keys import (
    PHASE_KEYS,
    CapacitorControl,
    CentreTap,
    Connection,
    Impedance,
    Matrix,
    Phases,
    SourceImpedance,
    TapControl,
    VoltageResponse,
    positive_sequence,
)

FORMAT = 1

SwitchKind = Literal["breaker", "recloser", "load_break", "sectionalizer", "fuse"]
DEFAULT_MAKE_BREAK_A: dict[SwitchKind, float] = {
    "breaker": 20_000.0,
    "recloser": 10_000.0,
    "load_break": 600.0,
    "sectionalizer": 0.0,
    "fuse": 0.0,
}
_FALSE_FOR_A_FUSE = ("remote", "fault_flag")
_FROM_MATRICES = {"r_ohm": "r_matrix_ohm", "x_ohm": "x_matrix_ohm"}


class Bus(Element):
    id: Id
    name: str | None = None
    kv: Kilovolts | None = None
    """Nominal voltage. Default: the network's base_kv."""
    x: Number | None = None
    y: Number | None = None
    v_min_pu: PerUnit | None = None
    """Overrides the network's limit at this bus."""
    v_max_pu: PerUnit | None = None
    """Overrides the network's limit at this bus."""
    earthing: Impedance | None = None
    """From its neutral conductor to earth."""


class Source(Element):
    bus: Id
    v_pu: Annotated[float, Field(strict=True, ge=0.5, le=1.5)] = 1.0
    s_max_kva: Positive | None = None
    reverse_max_kw: NonNegative | None = None
    """The most that may flow back into the source."""
    short_circuit_mva: Positive | None = None
    """Its three-phase fault level, for the checks of protection and the simulator's fault currents."""
    emergency_kva: Positive | None = None
    """A higher rating that holds for `emergency_s`."""
    emergency_s: PositiveSeconds | None = None
    """Default: the policy's."""
    phases: Phases | None = None
    angle_deg: Number | None = None
    """Of its first phase."""
    impedance: SourceImpedance | None = None
    """Between `v_pu` and its bus."""


class Span(Element):
    id: Id
    name: str | None = None
    from_bus: Id = Field(alias="from")
    to_bus: Id = Field(alias="to")
    phases: Phases | None = None
    """Its conductors at `from`, in order. Default: abc."""
    to_phases: Phases | None = None
    """Where they land at `to`. Default: the same."""


def _either_impedance(schema: dict[str, Any]) -> None:
    schema["required"] = [key for key in schema["required"] if key not in _FROM_MATRICES]
    schema["anyOf"] = [{"required": list(keys)} for keys in (_FROM_MATRICES, _FROM_MATRICES.values())]


class Line(Span):
    model_config = ConfigDict(json_schema_extra=_either_impedance)

    r_ohm: NonNegative
    x_ohm: Number
    i_max_a: Positive | None = None
    b_us: Number = 0.0
    """Charging susceptance of the whole line, in microsiemens."""
    g_us: NonNegative = 0.0
    """Leakage conductance of the whole line, in microsiemens."""
    emergency_a: Positive | None = None
    """A higher rating that holds for `emergency_s`."""
    emergency_s: PositiveSeconds | None = None
    """Default: the policy's."""
    r0_ohm: NonNegative | None = None
    """Zero-sequence resistance. Default: r_ohm."""
    x0_ohm: Number | None = None
    """Zero-sequence reactance. Default: x_ohm."""
    r_matrix_ohm: Matrix | None = None
    """In place of r_ohm: a row for each conductor, whole or up to the diagonal."""
    x_matrix_ohm: Matrix | None = None
    """In place of x_ohm."""
    b_matrix_us: Matrix | None = None
    """In place of b_us."""
    is_switch: StrictBool | None = None
    """It is only the body of the switch at its end, so a fault in it takes out both sides."""

    @model_validator(mode="before")
    @classmethod
    def _with_what_its_matrices_give(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        given = {key: data[matrix] for key, matrix in _FROM_MATRICES.items() if data.get(matrix) is not None}
        if both := [key for key in given if key in data]:
            raise ValueError(f"give either {both[0]} or {_FROM_MATRICES[both[0]]}")
        return data | {key: positive_sequence(matrix) for key, matrix in given.items()} if given else data

    @model_serializer(mode="wrap")
    def _without_what_its_matrices_give(self, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
        data: dict[str, Any] = write(self)
        return {
            key: v for key, v in data.items() if key not in _FROM_MATRICES or not getattr(self, _FROM_MATRICES[key])
        }


class Tap(Element):
    """Each position above `neutral` adds `step_percent` to the rated voltage of the winding on `side`."""

    step_percent: Annotated[float, Field(strict=True, ge=-20, le=20)]
    min: Position
    max: Position
    position: Position = 0
    neutral: Position = 0
    side: Literal["from", "to"] = "to"
    controllable: StrictBool = True
    """Whether the agent may move it on load."""

    def ratio(self, position: float) -> float:
        return 1 + (position - self.neutral) * self.step_percent / 100


class Transformer(Span):
    s_kva: Positive
    """Rated power, the base of the percentages."""
    uk_percent: Positive
    """Short-circuit voltage."""
    ur_percent: NonNegative = 0.0
    """Resistive part of the short-circuit voltage."""
    from_kv: Kilovolts | None = None
    """Rated voltage of the winding. Default: its bus's."""
    to_kv: Kilovolts | None = None
    """Rated voltage of the winding. Default: its bus's."""
    no_load_kw: NonNegative = 0.0
    i0_percent: NonNegative = 0.0
    """No-load current."""
    shift_deg: Number = 0.0
    """Phase shift of the vector group. Feeders that differ in it are never paralleled."""
    s_max_kva: Positive | None = None
    """Loading limit at rated voltage. Default: s_kva."""
    tap: Tap | None = None
    emergency_kva: Positive | None = None
    """A higher rating that holds for `emergency_s`."""
    emergency_s: PositiveSeconds | None = None
    """Default: the policy's."""
    service: StrictBool | None = None
    """It serves customers, and neither it nor its low-voltage side is held to any limit."""
    connection: Connection | None = None
    """Of the winding at `from`. Default: wye."""
    to_connection: Connection | None = None
    """Of the winding at `to`. Default: wye."""
    centre_tap: CentreTap | None = None
    """It splits the winding at `to` into two legs. The transformer's own percentages are then to one leg."""
    control: TapControl | None = None
    """It moves the tap by itself, and the agent never does."""


class Regulator(Span):
    """A step voltage regulator, or a substation's tap changer with no transformer modelled."""

    tap: Tap
    r_ohm: Number = 0.0
    """Negative only where the tap cannot move, as in a leg of a three-winding transformer."""
    x_ohm: Number = 0.0
    """Negative only where the tap cannot move."""
    i_max_a: Positive | None = None
    emergency_a: Positive | None = None
    """A higher rating that holds for `emergency_s`."""
    emergency_s: PositiveSeconds | None = None
    """Default: the policy's."""
    control: TapControl | None = None
    """It moves the tap by itself, and the agent never does."""


class Switch(Element):
    """A breaker, recloser, load-break switch, sectionalizer or fuse."""

    id: Id
    name: str | None = None
    bus: Id
    line: Id | None = None
    """The line, transformer or regulator at whose end it sits."""
    to_bus: Id | None = None
    kind: SwitchKind
    closed: StrictBool
    """Normal position."""
    make_break_a: NonNegative | None = None
    """Default: by kind."""
    remote: StrictBool = True
    """False by default for a fuse."""
    locked: StrictBool = False
    reliability: Positive = 1
    """Smaller is more reliable."""
    cost: Positive = 1
    """Relative cost of moving it."""
    fault_flag: StrictBool = True
    """Whether it has a fault-current indicator. False by default for a fuse."""
    pickup_a: Positive | None = None
    """The current that sets its flag."""
    operate_s: Seconds | None = None
    """The longest time from receiving a command to the new position."""
    latency_s: Seconds | None = None
    """The longest delay of its link, one way."""
    report_s: Seconds | None = None
    """The longest time between reports that nobody asked for."""
    flag_delay_s: Seconds | None = None
    """Its flag may show only this long after the line has gone dead."""
    trip_a: Positive | None = None
    """The steady current at which its protection trips."""
    loop_scheme_s: Seconds | None = None
    """It belongs to a loop scheme. After this long without voltage it opens by itself, or closes if it is a tie."""
    fault_rating_ka: Positive | None = None
    """The highest three-phase fault current that it is built for."""
    phases: Phases | None = None
    """Its poles, if it leads to a bus. Default: abc. On a line it has the line's."""
    single_pole: StrictBool | None = None
    """Its protection opens only the faulted poles. A command still moves them all."""

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_its_kind(cls, data: object) -> object:
        is_fuse = isinstance(data, dict) and data.get("kind") == "fuse"
        return dict.fromkeys(_FALSE_FOR_A_FUSE, False) | data if is_fuse and isinstance(data, dict) else data

    @model_serializer(mode="wrap")
    def _with_what_its_kind_would_lose(self, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """True is the default of other kinds, so a writer that leaves out defaults would make it false for a fuse."""
        data: dict[str, Any] = write(self)
        return data | {key: True for key in _FALSE_FOR_A_FUSE if self.kind == "fuse" and getattr(self, key)}

    @property
    def rating_a(self) -> float:
        return DEFAULT_MAKE_BREAK_A[self.kind] if self.make_break_a is None else self.make_break_a

    @property
    def has_relay(self) -> bool:
        """It trips on a fault, and can be closed again."""
        return self.kind in ("breaker", "recloser")

    @property
    def clears_faults(self) -> bool:
        return self.has_relay or self.kind == "fuse"


class ColdLoad(Element):
    """After `t` seconds out, demand returns times 1 + (peak - 1)(1 - exp(-t / rise_s)); the excess then decays."""

    peak: Annotated[float, Field(strict=True, ge=1, le=20)]
    rise_s: Positive
    decay_s: Positive


class Trapezoid(Element):
    """A fuzzy load. It is surely between the first and last corners, and most possibly between the middle two."""

    p1_kw: Number
    p2_kw: Number
    p3_kw: Number
    p4_kw: Number
    q1_kvar: Number
    q2_kvar: Number
    q3_kvar: Number
    q4_kvar: Number

    @property
    def corners_kva(self) -> tuple[complex, ...]:
        p_kw, q_kvar = (
            (self.p1_kw, self.p2_kw, self.p3_kw, self.p4_kw),
            (self.q1_kvar, self.q2_kvar, self.q3_kvar, self.q4_kvar),
        )
        return tuple(map(complex, p_kw, q_kvar))


class Load(Element):
    id: Id
    name: str | None = None
    bus: Id
    p_kw: Number
    q_kvar: Number
    priority: NonNegative = 1
    sheddable: Share = 0
    """The share that can be shed by remote control."""
    breaker: StrictBool = False
    """Whether a remote load breaker can reject it whole."""
    customers: Annotated[int, Field(ge=0)] | None = None
    transformer_kva: Positive | None = None
    """Size of its service transformer."""
    profile: Id | None = None
    p_z_share: Share = 0
    """The share of p_kw that goes with the voltage squared."""
    p_i_share: Share = 0
    """The share of p_kw that goes with the voltage."""
    q_z_share: Share = 0
    """The share of q_kvar that goes with the voltage squared."""
    q_i_share: Share = 0
    """The share of q_kvar that goes with the voltage."""
    cold_load: ColdLoad | None = None
    """Overrides the network's."""
    trapezoid: Trapezoid | None = None
    """Only the fuzzy method uses it."""
    phases: Phases | None = None
    """Its power is shared equally among them. Default: all that its bus has."""
    connection: Connection | None = None
    """Default: wye."""
    response: VoltageResponse | None = None


class Generator(Element):
    id: Id
    name: str | None = None
    bus: Id
    p_kw: Number
    q_kvar: Number
    reconnect_s: NonNegative = 300
    """How long after its bus is live again it returns."""
    profile: Id | None = None
    """Scales the output of a generator that is not dispatchable."""
    dispatchable: StrictBool = False
    p_min_kw: Number = 0
    p_max_kw: Number | None = None
    """Default: s_max_kva, else p_kw."""
    q_min_kvar: Number | None = None
    """Default: q_kvar."""
    q_max_kvar: Number | None = None
    """Default: q_kvar."""
    s_max_kva: Positive | None = None
    storage: StrictBool | None = None
    """It may be charging, and is then no load: nobody is out when it is off."""
    may_stay_off: StrictBool | None = None
    """Once tripped it may return after reconnect_s, or not at all. A plan holds either way, and never waits for it."""
    phases: Phases | None = None
    """Its power is shared equally among them. Default: all that its bus has."""
    connection: Connection | None = None
    """Default: wye."""

    @property
    def most_kva(self) -> float:
        """The most that it can be set to give or take."""
        widest = complex(max(map(abs, self.p_range_kw)), max(map(abs, self.q_range_kvar)))
        return abs(widest if self.dispatchable else complex(self.p_kw, self.q_kvar))

    @property
    def p_range_kw(self) -> tuple[float, float]:
        return self.p_min_kw, (self.s_max_kva or self.p_kw) if self.p_max_kw is None else self.p_max_kw

    @property
    def q_range_kvar(self) -> tuple[float, float]:
        return (
            self.q_kvar if self.q_min_kvar is None else self.q_min_kvar,
            self.q_kvar if self.q_max_kvar is None else self.q_max_kvar,
        )


class Capacitor(Element):
    id: Id
    name: str | None = None
    bus: Id
    step_kvar: Number
    """Reactive power given by each step at nominal voltage. Negative for a reactor."""
    step_kw: NonNegative = 0
    """Loss of each step at nominal voltage."""
    steps: Annotated[int, Field(ge=1, le=200)] = 1
    position: Annotated[int, Field(ge=0)] = 0
    """How many steps are normally in."""
    controllable: StrictBool = True
    phases: Phases | None = None
    """Its power is shared equally among them. Default: all that its bus has."""
    connection: Connection | None = None
    """Default: wye."""
    control: CapacitorControl | None = None
    """It switches the steps by itself, and the agent never does."""


class Profile(Element):
    id: Id
    hourly: Annotated[tuple[NonNegative, ...], Field(min_length=24, max_length=24)]
    """Factors on the stated power, from midnight."""


class OutOfService(Element):
    """Kept for the record. It takes no part in any calculation."""

    sources: tuple[Source, ...] = ()
    loads: tuple[Load, ...] = ()
    generators: tuple[Generator, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()


class Network(Element):
    """A feedermend network."""

    format: Literal[1]
    name: Id
    origin: str | None = None
    base_kv: Kilovolts
    v_min_pu: PerUnit
    v_max_pu: PerUnit
    buses: tuple[Bus, ...]
    sources: tuple[Source, ...]
    lines: tuple[Line, ...]
    switches: tuple[Switch, ...]
    loads: tuple[Load, ...]
    generators: tuple[Generator, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    capacitors: tuple[Capacitor, ...] = ()
    profiles: tuple[Profile, ...] = ()
    cold_load: ColdLoad | None = None
    out_of_service: OutOfService = OutOfService.model_construct()

    @property
    def spans(self) -> tuple[Line | Transformer | Regulator, ...]:
        return (*self.lines, *self.transformers, *self.regulators)

    @property
    def geared(self) -> tuple[Transformer | Regulator, ...]:
        return (*self.transformers, *self.regulators)

    @property
    def unbalanced(self) -> bool:
        """Whether any element says anything of phases, so that it is solved phase by phase."""
        tables = self.buses, self.sources, self.spans, self.switches, self.loads, self.generators, self.capacitors
        stated = ((element, PHASE_KEYS & element.model_fields_set) for table in tables for element in table)
        return any(getattr(element, key) is not None for element, keys in stated for key in keys)
