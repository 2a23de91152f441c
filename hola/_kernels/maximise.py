"""Free and constrained maxima of the log-likelihood, penalised or not."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation import expectation, expected_information
from hola._kernels.first_order import approach
from hola._kernels.newton import (
    CONVERGED,
    Objective,
    Optimum,
    best_of,
    climb,
    derivatives,
    no_optimum,
)
from hola._kernels.survey import survey
from hola._linalg import restricted, solve_definite
from hola._status import Status, flag, has
from hola._types import Array, Arrays

Penalties: TypeAlias = tuple[Traced, ...]

_MAX_MULTIPLIER_STEPS = 40
_COSTLY = 8  # parameters, above which a penalty's Hessian is used only in trouble
_PLAIN_STEPS = 30  # without that Hessian; needing more is trouble


class Penalty(NamedTuple):
    """Which of the model's penalties to add, and what a simulated information needs."""

    weights: Array  # one for each declared penalty: one kernel serves them all
    anchor: Array
    stream: Array
    starts: Array  # more of them, one a row: a penalty can give a concave likelihood several peaks


class Constrained(NamedTuple):
    """A maximum where a function of the parameters has a given value."""

    optimum: Optimum  # its information is the Lagrangian's
    normal: Array  # the function's gradient
    multiplier: Array  # the slope of the profile
    reached: Array  # the function's value


def criterion(
    likelihood: Likelihood, data: Arrays, penalty: Penalty | None, terms: Penalties, draws: int
) -> Callable[[Array], Array]:
    if penalty is None:
        return lambda theta: likelihood.loglik(theta, data)
    anchor = jnp.where(jnp.isnan(penalty.anchor), likelihood.starts(data)[0], penalty.anchor)
    expected = expectation(likelihood, data, anchor, penalty.stream, draws)

    def penalised(theta: Array) -> Array:
        read = any(term.shapes[0].value for term in terms)
        information = expected_information(expected, theta) if read else np.eye(len(theta))
        total = likelihood.loglik(theta, data)
        for k, term in enumerate(terms):
            total += jnp.where(penalty.weights[k] != 0, term(data, theta, information)[1], 0.0)
        return total

    return penalised


def candidates(
    likelihood: Likelihood,
    data: Arrays,
    guess: Array,
    fixed: Array,
    penalty: Penalty | None,
    objective: Objective | None,
) -> Array:
    """The guess (unless it holds NaN), then the model's starts with the fixed values put in."""
    layout = likelihood.layout
    starts = likelihood.starts(data)
    if penalty is not None:
        starts = jnp.concatenate([starts, penalty.starts])
    starts = jnp.where(jnp.isnan(starts), np.nan, jnp.where(fixed, guess, starts))
    starts = jnp.minimum(jnp.maximum(starts, layout.lower), layout.upper)
    if objective is not None and (k := likelihood.scanned) is not None:
        starts = survey(objective, starts, fixed, k)
        guess = jnp.where(jnp.any(fixed) & ~jnp.all(fixed), np.nan, guess)  # the survey does better
    return jnp.concatenate([guess[None], starts])


def maximise(
    likelihood: Likelihood,
    data: Arrays,
    guess: Array,
    fixed: Array,
    penalty: Penalty | None,
    *,
    penalties: Penalties = (),
    draws: int = 0,
    optimizer: Any = None,
) -> Optimum:
    """The maximum with the `fixed` coordinates held at `guess`. A mask, so one kernel does all.

    With an `optimizer`, Newton's method only polishes what that finds, and gives the status.
    """
    layout, target = likelihood.layout, criterion(likelihood, data, penalty, penalties, draws)
    objective = jax.jit(derivatives(target))  # traced once, for the survey and the climb

    def with_plain_curvature(theta: Array) -> tuple[Array, Array, Array]:
        information = derivatives(lambda x: likelihood.loglik(x, data))(theta)[2]
        return *jax.value_and_grad(target)(theta), information

    def search(start: Array, best: Optimum) -> Optimum:
        if optimizer is not None:
            start = approach(optimizer, target, layout, fixed, start)
        elif penalty is not None and layout.size > _COSTLY and likelihood.can_simulate:
            near = climb(with_plain_curvature, layout, fixed, start, best, _PLAIN_STEPS)
            free = ~(fixed | near.on_bound)
            step, _ = solve_definite(restricted(near.information, free), near.gradient * free)
            done = (near.status <= int(Status.BOUNDARY)) & (step @ near.gradient < CONVERGED)
            polish = lambda: climb(objective, layout, fixed, near.theta, best)
            return lax.cond(done, lambda: near, polish)
        return climb(objective, layout, fixed, start, best)

    best = best_of(search, candidates(likelihood, data, guess, fixed, penalty, objective))
    faults = likelihood.faults(best.theta, data).values()
    invalid = sum(jnp.sum(at) for at in faults) > 0
    return best._replace(status=best.status + flag(invalid, Status.INVALID_DATA))


