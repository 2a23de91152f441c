"""The quick pass's search: Newton's method from each start, with a flag on whether it is certain.

It goes from the same starts as the careful search (maximise.py), and stops at the same tolerance.
But it carries little from turn to turn, and explains no failure. Whatever is not a plain, regular
maximum is uncertain, and is left to the careful search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.linalg import diagonal, eliminated, restricted
from hola._base.status import Status, flag
from hola._base.types import Array, Arrays, Matrix, Scalar, Vector
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._internals.hoisting import hoisted
from hola._search import survey
from hola._search.maximise import Penalties, Penalty, candidates, criterion
from hola._search.newton import (
    CONVERGED,
    UNSETTLED,
    Objective,
    Optimum,
    Peak,
    Point,
    against_bound,
    derivatives,
    on_course,
    within_bounds,
)

_MOST_TURNS = 60
_SHRINK = 0.25  # a step that loses is cut to this share
_ROUNDING = 1e-9, 1e-13  # a loss that is none: absolute, and relative to the value
_REGULAR = 1e-10  # the least pivot of the information, as a share of its diagonal
_RIDGE = 1e-12  # added to that share, so that rounding cannot make a pivot negative
# Near a finite maximum each decrement is far below the last. On the way to infinity it is not.
_NEAR, _SLOW = 1e-10, 0.1
_SAME_PEAK = 1e-8  # the squared distance between two climbs' ends, in standard errors
_PEAKS = 3  # that a survey may show


class Found(NamedTuple):
    theta: Vector
    value: Scalar
    gradient: Vector
    information: Matrix
    peaks: Scalar  # 1, or 2 for several; NaN if the search is uncertain
    concave: Scalar

    def on_bound(self, layout: Layout, fixed: Vector) -> Vector:
        return ~fixed & against_bound(layout, self.theta, self.gradient, self.information)


class _Climb(NamedTuple):
    point: Point  # the highest so far
    step: Vector  # to try from there
    decrement: Scalar  # Newton's, until the climb ends with one of the three codes below
    turns: Scalar
    concave: Scalar  # whether every point so far has looked like a concave function's


_ARRIVED, _KNOWN, _GIVEN_UP = 0.0, -1.0, -2.0


def climb(
    objective: Objective, layout: Layout, fixed: Vector, start: Vector, best: Point, concave: Scalar
) -> _Climb:
    """It ends at a regular maximum, or once its step lands on the `best` so far.

    A `concave` function has one peak. If that is known, the start gets one look and no climb.
    """

    def turn(old: _Climb) -> _Climb:
        theta = _inside(layout, old.point.theta + old.step)
        point = Point(theta, *objective(theta))
        free = ~(fixed | against_bound(layout, theta, point.gradient, point.information))
        curvature, face = jnp.abs(diagonal(point.information)), free
        if layout.bounded.any():  # a start is a guess at the variances: fit the rest to it first
            unsettled = layout.locations & free & (point.gradient**2 > UNSETTLED * curvature)
            free &= ~((old.turns == 0) & jnp.any(unsettled)) | layout.locations
        gradient = jnp.where(free, point.gradient, 0.0)
        information = restricted(point.information, free)
        firmed = information * (1 + _RIDGE * np.eye(len(theta))) if may_be_concave else information
        solved, pivots = eliminated(firmed, gradient[:, None], uphill=True)
        step, decrement = within_bounds(layout, theta, solved[:, 0]), jnp.sum(gradient * solved.T)

        regular = jnp.all((free == face) & (~free | (pivots > _REGULAR * curvature)))
        miss = theta + step - best.theta
        known = on_course(jnp.sum(miss[:, None] * information * miss), decrement)
        known &= jnp.all(free | (miss == 0))
        slow = (old.decrement < _NEAR) & (decrement > _SLOW * old.decrement)
        code = jnp.where(slow | ~(decrement >= CONVERGED), _GIVEN_UP, decrement)
        code = jnp.where(regular & (decrement < CONVERGED), _ARRIVED, code)
        code = jnp.where(regular & known & (point.value < best.value), _KNOWN, code)

        impossible, still = ~(point.value > -np.inf), old.concave
        if may_be_concave:  # it curves down, and its tangent plane passes above the peak
            below = point.value + jnp.sum(gradient * (best.theta - theta)) < _less_rounding(
                best.value
            )
            still &= impossible | jnp.all(pivots > 0) & ~below
            code = jnp.where(concave & (best.value > -np.inf), _KNOWN, code)
        shorter = jnp.where(impossible & (old.turns == 0), _KNOWN, old.decrement)
        taken = _Climb(point, step, code, old.turns + 1, still)
        refused = _Climb(old.point, old.step * _SHRINK, shorter, old.turns + 1, still)
        return choose(point.value > _less_rounding(old.point.value), taken, refused)

    may_be_concave = not layout.bounded.any()  # no likelihood is in a variance or a shape
    going = lambda now: (now.decrement > 0) & (now.turns < _MOST_TURNS)
    begin = _Climb(_nowhere(start), np.zeros(len(start)), np.array(np.inf), np.zeros(()), concave)
    return lax.while_loop(going, turn, begin)


def _less_rounding(value: Scalar) -> Scalar:
    return value - _ROUNDING[0] - _ROUNDING[1] * jnp.abs(value)


def _nowhere(theta: Vector) -> Point:
    return Point(theta, np.array(-np.inf), np.zeros(len(theta)), np.zeros((len(theta),) * 2))


def _inside(layout: Layout, theta: Vector) -> Vector:
    if np.isfinite(layout.lower).any():
        theta = lax.max(theta, layout.lower)
    return lax.min(theta, layout.upper) if np.isfinite(layout.upper).any() else theta


class _Walk(NamedTuple):
    row: Scalar
    tries: Scalar
    theta: Vector
    last: survey.Rung
    kept: Array  # the latest starts
    found: Scalar  # of all the starts; infinite if the profile could not be read


def _surveyed(
    objective: Objective, starts: Array, fixed: Vector, k: int, wanted: Scalar
) -> tuple[Array, Scalar]:
    """The starts that `survey.survey` keeps, and whether they are few and all that it would."""
    along, grid = np.arange(starts.shape[1]) == k, starts[:, k]
    others = ~fixed & ~along
    length = jnp.where(fixed[k], 1.0, jnp.sum(jnp.where(jnp.isnan(grid), 0.0, 1.0)))

    def step(walk: _Walk) -> _Walk:
        value, gradient, information = objective(walk.theta)
        right = jnp.where(others[:, None], jnp.stack([gradient, information[k]], axis=1), 0.0)
        solved, pivots = eliminated(restricted(information, others), right)
        here, decrement = survey.rung(walk.theta, value, gradient, information, k, right, solved)
        sound = (decrement < survey.SETTLED) & jnp.all(pivots > 0)

        share, peak = survey.peak_between(walk.last, here, k)
        start = walk.last.theta + share * (here.theta - walk.last.theta)
        start, peak = choose(walk.row == 0, (here.theta, here.slope <= 0), (start, peak))
        beyond = (walk.row == length - 1) & (here.slope > 0)
        keeps = sound & (peak | beyond)
        newest = jnp.where(peak, start, here.theta)
        kept = jnp.where(keeps, jnp.concatenate([newest[None], walk.kept[:-1]]), walk.kept)
        lost = sound & peak & beyond | (walk.tries >= survey.TRIES) | jnp.isnan(here.slope)

        onward = jnp.where(along & sound, _row(grid, walk.row + 1), here.theta)
        return _Walk(
            row=walk.row + sound,
            tries=jnp.where(sound, 0.0, walk.tries + 1),
            theta=onward,
            last=choose(sound, here, walk.last),
            kept=kept,
            found=jnp.where(lost, np.inf, walk.found + keeps),
        )

    zero, none = np.array(0.0), np.full((_PEAKS, starts.shape[1]), np.nan)
    begin = _Walk(zero, zero, starts[0], survey.Rung(starts[0], zero, zero, zero > 0), none, zero)
    going = lambda walk: wanted & (walk.row < length) & (walk.found <= _PEAKS)
    end = lax.while_loop(going, step, begin)
    return end.kept, end.found <= _PEAKS


def _row(table: Array, row: Scalar) -> Array:
    chosen = np.arange(float(len(table))).reshape((-1,) + (1,) * (table.ndim - 1)) == row
    return jnp.sum(jnp.where(chosen, table, 0.0), axis=0)


class Search:
    """The highest maximum of one data set's criterion, with any coordinates held."""

    def __init__(
        self,
        likelihood: Likelihood,
        data: Arrays,
        penalty: Penalty | None,
        penalties: Penalties,
        draws: int,
    ) -> None:
        self.likelihood, self.data, self.penalty = likelihood, data, penalty
        objective = derivatives(criterion(likelihood, data, penalty, penalties, draws))
        self.objective = jax.jit(hoisted(objective, np.zeros(likelihood.layout.size)))
        self.starts = likelihood.starts(data)

    def __call__(
        self, guess: Vector, fixed: Vector, everywhere: Scalar, objective: Objective | None = None
    ) -> Found:
        """From `guess`, unless that is NaN; and to search `everywhere`, from the model's starts."""
        layout, scanned = self.likelihood.layout, self.likelihood.scanned
        objective = objective or self.objective
        guess, starts = candidates(layout, self.starts, guess, fixed, everywhere, self.penalty)
        surveyed: Scalar = np.array(True)
        if scanned is not None:  # a survey does better than a guess at a constrained fit
            starts, surveyed = _surveyed(objective, starts, fixed, scanned, everywhere)
            guess = jnp.where(everywhere & jnp.any(fixed) & ~jnp.all(fixed), np.nan, guess)
        starts = jnp.concatenate([guess[None], starts])
        rows = np.arange(float(len(starts)))
        repeated = jnp.all(starts[:, None] == starts, axis=2) & (rows[:, None] > rows)
        usable = ~jnp.any(jnp.isnan(starts), axis=1) & ~jnp.any(repeated, axis=1)
        after = lambda row: jnp.min(jnp.where(usable & (rows > row), rows, np.inf))

        def from_the_next(state: tuple[Scalar, Found]) -> tuple[Scalar, Found]:
            row, old = state
            best = Point(*old[:4])
            end = climb(objective, layout, fixed, _row(starts, row), best, old.concave)
            gap, arrived = end.point.theta - best.theta, end.decrement == _ARRIVED
            apart = jnp.sum(gap * gap * jnp.abs(diagonal(best.information))) > _SAME_PEAK
            peaks = jnp.minimum(old.peaks + (arrived & ((old.peaks == 0) | apart)), 2.0)
            higher = arrived & (end.point.value > best.value + _ROUNDING[0])
            peaks = jnp.where(arrived | (end.decrement == _KNOWN), peaks, np.nan)
            # If a start belies the concavity, those that had only a look get their climbs.
            row = jnp.where(old.concave & ~end.concave & (old.peaks > 0), first, row)
            return after(row), Found(*choose(higher, end.point, best), peaks, end.concave)

        def going(state: tuple[Scalar, Found]) -> Scalar:
            return (state[0] < np.inf) & (state[1].peaks >= 0)

        plain = scanned is None and self.penalty is None and not layout.bounded.any()
        nothing = Found(*_nowhere(guess), jnp.where(surveyed, 0.0, np.nan), np.array(plain))
        first: Scalar = after(-1.0)
        found = lax.while_loop(going, from_the_next, (first, nothing))[1]
        # Between two peaks, another path may lead to a third. A survey would have shown that.
        certain = (found.peaks == 1) | (found.peaks == 2) & (scanned is not None)
        if (layout.bounded & ~layout.closed).any():
            certain &= ~jnp.any(found.on_bound(layout, fixed) & ~layout.closed)
        return found._replace(
            peaks=jnp.where(certain & (found.value < np.inf), found.peaks, np.nan)
        )


def maximise_quickly(
    data: Arrays,
    guess: Vector,
    fixed: Vector,
    everywhere: Scalar,
    penalty: Penalty | None,
    *,
    likelihood: Likelihood,
    penalties: Penalties = (),
    draws: int = 0,
    most_peaks: int = 1,
) -> Optimum:
    """What `maximise.maximise` gives, or else the status `NOT_CONVERGED`.

    It keeps no `rival`. So a second peak is allowed only where that would not be read.
    """
    found = Search(likelihood, data, penalty, penalties, draws)(guess, fixed, everywhere)
    certain = found.peaks <= most_peaks
    for at in likelihood.faults(found.theta, data).values():
        certain &= ~jnp.any(at)
    on_bound, zeros = found.on_bound(likelihood.layout, fixed), np.zeros(len(guess))
    status = jnp.where(certain, flag(jnp.any(on_bound), Status.BOUNDARY), int(Status.NOT_CONVERGED))
    rival, concave = Peak(zeros, np.array(-np.inf)), found.concave & everywhere
    return Optimum(*found[:4], on_bound, zeros, status, rival, concave)
