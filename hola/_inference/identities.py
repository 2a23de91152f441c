"""Draws of new data, and the identities that they must satisfy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.streams import as_key
from hola._base.types import Array, Arrays, Scalar, Stream, Vector
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._declaration.units import masked, weighted
from hola._expectation.forms import over_outcomes


def simulate(
    data: Arrays,
    theta: Vector,
    stream: Stream,
    *,
    likelihood: Likelihood,
    function: Traced[Arrays] | None = None,
) -> Arrays:
    """The random entries of one data set, from the model or from another generator."""
    if function is None:
        return likelihood.simulate(as_key(stream), theta, data)
    return function(data, theta, stream)


def loglik(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> Scalar:
    return likelihood.loglik(theta, data)


def both_logliks(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> tuple[Array, Array]:
    """The user's log-likelihood and the distribution's."""
    own = likelihood.distribution_terms(theta, data)
    return likelihood.loglik(theta, data), jnp.sum(weighted(own, data))


class Identities(NamedTuple):
    """For each draw and coordinate. `score`, `score² − information` and `dependence` average 0."""

    score: Array
    information: Array
    dependence: Array  # one unit's score times the other units' information


def identities(data: Arrays, drawn: Arrays, theta: Vector, *, likelihood: Likelihood) -> Identities:
    """For a block of data sets, drawn at `theta`."""

    def derivatives(entries: Arrays, direction: Vector) -> tuple[Array, Array]:
        terms = lambda x: likelihood.terms(x, {**data, **entries}).ravel()
        return jax.jvp(lambda x: jax.jvp(terms, (x,), (direction,))[1], (theta,), (direction,))

    def one(mean: Array, draw: tuple[Arrays, Scalar]) -> tuple[Array, Identities]:
        entries, count = draw
        scores, curvatures = jax.vmap(lambda e: derivatives(entries, e))(np.eye(len(theta)))
        # The mean of the earlier draws centres this one without biasing it.
        centred = curvatures - mean
        others = centred.sum(axis=1, keepdims=True) - centred
        dependence = jnp.sum(scores * others, axis=1) * (count > 1)
        return mean + centred / count, Identities(scores.sum(1), -curvatures.sum(1), dependence)

    units, draws = (
        jax.eval_shape(likelihood.terms, theta, data).size,
        len(next(iter(drawn.values()))),
    )
    none: Array = jnp.zeros((len(theta), units))
    return lax.scan(one, none, (drawn, 1.0 + np.arange(draws)))[1]


def missing_chance(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> Scalar:
    """How far a unit's outcomes are from having a total chance of 1, at worst."""

    def chances(entries: Arrays, counted: Array) -> Array:
        terms = jax.vmap(lambda x: likelihood.terms(theta, {**data, **x}))(entries)
        return jnp.sum(counted * jnp.exp(terms), axis=0)

    return jnp.max(masked(jnp.abs(over_outcomes(likelihood, data, chances) - 1), data))


def pivot_misfit(data: Arrays, points: Array, errors: Vector, *, likelihood: Likelihood) -> Scalar:
    """Chance is conserved as y moves with θ along V: score + V ∂l/∂y + ∂V/∂y = 0 for each unit.

    A term in y alone, which a log-likelihood may leave out, adds a multiple of V. So this gives the
    most that remains beyond such a multiple, at several `points`. It is 0 if the units are linked.
    """
    y = data["y"]
    pivot = lambda theta, y: likelihood.pivot(theta, {**data, "y": y})
    terms = lambda theta, y: likelihood.terms(theta, {**data, "y": y})
    slope = lambda f, y, move=1.0: jax.jvp(f, (y,), (jnp.ones_like(y) * move,))[1]

    def flow(theta: Vector) -> tuple[Array, Array]:
        V = lambda y: -jax.jacfwd(pivot)(theta, y) / slope(lambda y: pivot(theta, y), y)[..., None]
        along = slope(lambda y: terms(theta, y), y)[..., None]
        return V(y) * errors, (jax.jacfwd(terms)(theta, y) + V(y) * along + slope(V, y)) * errors

    V, rest = jax.vmap(flow)(points)
    multiple = jnp.sum(V * rest, (0, -1), keepdims=True) / jnp.sum(V * V, (0, -1), keepdims=True)
    move, at_first = np.cos(np.arange(y.size)).reshape(y.shape), lambda y: pivot(points[0], y)
    apart = jnp.allclose(slope(at_first, y, move), move * slope(at_first, y))
    return jnp.where(apart, masked(jnp.abs(rest - multiple * V).max((0, -1)), data).max(), 0.0)
