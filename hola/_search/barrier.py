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

from hola._base.linalg import SINGULAR, restricted, solve_definite
from hola._base.status import Status, flag, has
from hola._base.types import Matrix, Scalar, Vector
from hola._declaration.layout import Layout
from hola._search.newton import Objective, Optimum, derivatives, no_optimum

_WEIGHTS = np.array([1e-2, 2e-4, 2e-6, 1e-8])
LAST = len(_WEIGHTS) - 1
_SLIGHT = 0.05  # the barrier's share of the curvature, below which the last weight comes next
_ROUGHLY = 1e-6  # Newton's decrement to the weight: it leaves a slack 0.1% from its place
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


def bent(layout: Layout, fixed: Vector, theta: Vector, trial: Vector) -> Vector:
    """The end of a step from `theta` to `trial`, kept clear of the regions' curved walls."""
    return _by_region(
        layout, trial, lambda at, region: region.bent(theta[at], trial[at], fixed[at])
    )


class Stage(NamedTuple):
    """Which of the weights comes next, and where to start with it."""

    number: Scalar
    start: Vector
    found: Optimum  # with the one before, and with the last weight's share in its value

    @property
    def going(self) -> Scalar:
        return self.number < len(_WEIGHTS)


def weight_of(number: Scalar) -> Scalar:
    return jnp.sum(_WEIGHTS * (np.arange(len(_WEIGHTS)) == number))


def near_enough(number: Scalar, decrement: Scalar) -> Scalar:
    """Every weight but the last serves only to give the next its start."""
    return (number < LAST) & (decrement < _ROUGHLY * weight_of(number))


def opened(layout: Layout) -> Layout:
    """The barrier keeps a search off a region's bounds, so none of them counts as closed."""
    within = copy.copy(layout)
    within.closed = layout.closed & ~layout.in_region
    return within


def stage_after(
    number: Scalar,
    found: Optimum,
    logs_at: Callable[[Vector], Scalar],
    layout: Layout,
    fixed: Vector,
) -> Stage:
    """The maximum moves by j⁻¹ × the change in the barrier's slope. A failure ends the stages."""
    weight = weight_of(number)
    logs, slope, bend = derivatives(logs_at)(found.theta)
    interior = jnp.all(fixed | (_diagonal(weight * bend) <= _SLIGHT * _diagonal(found.information)))
    following = jnp.where(interior, jnp.maximum(LAST, number + 1), number + 1)

    free = ~(fixed | found.on_bound)
    push = jnp.where(free, (weight_of(following) - weight) * slope, 0.0)
    move, _ = solve_definite(restricted(found.information, free), push)
    points = jnp.clip(found.theta + _STRIDES[:, None] * move, layout.lower, layout.upper)
    stride = jnp.max(jnp.where(jnp.isfinite(jax.vmap(logs_at)(points)), _STRIDES, 0.0))
    ahead = jnp.where(stride > 0, found.theta + stride * move, found.theta)

    extra = jnp.nan_to_num((weight - _WEIGHTS[LAST]) * logs, posinf=0, neginf=0)
    return Stage(
        jnp.where(has(found.status, Status.NOT_CONVERGED), LAST + 1, following),
        jnp.clip(ahead, layout.lower, layout.upper),
        found._replace(value=found.value - extra),
    )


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

    def stage(old: Stage) -> Stage:
        found = solve(opened(layout), old.start, weight_of(old.number))
        return stage_after(old.number, found, logs_at, layout, fixed)

    begin = Stage(np.array(0), start, no_optimum(start))
    return lax.while_loop(lambda state: state.going, stage, begin).found


def barred(objective: Objective, logs_at: Callable[[Vector], Scalar], weight: Scalar) -> Objective:
    logs = derivatives(lambda x: weight * logs_at(x))
    return lambda theta: jax.tree.map(jnp.add, objective(theta), logs(theta))


def _diagonal(matrix: Matrix) -> Vector:
    return jnp.sum(matrix * np.eye(len(matrix)), axis=1)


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
