"""A safeguarded Newton maximiser: bound-aware, scale-free, and run from several starts."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.parameters import Layout
from hola._linalg import SINGULAR, restricted, solve_definite
from hola._status import Status, flag
from hola._types import Array

# theta -> the value, its gradient and minus its Hessian
Objective: TypeAlias = Callable[[Array], tuple[Array, Array, Array]]

MAX_EVALUATIONS = 400
# Tolerances on the Newton decrement, the squared length of the step in standard errors.
CONVERGED = 1e-18
_FLAT = 1e-10  # below this, slow progress means rounding error or an estimate on its way to ∞
_QUADRATIC = 1e-6  # below this, rounding error in the value can hide a true gain
_NEAR = 0.25  # below this, a search that heads for the best maximum so far is dropped


class Optimum(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    information: Array
    on_bound: Array
    diverging: Array  # ±1 where the estimate is ±∞, else 0
    status: Array


class _Point(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    information: Array


class _Search(NamedTuple):
    point: _Point
    step: Array
    decrement: Array
    shrink: Array  # the share of `step` to try next
    on_bound: Array
    diverging: Array
    least_pivot: Array
    evaluations: Array
    converged: Array
    done: Array


def derivatives(function: Callable[[Array], Array]) -> Objective:
    """The value, gradient and negative Hessian of `function`, in one pass."""

    def gradient(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(theta)
        return -slope, (value, slope)

    def objective(theta: Array) -> tuple[Array, Array, Array]:
        information, (value, slope) = jacobian(gradient, theta)
        return value, slope, information

    return objective


def jacobian(function: Callable[[Array], tuple[Array, Any]], theta: Array) -> tuple[Array, Any]:
    """Row k holds the derivatives along coordinate k. `function` also returns a spare value."""
    along = lambda direction: jax.jvp(function, (theta,), (direction,), has_aux=True)[1:]
    return jax.vmap(along, out_axes=(0, None))(np.eye(len(theta)))


def choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), first, second)


def no_optimum(theta: Array) -> Optimum:
    size = len(theta)
    zeros = np.zeros(size)
    status = np.int64(Status.NOT_CONVERGED)
    return Optimum(theta, np.float64(-np.inf), zeros, np.eye(size), zeros > 0, zeros, status)


def best_of(search: Callable[[Array, Optimum], Optimum], starts: Array) -> Optimum:
    """Run `search(start, best so far)` from each row of `starts` without NaN; keep the highest."""
    usable = ~jnp.any(jnp.isnan(starts), axis=1)
    index = np.arange(len(starts))

    def following(k: Array) -> Array:
        return jnp.min(jnp.where(usable & (index > k), index, len(starts)))

    def try_start(state: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        k, best = state
        found = search(lax.dynamic_index_in_dim(starts, k, keepdims=False), best)
        # A tie goes to the search that converged, and then to the earlier one.
        stalled = [(x.status & int(Status.NOT_CONVERGED)) != 0 for x in (found, best)]
        margin = jnp.where(stalled[0] == stalled[1], 1e-9, jnp.where(stalled[0], 1e-6, -1e-6))
        return following(k), choose(found.value > best.value + margin, found, best)

    first = following(-1), no_optimum(starts[-1] * np.nan)
    return lax.while_loop(lambda state: state[0] < len(starts), try_start, first)[1]


def against_bound(layout: Layout, theta: Array, gradient: Array, information: Array) -> Array:
    """Which coordinates press on a bound, or are so near an open one that nothing is to gain."""
    if np.isinf(layout.lower).all():
        return np.zeros(layout.size, bool)
    curvature = jnp.abs(jnp.sum(information * np.eye(layout.size), axis=1))

    def presses(gap: Array, outward: Array) -> Array:
        return (outward >= 0) & (gap * outward < _FLAT) & (gap * gap * curvature < _FLAT)

    low = presses(theta - layout.lower, -gradient)
    return low if np.isinf(layout.upper).all() else low | presses(layout.upper - theta, gradient)


def within_bounds(layout: Layout, theta: Array, step: Array) -> Array:
    """`step`, cut short where it first meets a closed bound or comes near an open one."""
    if np.isinf(layout.lower).all():
        return step
    room = jnp.where(step < 0, theta - layout.lower, layout.upper - theta)
    room = room * np.where(layout.closed, 1.0, 0.9)
    step = jnp.where(room > 0, step, 0.0)
    share = jnp.where(room > 0, room / jnp.abs(step), 1.0)
    least = jnp.minimum(jnp.min(share), 1.0)
    return jnp.where((share == least) & (room > 0), jnp.sign(step) * room, least * step)


def climb(
    objective: Objective,
    layout: Layout,
    fixed: Array,
    start: Array,
    best: Optimum,
    patience: int | None = None,
) -> Optimum:
    """Maximise over the coordinates that are not `fixed`, from one start.

    The loop evaluates the objective in one place, for new steps and shortened ones alike, so
    that it is compiled once.
    """
    bounded = np.isfinite(layout.lower)

    def iterate(old: _Search) -> _Search:
        first = old.evaluations == 0
        move = old.shrink * old.step
        theta = jnp.minimum(jnp.maximum(old.point.theta + move, layout.lower), layout.upper)
        point = _Point(theta, *objective(theta))
        promised = 1e-4 * jnp.sum(old.point.gradient * move)
        rounding = 1e-14 * jnp.abs(point.value) + _QUADRATIC * (old.decrement < _QUADRATIC)
        gradient = jnp.where(fixed, 0.0, point.gradient)
        on_bound = ~fixed & against_bound(layout, theta, gradient, point.information)

        # A start is a guess at the variances: fit the other parameters to it before it moves.
        curvature = jnp.abs(jnp.sum(point.information * np.eye(layout.size), axis=1))
        warming = first & jnp.any(~bounded & (gradient * gradient > 0.1 * curvature))
        free = ~(fixed | on_bound | (warming & bounded))
        gradient = jnp.where(free, gradient, 0.0)
        newton, least_pivot = solve_definite(restricted(point.information, free), gradient)
        decrement = jnp.sum(gradient * newton)
        step = within_bounds(layout, theta, newton)

        size = jnp.abs(newton)
        slow = (old.decrement < _FLAT) & (decrement < _FLAT) & (decrement > 0.1 * old.decrement)
        converged = (decrement < CONVERGED) | slow | jnp.all(size <= 1e-15 * jnp.abs(theta))
        # Near a finite maximum the steps vanish. On the way to infinity they keep their length.
        running = slow & (size > 0.8 * jnp.abs(move)) & (size > 1e-4 * jnp.abs(theta))
        diverging = jnp.where(running & (newton * theta > 0), jnp.sign(newton), 0.0)

        miss = theta + step - best.theta
        distance = jnp.sum(miss[:, None] * point.information * miss * (free[:, None] & free))
        same_face = jnp.all(free | (miss == 0)) & ~warming & (least_pivot > SINGULAR)
        merged = same_face & (decrement < _NEAR) & (distance < 0.1 * decrement)
        merged &= (point.value < best.value) & (best.status <= int(Status.BOUNDARY))

        evaluations = old.evaluations + 1
        spent = evaluations >= (patience or MAX_EVALUATIONS)
        taken = _Search(
            point, step, decrement, np.float64(1.0), on_bound, diverging, least_pivot,
            evaluations, converged, converged | merged | spent,
        )  # fmt: skip
        # 1/2, 1/4, 1/16, ...: gentle at first, but soon back from a wild step.
        shrink = old.shrink * jnp.minimum(jnp.maximum(old.shrink, 0.1), 0.5)
        stuck = first | spent | (shrink < 1e-60)
        refused = old._replace(shrink=shrink, evaluations=evaluations, done=stuck)
        uphill = point.value + rounding >= old.point.value + jnp.maximum(promised, 0.0)
        return choose(uphill & jnp.isfinite(point.value + decrement), taken, refused)

    blank = no_optimum(start)
    no = np.bool_(False)
    begin = _Search(
        _Point(*blank[:4]), blank.gradient, np.float64(np.inf), np.float64(1.0), blank.on_bound,
        blank.diverging, np.float64(1.0), np.int64(0), no, no,
    )  # fmt: skip
    end = lax.while_loop(lambda search: ~search.done, iterate, begin)
    infinite = jnp.any(end.diverging != 0)
    status = (
        flag(jnp.any(end.on_bound), Status.BOUNDARY)
        + flag(~end.converged, Status.NOT_CONVERGED)
        + flag(infinite, Status.INFINITE_ESTIMATE)
        + flag(
            end.converged & ~infinite & (end.least_pivot < SINGULAR), Status.SINGULAR_INFORMATION
        )
    )
    return Optimum(*end.point, end.on_bound, end.diverging, status)
