"""The maximum where a function of the parameters has a given value, by an augmented Lagrangian.

It leaves the bounds to the Newton maximiser, and it needs no coordinate to solve for. A model with
regions goes by elimination.py instead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.linalg import restricted, solve_definite
from hola._base.status import Status, has
from hola._base.types import Array, Arrays, Scalar, Vector
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._search.barrier import barrier, unbarred
from hola._search.elimination import MET, on_the_constraint
from hola._search.highest import best_of
from hola._search.maximise import Penalties, Penalty, candidates, criterion
from hola._search.newton import CONVERGED, Optimum, climb, derivatives, no_optimum

_MOST_STEPS = 40
_STIFFENING = 10.0  # the first weight of the squared gap, and the factor by which it grows
_ENOUGH_PROGRESS = 0.25  # the share of the gap that a step may leave without that
ALONG = np.r_[0, np.geomspace(0.02, 6, 47)]  # standard errors, at which to look for a pole
_MISSED = -1e30  # stands for the value of a search that did not meet the constraint


class Goal(NamedTuple):
    value: Scalar
    scale: Scalar  # the function's standard error
    component: Scalar
    row: Arrays = {}  # data of the function's own

    def of(self, function: Traced[Array], data: Arrays, theta: Vector) -> Scalar:
        return function({**data, **self.row}, theta)[self.component]


class Constrained(NamedTuple):
    optimum: Optimum  # its information is the Lagrangian's
    normal: Vector  # the function's gradient
    multiplier: Scalar  # the slope of the profile
    reached: Scalar  # the function's value

    @classmethod
    def by_nothing(cls, optimum: Optimum) -> "Constrained":
        """Any maximum is also one subject to 0 = 0, a constraint with no gradient and no pull."""
        zero = jnp.zeros_like(optimum.value)
        return cls(optimum, jnp.zeros_like(optimum.theta), multiplier=zero, reached=zero)


class _Multiplier(NamedTuple):
    found: Optimum
    multiplier: Scalar
    stiffness: Scalar
    violation: Scalar
    steps: Scalar
    met: Scalar


def _past_a_pole(
    excess: Callable[[Vector], Scalar], estimate: Vector, step: Vector, layout: Layout
) -> Vector:
    """A start on a ratio's far branch, or NaN. No search crosses the pole by itself.

    `step` raises the function by a standard error. Go the way that leads away from the goal: if
    the function turns up nearer to it after all, there was a pole on the way.
    """
    points = estimate + jnp.sign(excess(estimate)) * step * ALONG[:, None]
    gaps = jax.vmap(excess)(points) * jnp.sign(excess(estimate))
    inside = jnp.all((points > layout.lower) & (points < layout.upper), axis=1)
    past = inside & (gaps < gaps[0])
    distance = jnp.where(past, jnp.abs(gaps), np.inf)
    nearest = distance == distance.min()
    return jnp.where(past.any(), jnp.max(jnp.where(nearest[:, None], points, -np.inf), 0), np.nan)


def maximise_subject_to(
    data: Arrays,
    guess: Vector,
    goal: Goal,
    step: Vector,
    everywhere: Scalar,
    penalty: Penalty | None,
    held: Vector | None = None,
    *,
    likelihood: Likelihood,
    function: Traced[Array],
    penalties: Penalties,
    draws: int,
) -> Constrained:
    """The `held` coordinates stay at their `guess`, unless the parameters lie in a region."""
    layout = likelihood.layout
    target = criterion(likelihood, data, penalty, penalties, draws)
    fixed = np.zeros(layout.size, bool) if held is None else held

    def excess(theta: Vector) -> Scalar:
        return (goal.of(function, data, theta) - goal.value) / goal.scale

    def improve(old: _Multiplier) -> _Multiplier:
        def augmented(theta: Vector) -> Scalar:
            gap = excess(theta)
            return target(theta) - gap * (old.multiplier + 0.5 * old.stiffness * gap)

        start = old.found.theta
        found = climb(derivatives(augmented), layout, fixed, start, no_optimum(start))
        gap, normal = jax.value_and_grad(excess)(found.theta)
        free = ~found.on_bound & ~fixed
        normal = jnp.where(free, normal, 0.0)
        solved, _ = solve_definite(restricted(found.information, free), normal)
        compliance = jnp.sum(normal * solved)  # how far a unit of multiplier moves the function
        met = (gap * gap <= CONVERGED * compliance * old.stiffness) | (jnp.abs(gap) < 1e-13)
        # Newton's update of the multiplier where the penalty dominates; else stiffen it.
        firm = compliance * old.stiffness > 0.5
        multiplier = old.multiplier + gap * jnp.where(firm, 1 / compliance, old.stiffness)
        slack = ~firm | (jnp.abs(gap) > _ENOUGH_PROGRESS * old.violation)
        stiffness = old.stiffness * jnp.where(slack, _STIFFENING, 1.0)
        return _Multiplier(found, multiplier, stiffness, jnp.abs(gap), old.steps + 1, met)

    def unfinished(state: _Multiplier) -> Array:
        alive = (state.steps == 0) | ~has(state.found.status, Status.NOT_CONVERGED)
        return ~state.met & alive & (state.steps < _MOST_STEPS)

    def search(start: Vector, _: Optimum) -> Optimum:
        multiplier, stiffness, violation = np.array([0.0, _STIFFENING, np.inf])
        begin = _Multiplier(
            no_optimum(start), multiplier, stiffness, violation, np.array(0), np.array(False)
        )
        end = lax.while_loop(unfinished, improve, begin)
        # Among starts that miss the constraint, the nearest tells where the function's range ends.
        missed = _MISSED * (1 + jnp.log1p(end.violation))
        status = jnp.where(end.met, end.found.status, end.found.status | int(Status.NOT_CONVERGED))
        return end.found._replace(value=jnp.where(end.met, end.found.value, missed), status=status)

    def in_regions(start: Vector, _: Optimum) -> Optimum:
        found = on_the_constraint(target, excess, layout, start)
        violation = jnp.abs(excess(found.theta))
        missed = _MISSED * (1 + jnp.log1p(violation))
        return found._replace(value=jnp.where(violation > 2 * MET, missed, found.value))

    first, starts = candidates(layout, likelihood.starts(data), guess, fixed, everywhere, penalty)
    starts = jnp.vstack([first, starts, _past_a_pole(excess, guess, step, layout)])
    units = math.prod(likelihood.conditional_shape)
    best = best_of(in_regions if layout.regions else search, starts, layout, units)
    level, gradient, information = derivatives(target)(best.theta)
    gap, normal, minus_curvature = derivatives(excess)(best.theta)
    # Stationarity on the free coordinates gives the multiplier; weights make that scale-free.
    movable, slope, missed = (
        ~best.on_bound & ~fixed & (normal != 0),
        gradient,
        best.value <= _MISSED,
    )
    if layout.regions:
        _, push, stiffness = barrier(layout, best.theta, fixed)
        slope, best = gradient + push, best._replace(information=information + stiffness)
    weight = jnp.where(movable | ~jnp.any(movable), 1 / jnp.abs(jnp.diag(best.information)), 0.0)
    multiplier = jnp.sum(weight * normal * slope) / jnp.sum(weight * normal * normal)
    best = unbarred(layout, fixed, best)
    cornered = missed & (best.value > -np.inf) & ~jnp.any(~best.on_bound & ~fixed & (normal != 0))
    status = jnp.where(cornered, int(Status.OUT_OF_RANGE), best.status)
    optimum = best._replace(
        value=level - multiplier * gap,
        gradient=gradient,
        information=information - multiplier * minus_curvature,
        status=status,
    )
    return Constrained(
        optimum, normal * goal.scale, multiplier / goal.scale, goal.value + gap * goal.scale
    )
