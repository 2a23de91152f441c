"""The fit where a function of the parameters has a given value, by the free fit's own kernel.

The kernel adds to the log-likelihood a quadratic that it is given as data. Here that is the
constraint's part of an augmented Lagrangian, expanded about the last fit. A few
rounds converge if the function is nearly linear. Where it is not, lagrangian.py is compiled.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hola._base.status import Status
from hola._base.types import Batch
from hola._core.batch import iterate, only
from hola._core.interest import Interest
from hola._core.matrices import invert, quadratic, without
from hola._core.problem import Problem
from hola._search.lagrangian import ALONG, Constrained
from hola._search.maximise import Tilt
from hola._search.newton import Optimum

_STIFFNESS = 1e4  # of the squared gap in standard errors. More would cost the information digits
_MOST_ROUNDS = 10
_EXACTLY, _ROUGHLY = (1e-10, 1e-12), (1e-3, 1e-2)  # the gap, and the last round's squared move
_MOST_BEND = 0.7  # of the constraint, beside the likelihood's: with more it may have two maxima
_SAME_PEAK = 1e-7


class Climber(Protocol):
    @property
    def problem(self) -> Problem: ...
    @property
    def everywhere(self) -> bool: ...
    @property
    def roughly(self) -> float: ...
    def tilted(self, guess: Batch, tilt: Tilt, everywhere: bool) -> Optimum: ...


class _Gap(NamedTuple):
    """The function less its wanted value, in standard errors, with its two derivatives."""

    value: Batch
    normal: Batch
    bend: Batch


class _Round(NamedTuple):
    going: Batch
    met: Batch
    rounds: Batch
    fit: Optimum  # with the derivatives of the likelihood alone
    gap: _Gap
    multiplier: Batch


def _gap_at(theta: Batch, solver: Climber, interest: Interest, value: Batch, scale: Batch) -> _Gap:
    level, normal, bend = interest.expansion(solver.problem, theta)
    return _Gap((level - value) / scale, normal / scale[:, None], bend / scale[:, None, None])


def _tilt(theta: Batch, gap: _Gap, multiplier: Batch, curved: bool) -> Tilt:
    slope = -(multiplier + _STIFFNESS * gap.value)[:, None] * gap.normal
    stiff = _STIFFNESS * gap.normal[:, :, None] * gap.normal[:, None]
    return Tilt(theta, slope, stiff + curved * multiplier[:, None, None] * gap.bend)


def _next_round(old: _Round, solver: Climber, *goal: Interest | Batch) -> _Round:
    tilt = _tilt(old.fit.theta, old.gap, old.multiplier, curved=True)
    fit = solver.tilted(old.fit.theta, tilt, everywhere=False)
    move, gap = fit.theta - old.fit.theta, _gap_at(fit.theta, solver, *goal)  # type: ignore[arg-type]
    multiplier = old.multiplier + _STIFFNESS * (old.gap.value + (old.gap.normal * move).sum(axis=1))
    regular = (fit.status <= int(Status.BOUNDARY)) & np.isfinite(gap.bend).all(axis=(1, 2))
    near, short = _ROUGHLY if solver.roughly else _EXACTLY
    met = regular & (np.abs(gap.value) < near) & (quadratic(fit.information, move) < short)
    going = regular & ~met & (old.rounds + 1 < _MOST_ROUNDS)
    return _Round(going, met, old.rounds + 1, fit, gap, multiplier)


def by_tilting(
    solver: Climber,
    interest: Interest,
    guess: Batch,
    value: Batch,
    scale: Batch,
    step: Batch | None,
) -> tuple[Constrained, Batch]:
    """With the arguments of `Solver.subject_to`; and for which members it is certain."""
    layout, count, goal = solver.problem.layout, len(guess), (interest, value, scale)
    zero: Batch = np.zeros(count)
    no: Batch = zero != 0
    gap = _gap_at(guess, solver, *goal)
    # Near a closed bound the function's range may end, and only lagrangian.py can tell that.
    walled = layout.closed | layout.in_region & ~layout.locations
    going = np.isfinite(gap.bend).all(axis=(1, 2)) & ~(gap.normal * walled).any(axis=1)
    if step is not None:
        going &= ~_has_a_pole(solver.problem, interest, guess, step * np.sign(gap.value)[:, None])
    begin = _Round(
        going, no, zero, Optimum.blank(count, layout.size)._replace(theta=guess), gap, zero
    )
    end = iterate(_next_round, begin, solver, *goal)

    fit, gap, multiplier = end.fit, end.gap, end.multiplier
    certain = end.met & ~(gap.normal * walled).any(axis=1)
    if solver.everywhere:
        certain = only(certain, _is_the_highest, no, end, solver)
    information = fit.information + multiplier[:, None, None] * gap.bend
    fit = fit._replace(value=fit.value - multiplier * gap.value, information=information)
    normal, reached = gap.normal * scale[:, None], value + gap.value * scale
    return Constrained(fit, normal, multiplier / scale, reached), certain


def _has_a_pole(problem: Problem, interest: Interest, theta: Batch, away: Batch) -> Batch:
    """Whether the function turns back on the way `away` from its wanted value."""
    members = np.arange(len(theta)).repeat(len(ALONG))
    points = (theta[:, None] + away[:, None] * ALONG[:, None]).reshape(len(members), -1)
    levels = interest.take(members).at(problem.take(members), points)[0].reshape(len(theta), -1)
    rises = np.sign(levels[:, 1:2] - levels[:, :1]) * (levels - levels[:, :1])
    return np.asarray((rises < 0).any(axis=1))


def _is_the_highest(end: _Round, solver: Climber) -> Batch:
    """The constraint is nearly flat, and on its tangent plane no start leads higher."""
    fit, gap = end.fit, end.gap
    tilt = _tilt(fit.theta, gap, end.multiplier, curved=False)
    covariance = invert(without(fit.on_bound, fit.information + tilt.bend))
    change = covariance @ gap.bend * end.multiplier[:, None, None]
    flat = (change * change.mT).sum(axis=(1, 2)) < _MOST_BEND**2
    best = solver.tilted(fit.theta, tilt, everywhere=True)
    return flat & (best.value + tilt.at(best.theta)[0] < fit.value + _SAME_PEAK)
