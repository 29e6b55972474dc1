"""Each element as an admittance matrix over its conductors, in per unit of a phase: a third of 1 MVA."""

import math

import numpy as np

from ..branches import BASE_KVA, Branch, cores
from ..flow.sweep import Powers, Reals
from ..network import Line, Regulator, Source, Transformer
from .conductors import pairs_of, phases_at_ends
from .keys import NEUTRAL, PHASES, Matrix

PHASE_KVA = BASE_KVA / 3
_LEAST_IMPEDANCE_PU = 1e-7
_STIFF_SOURCE_PU = 1e-9j
_ANTI_FLOAT = -0.5e-6j  # of a winding's rating, from each end to earth, so that an unearthed system has a voltage
_ROOT_3 = math.sqrt(3)


def base_ohm(kv: float) -> float:
    return kv**2 * 1000 / BASE_KVA


def span_admittance(span: Line | Transformer | Regulator, branch: Branch, kv: float) -> Powers:
    """Over its conductors at `from` and then at `to`, with any tap where the file has it."""
    if isinstance(span, Transformer):
        y = _transformer(span, branch)
    else:
        size = len(span.phases or PHASES)
        series = np.linalg.inv(_series_pu(span, size, kv)) if isinstance(span, Line) else np.eye(size) / branch.z_pu
        y = np.empty((2 * size, 2 * size), dtype=complex)
        y[:size, :size] = y[size:, size:] = series + _charging_pu(span, size, kv) / 2
        y[:size, size:] = y[size:, :size] = -series
    if branch.tap is None:
        return y
    scale = np.where(tapped_ends(span), 1 / branch.tap.ratio(branch.tap.position), 1.0)
    return np.asarray(y * np.outer(scale, scale))


def tapped_ends(span: Line | Transformer | Regulator) -> list[bool]:
    near, far = phases_at_ends(span)
    side = None if isinstance(span, Line) or not span.tap else span.tap.side
    return [side == "from"] * len(near) + [side == "to"] * len(far)


def _whole(rows: Matrix) -> Reals:
    size = len(rows)
    return np.array([[rows[max(a, b)][min(a, b)] for b in range(size)] for a in range(size)])


def _by_sequence(positive: float, zero: float | None, size: int) -> Reals:
    return np.eye(size) * positive + (0.0 if zero is None else (zero - positive) / 3)


def _series_pu(line: Line, size: int, kv: float) -> Powers:
    r = _whole(line.r_matrix_ohm) if line.r_matrix_ohm else _by_sequence(line.r_ohm, line.r0_ohm, size)
    x = _whole(line.x_matrix_ohm) if line.x_matrix_ohm else _by_sequence(line.x_ohm, line.x0_ohm, size)
    return _invertible(np.asarray((r + 1j * x) / base_ohm(kv), dtype=complex), 1j * _LEAST_IMPEDANCE_PU)


def _invertible(z: Powers, least: complex) -> Powers:
    smallest = np.linalg.svd(z, compute_uv=False)[-1] if len(z) > 1 else abs(z[0, 0])
    return z + least * np.eye(len(z)) if smallest < abs(least) else z


def _charging_pu(span: Line | Regulator, size: int, kv: float) -> Powers:
    if isinstance(span, Regulator):
        return np.zeros((size, size), dtype=complex)
    b_us = _whole(span.b_matrix_us) if span.b_matrix_us else np.eye(size) * span.b_us
    return np.asarray((np.eye(size) * span.g_us + 1j * b_us) * (1e-6 * base_ohm(kv)), dtype=complex)


def _transformer(unit: Transformer, branch: Branch) -> Powers:
    """Each core is a short-circuit impedance between its windings, with the magnetising branch on its second."""
    near, far = phases_at_ends(unit)
    primary = _windings(near, unit.connection) / branch.rated_ratios[0]
    secondary = _windings(far, unit.to_connection) / branch.rated_ratios[1]
    if unit.centre_tap:
        secondary[1] *= -1
        between = complex(
            unit.centre_tap.ur_percent, math.sqrt(unit.centre_tap.uk_percent**2 - unit.centre_tap.ur_percent**2)
        )
        mutual = branch.z_pu * (1 - between / 2 / _percent(unit))
        drops = np.array([[1, -1, 0], [1, 0, -1]])
        core = drops.T @ np.linalg.inv(np.array([[branch.z_pu, mutual], [mutual, branch.z_pu]])) @ drops
        core[1, 1] += branch.y_pu
    else:
        core = np.kron(np.array([[1, -1], [-1, 1]]) / branch.z_pu + np.diag([0, branch.y_pu]), np.eye(len(primary)))
        secondary = _shifted(unit, branch, secondary) if len(primary) == 3 else secondary
    across = np.zeros((len(primary) + len(secondary), len(near) + len(far)))
    across[: len(primary), : len(near)], across[len(primary) :, len(near) :] = primary, secondary
    floating = [
        connection == "delta" or NEUTRAL in phases
        for phases, connection in ((near, unit.connection), (far, unit.to_connection))
        for _ in phases
    ]
    leak = np.diag((across**2).sum(axis=0) * floating) * _ANTI_FLOAT * unit.s_kva / cores(unit) / PHASE_KVA
    return np.asarray(across.T @ core @ across + leak)


def _percent(unit: Transformer) -> complex:
    return complex(unit.ur_percent, math.sqrt(unit.uk_percent**2 - unit.ur_percent**2))


def _windings(phases: str, connection: str | None) -> Reals:
    """Each winding's voltage from the conductors', as a share of its nominal one."""
    rows = [[(phase == a) - (phase == b) for phase in phases] for a, b in pairs_of(phases, connection)]
    return np.asarray(np.array(rows, dtype=float) / (_ROOT_3 if connection == "delta" else 1))


def _shifted(unit: Transformer, branch: Branch, secondary: Reals) -> Reals:
    """The secondary windings, put on the cores so that `to` lags by `shift_deg`. By default the low side lags."""
    as_wound = 30 * ((unit.to_connection == "delta") - (unit.connection == "delta"))
    wanted = unit.shift_deg or abs(as_wound) * (1 if branch.steps_down else -1)
    sixths = round((wanted - as_wound) / 60) % 6
    # The next core's winding, turned round, lags a sixth of a turn more.
    return np.asarray(np.roll(secondary, -sixths, axis=0) * (-1) ** sixths)


def source_admittance(source: Source, kv: float) -> Powers:
    size, given = len(source.phases or PHASES), source.impedance
    z = np.zeros((size, size), dtype=complex)
    if given:
        z += _by_sequence(given.r_ohm, given.r0_ohm, size) + 1j * _by_sequence(given.x_ohm, given.x0_ohm, size)
    return np.linalg.inv(_invertible(np.asarray(z / base_ohm(kv), dtype=complex), _STIFF_SOURCE_PU)).astype(complex)


def source_volts(source: Source) -> Powers:
    degrees = [(source.angle_deg or 0.0) - 120 * place for place in range(len(source.phases or PHASES))]
    return np.asarray(source.v_pu * np.exp(1j * np.radians(degrees)))