def evaluate_interest(
    likelihood: Likelihood, data: Arrays, theta: Array, *, function: Traced[Array]
) -> tuple[Array, Array]:
    """A function of the parameters, and its gradient."""
    return jax.value_and_grad(lambda x: function({}, x))(theta)


class _Multiplier(NamedTuple):
    found: Optimum
    multiplier: Array
    stiffness: Array
    violation: Array
    steps: Array
    met: Array


def maximise_subject_to(
    likelihood: Likelihood,
    data: Arrays,
    guess: Array,
    value: Array,
    scale: Array,
    penalty: Penalty | None,
    *,
    function: Traced[Array],
    penalties: Penalties = (),
    draws: int = 0,
) -> Constrained:
    """The maximum where `function` equals `value`, by an augmented Lagrangian.

    It leaves the bounds to the Newton maximiser, and it needs no coordinate to solve for.
    `scale` is the function's standard error.
    """
    layout = likelihood.layout
    target = criterion(likelihood, data, penalty, penalties, draws)
    nothing_fixed = np.zeros(layout.size, bool)

    def excess(theta: Array) -> Array:
        return (function({}, theta) - value) / scale

    def improve(old: _Multiplier) -> _Multiplier:
        def augmented(theta: Array) -> Array:
            gap = excess(theta)
            return target(theta) - gap * (old.multiplier + 0.5 * old.stiffness * gap)

        start = old.found.theta
        found = climb(derivatives(augmented), layout, nothing_fixed, start, no_optimum(start))
        gap, normal = jax.value_and_grad(excess)(found.theta)
        normal = jnp.where(found.on_bound, 0.0, normal)
        solved, _ = solve_definite(restricted(found.information, ~found.on_bound), normal)
        compliance = jnp.sum(normal * solved)  # how far a unit of multiplier moves the function
        met = (gap * gap <= 1e-18 * compliance * old.stiffness) | (jnp.abs(gap) < 1e-13)
        # Newton's update of the multiplier where the penalty dominates; else stiffen it.
        firm = compliance * old.stiffness > 0.5
        multiplier = old.multiplier + gap * jnp.where(firm, 1 / compliance, old.stiffness)
        slack = ~firm | (jnp.abs(gap) > 0.25 * old.violation)
        stiffness = old.stiffness * jnp.where(slack, 10.0, 1.0)
        return _Multiplier(found, multiplier, stiffness, jnp.abs(gap), old.steps + 1, met)

    def unfinished(state: _Multiplier) -> Array:
        alive = (state.steps == 0) | ~has(state.found.status, Status.NOT_CONVERGED)
        return ~state.met & alive & (state.steps < _MAX_MULTIPLIER_STEPS)

    def search(start: Array, _: Optimum) -> Optimum:
        multiplier, stiffness, violation = np.array([0.0, 10.0, np.inf])
        begin = _Multiplier(
            no_optimum(start), multiplier, stiffness, violation, np.int64(0), np.bool_(False)
        )
        end = lax.while_loop(unfinished, improve, begin)
        # Among starts that miss the constraint, the nearest tells where the function's range ends.
        missed = -1e30 * (1 + jnp.log1p(end.violation))
        status = jnp.where(end.met, end.found.status, end.found.status | int(Status.NOT_CONVERGED))
        return end.found._replace(value=jnp.where(end.met, end.found.value, missed), status=status)

    best = best_of(search, candidates(likelihood, data, guess, nothing_fixed, penalty, None))
    level, gradient, information = derivatives(target)(best.theta)
    gap, normal, minus_curvature = derivatives(excess)(best.theta)
    # Stationarity on the free coordinates gives the multiplier; weights make that scale-free.
    movable = ~best.on_bound & (normal != 0)
    weight = jnp.where(movable | ~jnp.any(movable), 1 / jnp.abs(jnp.diag(best.information)), 0.0)
    multiplier = jnp.sum(weight * normal * gradient) / jnp.sum(weight * normal * normal)
    cornered = (best.value < -1e29) & (best.value > -np.inf) & ~jnp.any(movable)
    status = jnp.where(cornered, int(Status.OUT_OF_RANGE), best.status)
    optimum = best._replace(
        value=level - multiplier * gap,
        gradient=gradient,
        information=information - multiplier * minus_curvature,
        status=status,
    )
    return Constrained(optimum, normal * scale, multiplier / scale, value + gap * scale)
