"""The highest maximum of the log-likelihood, penalised or not, with some coordinates held."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation import expectation, expected_information
from hola._linalg import restricted, solve_definite
from hola._search.barrier import ascend, unbarred
from hola._search.first_order import LBFGS, approach
from hola._search.newton import (
    CONVERGED,
    Objective,
    Optimum,
    best_of,
    climb,
    derivatives,
)
from hola._search.survey import survey
from hola._status import Status, flag
from hola._types import Array, Arrays, Matrix, Scalar, Stream, Vector

Penalties: TypeAlias = tuple[Traced, ...]

_COSTLY = 8  # parameters, above which a penalty's Hessian is used only in trouble
_PLAIN_STEPS = 30  # without that Hessian; needing more is trouble


class Penalty(NamedTuple):
    """Which of the model's penalties to add, and what a simulated information needs."""

    weights: Array  # one for each declared penalty: one kernel serves them all
    anchor: Vector
    stream: Stream
    starts: Array  # more of them, one a row: a penalty can give a concave likelihood several peaks


def criterion(
    likelihood: Likelihood, data: Arrays, penalty: Penalty | None, terms: Penalties, draws: int
) -> Callable[[Vector], Scalar]:
    if penalty is None:
        return lambda theta: likelihood.loglik(theta, data)
    anchor = jnp.where(jnp.isnan(penalty.anchor), likelihood.starts(data)[0], penalty.anchor)
    read = np.any([term.shapes[0].value for term in terms], axis=0)
    expected = expectation(likelihood, data, anchor, penalty.stream, draws) if read.any() else None

    def penalised(theta: Vector) -> Scalar:
        unread = np.zeros((len(theta),) * 2)
        information = expected_information(expected, theta, read) if expected else unread
        total = likelihood.loglik(theta, data)
        for k, term in enumerate(terms):
            total += jnp.where(penalty.weights[k] != 0, term(data, theta, information)[1], 0.0)
        return total

    return penalised


def candidates(
    likelihood: Likelihood,
    data: Arrays,
    guess: Vector,
    fixed: Vector,
    everywhere: Scalar,
    penalty: Penalty | None,
    objective: Objective | None,
) -> Array:
    """The guess, unless it is all NaN; then, to search `everywhere`, the model's own starts."""
    layout = likelihood.layout
    starts = likelihood.starts(data)
    guess = jnp.where(jnp.isnan(guess) & ~jnp.isnan(guess).all(), starts[0], guess)
    if penalty is not None:
        starts = jnp.concatenate([starts, penalty.starts])
    starts = jnp.where(jnp.isnan(starts) | ~everywhere, np.nan, jnp.where(fixed, guess, starts))
    starts = jnp.minimum(jnp.maximum(starts, layout.lower), layout.upper)
    if objective is not None and (k := likelihood.scanned) is not None:
        starts = survey(objective, starts, fixed, k)
        surveyed = everywhere & jnp.any(fixed) & ~jnp.all(fixed)  # which does better than a guess
        guess = jnp.where(surveyed, np.nan, guess)
    return jnp.concatenate([guess[None], starts])


def maximise(
    data: Arrays,
    guess: Vector,
    fixed: Vector,
    everywhere: Scalar,
    penalty: Penalty | None,
    *,
    likelihood: Likelihood,
    penalties: Penalties = (),
    draws: int = 0,
    optimizer: Hashable = None,
) -> Optimum:
    """The maximum with the `fixed` coordinates held at `guess`. A mask, so one kernel does all.

    With an `optimizer`, Newton's method only polishes what that finds, and gives the status.
    """
    layout, target = likelihood.layout, criterion(likelihood, data, penalty, penalties, draws)
    objective = jax.jit(derivatives(target))  # traced once, for the survey and the climb

    def with_plain_curvature(theta: Vector) -> tuple[Scalar, Vector, Matrix]:
        information = derivatives(lambda x: likelihood.loglik(x, data))(theta)[2]
        return *jax.value_and_grad(target)(theta), information

    def search(start: Vector, best: Optimum) -> Optimum:
        if optimizer is not None:
            start = approach(optimizer, target, layout, fixed, start)
        elif (
            penalty is not None
            and layout.size > _COSTLY
            and likelihood.can_simulate
            and not layout.regions
        ):
            near = climb(with_plain_curvature, layout, fixed, start, best, _PLAIN_STEPS)
            free = ~(fixed | near.on_bound)
            step, _ = solve_definite(restricted(near.information, free), near.gradient * free)
            done = (near.status <= int(Status.BOUNDARY)) & (step @ near.gradient < CONVERGED)
            polish = lambda: climb(objective, layout, fixed, near.theta, best)
            return lax.cond(done, lambda: near, polish)
        return ascend(objective, layout, fixed, start, best)

    best = best_of(
        search, candidates(likelihood, data, guess, fixed, everywhere, penalty, objective)
    )
    best = unbarred(layout, fixed, best)
    faults = likelihood.faults(best.theta, data).values()
    invalid = sum(jnp.sum(at) for at in faults) > 0
    return best._replace(status=best.status + flag(invalid, Status.INVALID_DATA))


def come_closer(
    data: Arrays,
    start: Vector,
    fixed: Vector,
    penalty: Penalty | None,
    *,
    likelihood: Likelihood,
    penalties: Penalties,
    draws: int,
) -> Vector:
    """Where L-BFGS gets to, from a point at which Newton's method stalled."""
    target = criterion(likelihood, data, penalty, penalties, draws)
    return approach(LBFGS, target, likelihood.layout, fixed, start)
