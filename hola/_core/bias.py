"""Mean and median bias reduction: the adjusted score, and its root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.linalg import SINGULAR, restricted, solve_definite
from hola._base.status import Status, flag
from hola._base.types import Array, Arrays, Matrix, Scalar, Stream, Vector
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation.forms import Expectation, expected_information
from hola._expectation.own import Own
from hola._expectation.parts import Likelihood as Parts
from hola._search.barrier import barred, entered, followed, log_slacks, unbarred
from hola._search.lagrangian import Goal
from hola._search.newton import Optimum, against_bound, no_optimum, within_bounds

MAX_PARAMETERS = 200
_MAX_EVALUATIONS = 300
_CONVERGED, _SIMULATED_CONVERGED = 1e-18, 1e-8  # squared steps, in standard errors
_NEARLY = 1e4  # times that still counts, when the evaluations run out
_LENGTHS = 0.05, 5.0  # of a step, as a multiple of the scoring step
_OVERSHOOT = 4  # a rise in the decrement by this factor refuses a step, and divides its length
_SETTLED = 0.02, 40  # the decrement, or the evaluations, from which a simulated K keeps its draws


def adjustment(expected: Expectation, theta: Vector, median: bool) -> tuple[Vector, Matrix]:
    """What to add to the score, and the expected information.

    Mean (Firth, 1993): A*_t = ½ Σ i^rs (P + Q)_rst, where P + Q = ∂a∂a∂b K.
    Median (Kenne Pagui, Salvan and Sartori, 2017): A* − i·F, where F_t is P/3 + Q/2 along column
    t of i⁻¹, over i^tt, and Q = ∂a∂b∂b K. Derivatives along columns never form a p³ array.
    """
    identity = np.eye(len(theta))
    information = expected_information(expected, theta)
    inverse, _ = solve_definite(information, identity)

    def along(function: Callable[[Array], Array], direction: Array) -> Callable[[Array], Array]:
        return lambda x: jax.jvp(function, (x,), (direction,))[1]

    def trace(b: Array) -> Array:
        term = lambda unit, column: along(along(lambda a: expected(a, b), unit), column)(theta)
        return jnp.sum(jax.vmap(term)(identity, inverse))

    def skewness(column: Array) -> Array:
        def slope(a: Array, b: Array) -> Array:
            return along(lambda b: along(lambda a: expected(a, b), column)(a), column)(b)

        return jax.jvp(slope, (theta, theta), (column / 3, column / 6))[1]

    mean = 0.5 * jax.grad(trace)(theta)
    if not median:
        return mean, information
    f = jax.vmap(skewness)(inverse) / jnp.sum(inverse * identity, axis=1)
    return mean - jnp.sum(information * f, axis=1), information


def adjusted_score(
    parts: Parts, theta: Vector, median: bool, own: Own | None
) -> tuple[Scalar, Vector, Matrix]:
    """The log-likelihood, the score plus its adjustment, and the expected information."""
    loglik, score = jax.value_and_grad(parts._model.loglik)(theta, parts._data)
    if own:
        return loglik, score + own(parts, theta), parts.expected_information(theta)
    extra, information = adjustment(parts._expected(theta), theta, median)
    return loglik, score + extra, information


class _Scoring(NamedTuple):
    found: Optimum  # its gradient is the adjusted score, its information the expected
    step: Array
    decrement: Array
    length: Array  # the multiple of `step` to try next
    anchor: Array
    settled: Array  # near the root, a simulated K keeps its draws
    evaluations: Array


def solve_adjusted_score(
    data: Arrays,
    guess: Vector,
    fixed: Vector,
    goal: Goal,
    stream: Stream,
    *,
    likelihood: Likelihood,
    median: bool,
    draws: int,
    function: Traced[Array] | None = None,
    own: Own | None = None,
) -> Optimum:
    """Solve score + A = 0 by scoring, with `fixed` coordinates held and `function` at its goal.

    NaN in `guess` stands for the model's first start. Step lengths are Barzilai and Borwein's
    (1988), because plain scoring can cycle.
    """
    layout = likelihood.layout
    tolerance = _CONVERGED if likelihood.closed_form else _SIMULATED_CONVERGED

    def solve(layout: Layout, start: Vector, weight: Scalar) -> Optimum:
        def iterate(old: _Scoring) -> _Scoring:
            move = within_bounds(layout, old.found.theta, old.length * old.step)
            theta = jnp.clip(old.found.theta + move, layout.lower, layout.upper)
            anchor = jnp.where(old.settled, old.anchor, theta)
            parts = Parts(data, stream, anchor, likelihood, draws)
            equations = lambda x: adjusted_score(parts, x, median, own)
            whole = barred(equations, logs_at, weight) if layout.regions else equations
            loglik, score, information = whole(theta)
            score += 0 * loglik if layout.regions else 0.0  # NaN outside
            on_bound = ~fixed & against_bound(layout, theta, score, information)
            free = ~(fixed | on_bound)
            metric = restricted(information, free)
            step, pivot = solve_definite(metric, score * free)
            if function is not None:
                level, normal = jax.value_and_grad(lambda x: goal.of(function, data, x))(theta)
                towards, _ = solve_definite(metric, normal * free)
                step += (
                    towards
                    * (goal.value - level - jnp.sum(normal * step))
                    / jnp.sum(normal * towards)
                )

            def inner(u: Array, v: Array) -> Array:
                return jnp.sum(u[:, None] * metric * v)

            decrement = inner(step, step)
            secant = inner(move, move) / inner(move, old.step - step)
            length = jnp.where(secant > 0, jnp.clip(secant, *_LENGTHS), 1.0)
            status = (
                flag(jnp.any(on_bound), Status.BOUNDARY)
                + flag(~(decrement < _NEARLY * tolerance), Status.NOT_CONVERGED)
                + flag(pivot < SINGULAR, Status.SINGULAR_INFORMATION)
            )
            point = theta, loglik, score, information
            found = Optimum(*point, on_bound, 0 * theta, status, old.found.rival, np.array(False))
            count = old.evaluations + 1
            settled = old.settled | (decrement < _SETTLED[0]) | (count > _SETTLED[1])
            taken = _Scoring(found, step, decrement, length, anchor, settled, count)
            refused = old._replace(length=old.length / _OVERSHOOT, evaluations=count)
            # Far from the root the decrement may have to rise; a leap in it is an overshoot.
            return choose(decrement <= _OVERSHOOT * old.decrement + 1e-6, taken, refused)

        def unfinished(state: _Scoring) -> Array:
            alive = (state.evaluations == 0) | jnp.isfinite(state.decrement)
            return alive & (state.decrement > tolerance) & (state.evaluations < _MAX_EVALUATIONS)

        one, no = np.array(1.0), np.array(False)
        begin = _Scoring(no_optimum(start), 0 * start, one * np.inf, one, start, no, np.array(0))
        return lax.while_loop(unfinished, iterate, begin).found

    start: Vector = jnp.where(jnp.isnan(guess), likelihood.starts(data)[0], guess)
    if not layout.regions:
        return solve(layout, start, np.zeros(()))
    given, (fixed, start) = fixed, entered(layout, fixed, start)
    logs_at = lambda theta: log_slacks(layout, theta, fixed)
    return unbarred(layout, given, followed(solve, logs_at, layout, fixed, start))
