"""The highest maximum of the log-likelihood, penalised or not, with some coordinates held."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.linalg import restricted, solve_definite
from hola._base.status import Status, flag
from hola._base.types import Array, Arrays, Matrix, Scalar, Stream, Vector
from hola._declaration.layout import Layout
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation.forms import expectation, expected_information
from hola._expectation.own import Own
from hola._expectation.parts import Likelihood as Parts
from hola._search.ascent import ascend
from hola._search.barrier import unbarred
from hola._search.first_order import LBFGS, approach
from hola._search.highest import best_of
from hola._search.newton import CONVERGED, Optimum, climb, derivatives
from hola._search.survey import survey

Penalties: TypeAlias = tuple[Traced, ...] | Own  # the model's, or a user's function of its parts

_COSTLY = 8  # parameters, above which a penalty's Hessian is used only in trouble
_PLAIN_STEPS = 30  # without that Hessian; needing more is trouble


class Penalty(NamedTuple):
    """Which of the model's penalties to add, and what a simulated information needs."""

    weights: Array  # one for each declared penalty: one kernel serves them all
    anchor: Vector
    stream: Stream
    starts: Array  # more of them, one a row: a penalty can give a concave likelihood several peaks


class Tilt(NamedTuple):
    """A quadratic to add to the criterion. With it a constraint is data: see _core/tilting.py."""

    origin: Vector
    slope: Vector
    bend: Matrix  # minus its Hessian

    def at(self, theta: Vector) -> tuple[Scalar, Vector, Matrix]:
        """As an `Objective`, for one θ or for a batch."""
        move = theta - self.origin
        slope = self.slope - (self.bend * move[..., None, :]).sum(axis=-1)
        return ((self.slope + slope) * move).sum(axis=-1) / 2, slope, self.bend


def criterion(
    likelihood: Likelihood, data: Arrays, penalty: Penalty | None, terms: Penalties, draws: int
) -> Callable[[Vector], Scalar]:
    if penalty is None:
        return lambda theta: likelihood.loglik(theta, data)
    anchor = jnp.where(jnp.isnan(penalty.anchor), likelihood.starts(data)[0], penalty.anchor)
    if isinstance(terms, Own):
        parts = Parts(data, penalty.stream, anchor, likelihood, draws)
        return lambda theta: likelihood.loglik(theta, data) + terms(parts, theta)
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
    layout: Layout,
    starts: Array,
    guess: Vector,
    fixed: Vector,
    everywhere: Scalar,
    penalty: Penalty | None,
) -> tuple[Vector, Array]:
    """The guess, unless it is all NaN; and, to search `everywhere`, the model's own starts."""
    guess = jnp.where(jnp.isnan(guess) & ~jnp.isnan(guess).all(), starts[0], guess)
    if penalty is not None:
        starts = jnp.concatenate([starts, penalty.starts])
    starts = jnp.where(jnp.isnan(starts) | ~everywhere, np.nan, jnp.where(fixed, guess, starts))
    return guess, jnp.minimum(jnp.maximum(starts, layout.lower), layout.upper)


def maximise(
    data: Arrays,
    guess: Vector,
    fixed: Vector,
    everywhere: Scalar,
    penalty: Penalty | None,
    settled: Vector | None = None,
    tilt: Tilt | None = None,
    roughly: Scalar | None = None,
    *,
    likelihood: Likelihood,
    penalties: Penalties = (),
    draws: int = 0,
    optimizer: Hashable = None,
) -> Optimum:
    """The maximum with the `fixed` coordinates held at `guess`. A mask, so one kernel does all.

    With an `optimizer`, Newton's method only polishes what that finds, and gives the status.
    `settled` and `roughly` are for `ascend`. A `tilt` is in the result's value and derivatives too.
    """
    layout, target = likelihood.layout, criterion(likelihood, data, penalty, penalties, draws)
    objective, scanned = jax.jit(derivatives(target)), likelihood.scanned
    units = math.prod(likelihood.conditional_shape)
    if tilt is not None:
        plain = objective
        objective = lambda theta: jax.tree.map(jnp.add, plain(theta), tilt.at(theta))  # type: ignore[assignment]
    guess, starts = candidates(layout, likelihood.starts(data), guess, fixed, everywhere, penalty)
    if scanned is not None:  # a survey does better than a guess at a constrained fit
        starts = survey(objective, starts, fixed, scanned)
        guess = jnp.where(everywhere & jnp.any(fixed) & ~jnp.all(fixed), np.nan, guess)

    def after_the_optimizer(start: Vector, best: Optimum) -> Optimum:
        near = approach(optimizer, target, layout, fixed, start)
        return ascend(objective, layout, fixed, near[None], units)

    def with_plain_curvature(theta: Vector) -> tuple[Scalar, Vector, Matrix]:
        information = derivatives(lambda x: likelihood.loglik(x, data))(theta)[2]
        return *jax.value_and_grad(target)(theta), information

    def sparing_the_hessian(start: Vector, best: Optimum) -> Optimum:
        near = climb(with_plain_curvature, layout, fixed, start, best, _PLAIN_STEPS)
        free = ~(fixed | near.on_bound)
        step, _ = solve_definite(restricted(near.information, free), near.gradient * free)
        done = (near.status <= int(Status.BOUNDARY)) & (step @ near.gradient < CONVERGED)
        polish = lambda: climb(objective, layout, fixed, near.theta, best)
        return lax.cond(done, lambda: near, polish)

    starts = jnp.vstack([guess, starts])
    if optimizer is not None:
        best = best_of(after_the_optimizer, starts, layout, units)
    elif (
        penalty is not None
        and layout.size > _COSTLY
        and likelihood.can_simulate
        and not layout.regions
    ):
        best = best_of(sparing_the_hessian, starts, layout, units)
    else:
        inexact = likelihood.is_approximate
        best = ascend(objective, layout, fixed, starts, units, settled, roughly, inexact)
    best = unbarred(layout, fixed, best)
    faults = likelihood.faults(best.theta, data).values()
    invalid = sum(jnp.sum(at) for at in faults) > 0
    status = best.status | flag(likelihood.on_an_edge(best.theta, data), Status.BOUNDARY)
    return best._replace(status=status + flag(invalid, Status.INVALID_DATA))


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
