"""Newton's method inside ordered values, simplexes and covariance matrices: a barrier method.

A small multiple of the logarithms of the regions' slacks is added to the objective, and the maximum
is followed as that multiple shrinks (Fiacco and McCormick, 1968). Unlike a change of coordinates,
this has no singular point, as a Cholesky factor has at a variance of 0, and any entry can be held.
An estimate on a bound ends about 10⁻⁸ standard errors inside it.
"""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.layout import Layout
from hola._linalg import SINGULAR, restricted, solve_definite
from hola._search.newton import Objective, Optimum, climb, derivatives, no_optimum
from hola._status import Status, flag
from hola._types import Matrix, Scalar, Vector

_WEIGHTS = np.array([1e-2, 2e-4, 2e-6, 1e-8])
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


def _logs(layout: Layout, theta: Vector, fixed: Vector) -> Scalar:
    return jnp.stack([region.barrier(theta[at], fixed[at]) for at, region in layout.regions]).sum()


def barrier(
    layout: Layout, theta: Vector, fixed: Vector, weight: Scalar | float = _WEIGHTS[-1]
) -> tuple[Scalar, Vector, Matrix]:
    """What to add to the objective's value, gradient and information."""
    fixed = fixed | held_too(layout, theta, fixed)
    return derivatives(lambda x: weight * _logs(layout, x, fixed))(theta)


def followed(
    solve: Callable[[Layout, Vector, Vector, Scalar], Optimum],
    layout: Layout,
    fixed: Vector,
    start: Vector,
) -> Optimum:
    """`solve(layout, fixed, start, weight)` for each weight in turn. The last barrier stays in."""
    forced = held_too(layout, start, fixed)
    start, fixed = jnp.where(forced, 0.0, start), fixed | forced
    start = _by_region(layout, start, lambda at, region: region.inside(start[at], fixed[at]))
    open_ = copy.copy(layout)
    open_.closed = layout.closed & ~layout.in_region

    def stage(k: Scalar, state: tuple[Vector, Optimum]) -> tuple[Vector, Optimum]:
        weight, following = (
            lax.dynamic_index_in_dim(jnp.asarray(x), k, keepdims=False)
            for x in (_WEIGHTS, np.append(_WEIGHTS[1:], 0))
        )
        found = solve(open_, fixed, state[0], weight)
        free = ~(fixed | found.on_bound)
        push = (following - weight) * jax.grad(lambda x: _logs(layout, x, fixed))(found.theta)
        move, _ = solve_definite(restricted(found.information, free), jnp.where(free, push, 0.0))
        points = jnp.clip(found.theta + _STRIDES[:, None] * move, layout.lower, layout.upper)
        inside = jnp.isfinite(jax.vmap(lambda x: _logs(layout, x, fixed))(points))
        stride = jnp.max(jnp.where(inside, _STRIDES, 0.0))
        ahead = jnp.where(stride > 0, found.theta + stride * move, found.theta)
        return jnp.clip(ahead, layout.lower, layout.upper), found

    return lax.fori_loop(0, len(_WEIGHTS), stage, (start, no_optimum(start)))[1]


def ascend(
    objective: Objective,
    layout: Layout,
    fixed: Vector,
    start: Vector,
    best: Optimum,
    patience: int | None = None,
) -> Optimum:
    """As `climb`, within the regions too. `unbarred` finishes the result."""
    if not layout.regions:
        return climb(objective, layout, fixed, start, best, patience)

    def solve(layout: Layout, fixed: Vector, start: Vector, weight: Scalar) -> Optimum:
        barred = lambda x: jax.tree.map(jnp.add, objective(x), barrier(layout, x, fixed, weight))
        return climb(barred, layout, fixed, start, no_optimum(start), patience)

    return followed(solve, layout, fixed, start)


def unbarred(layout: Layout, fixed: Vector, found: Optimum) -> Optimum:
    """A coordinate is on a bound if the barrier gives it more curvature than the objective does."""
    if not layout.regions:
        return found
    value, gradient, information = barrier(layout, found.theta, fixed)
    added, whole = (jnp.sum(x * np.eye(layout.size), 1) for x in (information, found.information))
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
