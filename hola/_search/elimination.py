"""The maximum inside regions where a function has a given value, by solving for one coordinate.

Near the tip of a region a function such as a correlation costs almost nothing, and a penalty on
missing its value would make a valley too narrow to follow. So this search stays on it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.linalg import curvatures, solve_definite
from hola._base.types import Array, Scalar, Vector
from hola._declaration.layout import Layout
from hola._search.barrier import barred, entered, followed, log_slacks
from hola._search.newton import Optimum, climb, derivatives, no_optimum

MET = 1e-6  # standard errors from the value; the caller makes up the rest to first order
_STEPS = 60
_DIKIN = 0.6  # a step shorter than 1 in the barrier's own metric stays inside
_REACH = 10.0  # standard errors of the function, that a plain coordinate may move it in one step
_NEGLIGIBLE = 1e-9


def _nearest(layout: Layout, excess: Callable[[Vector], Scalar], start: Vector) -> Vector:
    """A point that meets the constraint; or if none does, one against the wall."""
    none = np.zeros(layout.size, bool)

    def step(state: tuple[Vector, Scalar, Scalar]) -> tuple[Vector, Scalar, Scalar]:
        theta, _, steps = state
        gap, normal = jax.value_and_grad(excess)(theta)
        plain = jnp.where(
            layout.in_region, 0.0, jnp.where(normal == 0, 1.0, (normal / _REACH) ** 2)
        )
        metric = derivatives(lambda x: log_slacks(layout, x, none))(theta)[2] + plain * np.eye(
            layout.size
        )
        direction, _ = solve_definite(metric, normal)
        reach = jnp.sum(normal * direction)
        move = (
            -direction * jnp.sign(gap) * jnp.minimum(jnp.abs(gap) / reach, _DIKIN / jnp.sqrt(reach))
        )
        moved = jnp.clip(
            theta + move, (theta + 9 * layout.lower) / 10, (theta + 9 * layout.upper) / 10
        )
        going = (jnp.abs(gap) > MET) & (reach > _NEGLIGIBLE**2) & jnp.isfinite(excess(moved))
        return jnp.where(going, moved, theta), going & (steps < _STEPS), steps + 1

    begin: tuple[Vector, Scalar, Scalar] = (
        entered(layout, none, start)[1],
        np.array(True),
        np.array(0),
    )
    return lax.while_loop(lambda state: state[1], step, begin)[0]


def _pivot(excess: Callable[[Vector], Scalar], theta: Vector) -> Vector:
    """Marks the coordinate along which the function is straightest, for how fast it moves."""
    _, normal, bend = derivatives(excess)(theta)
    crooked = curvatures(bend) / normal**2
    rank = jnp.where(normal == 0, np.inf, crooked + _NEGLIGIBLE / (1 + jnp.abs(normal * theta)))
    index = np.arange(len(theta))
    return index == jnp.min(jnp.where(rank == rank.min(), index, len(theta)))


def on_the_constraint(
    target: Callable[[Vector], Scalar],
    excess: Callable[[Vector], Scalar],
    layout: Layout,
    start: Vector,
) -> Optimum:
    """The search for `excess` = 0. The result's derivatives are not those in theta."""
    start = _nearest(layout, excess, start)
    level, pivot, none = excess(start), _pivot(excess, start), np.zeros(layout.size, bool)

    def newton(theta: Vector) -> tuple[Vector, Scalar]:
        gap, slope = jax.jvp(excess, (theta,), (1.0 * pivot,))
        return theta - pivot * (gap - level) / slope, jnp.abs(gap - level)

    def chart(x: Vector) -> Vector:
        """From the root, two more of Newton's steps carry its first three derivatives."""
        again = lambda state: (*newton(state[0]), state[2] + 1)
        begin: tuple[Array, ...] = lax.stop_gradient(x), np.array(np.inf), np.array(0)
        root, gap, _ = lax.while_loop(
            lambda s: (s[1] > _NEGLIGIBLE) & (s[2] < _STEPS), again, begin
        )
        theta = newton(newton(jnp.where(pivot, root, x))[0])[0]
        inside = jnp.all((theta >= layout.lower) & (theta <= layout.upper)) & (gap <= _NEGLIGIBLE)
        return theta * jnp.where(inside, 1.0, np.nan)

    logs_at, objective = (
        lambda x: log_slacks(layout, chart(x), none),
        derivatives(lambda x: target(chart(x))),
    )

    def solve(layout: Layout, start: Vector, weight: Scalar) -> Optimum:
        return climb(barred(objective, logs_at, weight), layout, pivot, start, no_optimum(start))

    met = jnp.abs(level) <= MET
    found = followed(solve, logs_at, layout, pivot, jnp.where(met, start, np.nan))
    return choose(met, found._replace(theta=chart(found.theta)), no_optimum(start))
