"""Walk along a grid of one parameter, and keep a start only where its profile may have a peak.

One evaluation at each of many values finds more maxima, and sooner, than a search from each of
a few.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.linalg import SINGULAR, restricted, solve_definite
from hola._base.types import Array
from hola._search.newton import Objective

SETTLED = 0.1  # the other parameters' Newton decrement, below which its step is trusted
TRIES = 8
_SHORTFALL = (
    0.4  # a cell that gains less than this share of what its slopes promise may hide a peak
)
_FLAT = 0.15  # so may one whose higher end is convex, with a slope below this per cell


class Rung(NamedTuple):
    theta: Array
    value: Array  # of the profile
    slope: Array
    convex: Array


class _Walk(NamedTuple):
    index_: Array
    tries: Array
    theta: Array
    previous: Rung
    kept: Array


def survey(objective: Objective, starts: Array, fixed: Array, k: int) -> Array:
    """`starts`, which rise in coordinate `k` up to a first NaN, with NaN in those not needed."""
    count, size = starts.shape
    along = np.arange(size) == k
    others = ~fixed & ~along
    grid = starts[:, k]
    length = jnp.minimum(jnp.where(fixed[k], 1, count), jnp.sum(~jnp.isnan(grid)))

    def at(array: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    def step(walk: _Walk) -> _Walk:
        value, gradient, information = objective(walk.theta)
        right = jnp.where(others[:, None], jnp.stack([gradient, information[k]], axis=1), 0.0)
        solved, pivot = solve_definite(restricted(information, others), right)
        here, decrement = rung(walk.theta, value, gradient, information, k, right, solved)
        before = walk.previous
        sound = (decrement < SETTLED) & (pivot > SINGULAR) & jnp.isfinite(here.value + here.slope)

        first, last = walk.index_ == 0, walk.index_ == length - 1
        share, peak = peak_between(before, here, k)
        peak = jnp.where(first, here.slope <= 0, peak)
        start = jnp.where(first, here.theta, before.theta + share * (here.theta - before.theta))
        # Where the others would not settle, the profile is unknown: search from the start as given.
        given = at(starts, walk.index_)
        known = sound & (first | ~jnp.isnan(before.value))
        start = jnp.where(known, jnp.where(peak, start, np.nan), given)
        beyond = jnp.where(last & (here.slope > 0), here.theta, np.nan)
        kept = lax.dynamic_update_slice(walk.kept, jnp.stack([start, beyond]), (walk.index_, 0))

        again = ~sound & (walk.tries < TRIES) & jnp.isfinite(decrement)
        onward = jnp.where(along, at(grid, walk.index_ + 1), jnp.where(sound, here.theta, given))
        return _Walk(
            walk.index_ + ~again,
            (walk.tries + 1) * again,
            jnp.where(again, here.theta, onward),
            choose(again, before, here._replace(value=jnp.where(sound, here.value, np.nan))),
            kept,
        )

    zero, nothing = np.array(0), np.array(np.nan)
    blank = Rung(starts[0], nothing, nothing, np.array(False))
    begin = _Walk(zero, zero, starts[0], blank, np.full((count + 1, size), np.nan))
    return lax.while_loop(lambda walk: walk.index_ < length, step, begin).kept


def rung(
    theta: Array,
    value: Array,
    gradient: Array,
    information: Array,
    k: int,
    right: Array,
    solved: Array,
) -> tuple[Rung, Array]:
    """The profile after one Newton step in the other parameters, and that step's decrement.

    `right` has their score and their information with `k`; `solved` is j⁻¹ times those columns.
    """
    move, (decrement, explained) = solved[:, 0], jnp.unstack(jnp.sum(right * solved, axis=0))
    slope = gradient[k] - jnp.sum(information[k] * move)
    return Rung(
        theta + move, value + decrement / 2, slope, explained > information[k, k]
    ), decrement


def peak_between(left: Rung, right: Rung, k: int) -> tuple[Array, Array]:
    """Where between two rungs to start, as a share of the cell, and whether to start at all."""
    width = right.theta[k] - left.theta[k]
    a, b, gain = left.slope * width, right.slope * width, right.value - left.value
    turns = (a > 0) & (b <= 0)
    hidden = (a * b > 0) & (gain * (a + b) < _SHORTFALL * jnp.square(a + b) / 2)
    hidden |= (a * b > 0) & jnp.where(a < 0, left.convex & (a > -_FLAT), right.convex & (b < _FLAT))
    # The cubic with these slopes and this gain has the slope a + c·t − bend·t².
    bend = 6 * gain - 3 * (a + b)
    c = b - a + bend
    root = 2 * a / (jnp.sqrt(c * c + 4 * a * bend) - c)
    share = jnp.where(turns & (root > 0) & (root <= 1), root, jnp.where(a > 0, 0.3, 0.6))
    return share, turns | hidden
