"""Newton's method inside ordered values, simplexes and covariance matrices: a barrier method.

A small multiple of the logarithms of the regions' slacks is added to the objective, and the maximum
is followed as that multiple shrinks (Fiacco and McCormick, 1968). Unlike a change of coordinates,
this has no singular point, as a Cholesky factor has at a variance of 0, and any entry can be held.
An estimate on a bound ends about 10⁻⁸ standard errors inside it.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.layout import Layout
from hola._linalg import SINGULAR, restricted, solve_definite
from hola._search.newton import Objective, Optimum, climb, derivatives, no_optimum
from hola._status import Status, flag, has
from hola._types import Matrix, Scalar, Vector

_WEIGHTS = np.array([1e-2, 2e-4, 2e-6, 1e-8])
_SLIGHT = 0.05  # the barrier's share of the curvature, below which the last weight comes next
_STRIDES = np.array([1.0, 0.9, 0.5, 0.0])  # shares of the predicted move, until one stays inside


def held_too(layout: Layout, theta: Vector, fixed: Vector) -> Vector:
    """The coordinates that the `fixed` ones force to 0, as a variance of 0 does its covariances."""
    return _by_region(
        layout, fixed & False, lambda at, region: region.forced_to_zero(theta[at], fixed[at])
    )


def _by_region(layout: Layout, whole: Vector, part: Callable[..., Vector]) -> Vector:
    pieces, done = [], 0
    for place, region in layout.regions:
        pieces += [whole[done : place.start], part(place, region)]
        done = place.stop
    return jnp.concatenate([*pieces, whole[done:]])


def log_slacks(layout: Layout, theta: Vector, fixed: Vector) -> Scalar:
    return jnp.stack([region.barrier(theta[at], fixed[at]) for at, region in layout.regions]).sum()


def barrier(layout: Layout, theta: Vector, fixed: Vector) -> tuple[Scalar, Vector, Matrix]:
    """What the last weight adds to the objective's value, gradient and information."""
    fixed = fixed | held_too(layout, theta, fixed)
    return derivatives(lambda x: _WEIGHTS[-1] * log_slacks(layout, x, fixed))(theta)


def entered(layout: Layout, fixed: Vector, start: Vector) -> tuple[Vector, Vector]:
    """All that is held, and a start strictly inside the regions."""
    forced = held_too(layout, start, fixed)
    start, fixed = jnp.where(forced, 0.0, start), fixed | forced
    return fixed, _by_region(layout, start, lambda at, region: region.inside(start[at], fixed[at]))


class _Stage(NamedTuple):
    index_: Scalar
    start: Vector
    found: Optimum


def followed(
    solve: Callable[[Layout, Vector, Scalar], Optimum],
    logs_at: Callable[[Vector], Scalar],
    layout: Layout,
    fixed: Vector,
    start: Vector,
) -> Optimum:
    """`solve(layout, start, weight)` for each weight in turn, until one fails.

    Each optimum has that multiple of `logs_at` in it, and so has the result.
    """
    open_, last = copy.copy(layout), len(_WEIGHTS) - 1
    open_.closed = layout.closed & ~layout.in_region
    weight_of = lambda k: jnp.sum(_WEIGHTS * (np.arange(last + 1) == k))

    def stage(old: _Stage) -> _Stage:
        found = solve(open_, old.start, weight_of(old.index_))
        logs, slope, bend = derivatives(logs_at)(found.theta)
        added, whole = _diagonal(weight_of(old.index_) * bend), _diagonal(found.information)
        interior = jnp.all(fixed | (added <= _SLIGHT * whole))
        index = jnp.where(interior, jnp.maximum(last, old.index_ + 1), old.index_ + 1)

        free = ~(fixed | found.on_bound)
        push = jnp.where(free, (weight_of(index) - weight_of(old.index_)) * slope, 0.0)
        move, _ = solve_definite(restricted(found.information, free), push)
        points = jnp.clip(found.theta + _STRIDES[:, None] * move, layout.lower, layout.upper)
        inside = jnp.isfinite(jax.vmap(logs_at)(points))
        stride = jnp.max(jnp.where(inside, _STRIDES, 0.0))
        ahead = jnp.where(stride > 0, found.theta + stride * move, found.theta)

        failed = has(found.status, Status.NOT_CONVERGED)
        extra = jnp.nan_to_num((weight_of(old.index_) - _WEIGHTS[last]) * logs, posinf=0, neginf=0)
        return _Stage(
            jnp.where(failed, last + 1, index),
            jnp.clip(ahead, layout.lower, layout.upper),
            found._replace(value=found.value - extra),
        )

    begin = _Stage(np.array(0), start, no_optimum(start))
    return lax.while_loop(lambda state: state.index_ <= last, stage, begin).found


def barred(objective: Objective, logs_at: Callable[[Vector], Scalar], weight: Scalar) -> Objective:
    logs = derivatives(lambda x: weight * logs_at(x))
    return lambda theta: jax.tree.map(jnp.add, objective(theta), logs(theta))


def _diagonal(matrix: Matrix) -> Vector:
    return jnp.sum(matrix * np.eye(len(matrix)), axis=1)


def ascend(
    objective: Objective,
    layout: Layout,
    fixed: Vector,
    start: Vector,
    best: Optimum,
) -> Optimum:
    """As `climb`, within the regions too. `unbarred` finishes the result."""
    if not layout.regions:
        return climb(objective, layout, fixed, start, best)

    fixed, start = entered(layout, fixed, start)
    logs_at = lambda theta: log_slacks(layout, theta, fixed)

    def solve(layout: Layout, start: Vector, weight: Scalar) -> Optimum:
        rival = best._replace(value=best.value + weight * logs_at(best.theta))
        return climb(barred(objective, logs_at, weight), layout, fixed, start, rival)

    return followed(solve, logs_at, layout, fixed, start)


def unbarred(layout: Layout, fixed: Vector, found: Optimum) -> Optimum:
    """A coordinate is on a bound if the barrier gives it more curvature than the objective does."""
    if not layout.regions:
        return found
    value, gradient, information = barrier(layout, found.theta, fixed)
    added, whole = _diagonal(information), _diagonal(found.information)
    pressed = (~fixed & (added > jnp.abs(whole - added))) | held_too(layout, found.theta, fixed)
    # The barrier's own curvature can make the search's information look singular.
    rest = restricted(found.information - information, ~(fixed | pressed | found.on_bound))
    regular = pressed.any() & (solve_definite(rest, gradient)[1] > SINGULAR)
    status = found.status & ~flag(regular, Status.SINGULAR_INFORMATION)
    return found._replace(
        value=jnp.where(found.value > -np.inf, found.value - value, found.value),
        gradient=found.gradient - gradient,
        information=found.information - information,
        on_bound=found.on_bound | pressed,
        status=status | flag(pressed.any(), Status.BOUNDARY),
    )
