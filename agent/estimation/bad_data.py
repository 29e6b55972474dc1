"""Which rows are at odds with the rest: the chi-square test and the largest normalised residual."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np
from scipy.special import chdtri

from .equations import Indices, Phasors, Reals
from .least_squares import LeastSquares

FALSE_ALARM_RATE = 0.01
_THRESHOLD_SIGMAS = 3.0
_PROBES = 24
_MOST_EXAMINED = 150
_BLOCK = 32
_ROW_COST = 4.0  # an explanation that blames more rows must fit this much better for each
_AS_GOOD = _ROW_COST + 2.0
_LINEAR_RANGE = 25.0  # below the worst score by this factor, residuals may be the worst one's second-order echo


@dataclass(frozen=True)
class Suspect:
    """Rows that one cause would spoil together."""

    kind: Literal["meter", "level", "source"]
    rows: tuple[int, ...]


@dataclass(frozen=True)
class SuspectScore:
    suspect: Suspect
    errors: Reals
    """By how much each of its rows is wrong."""
    score: float
    """The square of its normalised residual."""


def chi_square_limit(degrees_of_freedom: int) -> float:
    return float(chdtri(max(degrees_of_freedom, 1), FALSE_ALARM_RATE))


def threshold(count: int, *, chi_square_passed: bool) -> float:
    """The score that convicts. A fit that passes overall may still hide one error, but that takes more proof."""
    sigmas = NormalDist().inv_cdf(1 - FALSE_ALARM_RATE / 2 / max(count, 10))
    return (sigmas if chi_square_passed else max(_THRESHOLD_SIGMAS, sigmas - 0.5)) ** 2


def convict(
    fit: LeastSquares, suspects: Sequence[Suspect], least_score: float, is_credible: Callable[[Suspect, Phasors], bool]
) -> Iterator[SuspectScore]:
    """The worst suspect, then the worst without it, and so on while one linearisation serves.

    Where a level explains the residuals as well as a meter does, and `is_credible` with it set free, the meter is
    believed: loads do stray from their nominal values.
    """
    examined = _shortlist(fit, suspects, least_score)
    if not examined:
        return
    rows = np.unique(np.concatenate([suspect.rows for suspect in examined]))
    covariance, multipliers = _covariance(fit, rows), fit.multipliers[rows]
    floor = _variance_floor(fit)[rows]
    pending = {suspect: np.searchsorted(rows, suspect.rows) for suspect in examined}

    def judge(suspect: Suspect, at: Indices) -> SuspectScore:
        errors = np.linalg.solve(covariance[at[:, None], at] + np.diag(floor[at]), multipliers[at])
        return SuspectScore(suspect, errors, float(errors @ multipliers[at]) - _ROW_COST * (len(at) - 1))

    def is_likely(verdict: SuspectScore) -> bool:
        errors = np.zeros(len(fit.sigma))
        errors[list(verdict.suspect.rows)] = verdict.errors
        return is_credible(verdict.suspect, fit.x - fit.respond(errors)[1])

    while pending:
        ranked = sorted((judge(*item) for item in pending.items()), key=lambda verdict: -verdict.score)
        worst = ranked[0].score
        if not worst > least_score:
            return
        least_score = max(least_score, worst / _LINEAR_RANGE)
        as_good = [verdict for verdict in ranked if verdict.score >= 0.98 * worst - _AS_GOOD]
        strays = (verdict for verdict in as_good if verdict.suspect.kind == "level" and is_likely(verdict))
        meters = (verdict for verdict in as_good if verdict.suspect.kind == "meter")
        verdict = next(strays, None) or next(meters, ranked[0])
        yield verdict
        at = pending[verdict.suspect]
        gain = np.linalg.solve(covariance[at[:, None], at] + np.diag(floor[at]), covariance[at]).T
        multipliers = multipliers - gain @ multipliers[at]
        covariance = covariance - gain @ covariance[at]
        pending = {suspect: at for suspect, at in pending.items() if set(suspect.rows).isdisjoint(verdict.suspect.rows)}


def _shortlist(fit: LeastSquares, suspects: Sequence[Suspect], least_score: float) -> list[Suspect]:
    """Exact variances cost one solve a row. The answer to a few sets of random errors gives all of them roughly."""
    if fit.objective <= least_score:
        return []
    noise = np.random.default_rng(0).standard_normal((len(fit.sigma), _PROBES)) * (fit.sigma * fit.in_use)[:, None]
    rough = (fit.multipliers**2 / (np.mean(fit.respond(noise)[0] ** 2, axis=1) + _variance_floor(fit))).tolist()
    scores = {suspect: sum(rough[row] for row in suspect.rows) for suspect in suspects}
    ranked = sorted((suspect for suspect in suspects if scores[suspect] > least_score / 3), key=scores.__getitem__)
    return ranked[-_MOST_EXAMINED:]


def _variance_floor(fit: LeastSquares) -> Reals:
    """Keeps the rounding error of a row that nothing checks from looking like evidence."""
    return np.asarray(1e-8 / np.where(fit.sigma > 0, fit.sigma, 0.01) ** 2, dtype=float)


def _covariance(fit: LeastSquares, rows: Indices) -> Reals:
    """Of these rows' multipliers."""
    blocks = []
    for start in range(0, len(rows), _BLOCK):
        some = rows[start : start + _BLOCK]
        unit_errors = np.zeros((len(fit.sigma), len(some)))
        unit_errors[some, np.arange(len(some))] = 1
        blocks.append(fit.respond(unit_errors)[0][rows])
    return np.hstack(blocks)
