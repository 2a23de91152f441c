"""Draws of new data, and the identities that they must satisfy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._random import as_key
from hola._types import Array, Arrays


def simulate(
    likelihood: Likelihood,
    data: Arrays,
    theta: Array,
    stream: Array,
    *,
    function: Traced[Arrays] | None = None,
) -> Arrays:
    """The random entries of one data set, from the model or from another generator."""
    if function is None:
        return likelihood.simulate(as_key(stream), theta, data)
    return function(data, theta, stream)


def both_logliks(likelihood: Likelihood, data: Arrays, theta: Array) -> tuple[Array, Array]:
    """The user's log-likelihood and the distribution's."""
    own = likelihood.distribution_terms(theta, data)
    return likelihood.loglik(theta, data), jnp.sum(own)


class Identities(NamedTuple):
    """For each draw and coordinate. `score`, `score² − information` and `dependence` average 0."""

    score: Array
    information: Array
    dependence: Array  # one unit's score times the other units' information


def identities(
    likelihood: Likelihood, data: Arrays, theta: Array, stream: Array, *, draws: int
) -> Identities:
    def derivatives(drawn: Arrays, direction: Array) -> tuple[Array, Array]:
        def slope(x: Array) -> Array:
            return jax.jvp(lambda x: likelihood.terms(x, drawn).ravel(), (x,), (direction,))[1]

        return jax.jvp(slope, (theta,), (direction,))

    def one(mean: Array, draw: tuple[Array, Array]) -> tuple[Array, Identities]:
        key, count = draw
        drawn = {**data, **likelihood.simulate(key, theta, data)}
        scores, curvatures = jax.vmap(lambda e: derivatives(drawn, e))(np.eye(len(theta)))
        # The mean of the earlier draws centres this one without biasing it.
        centred = curvatures - mean
        others = centred.sum(axis=1, keepdims=True) - centred
        dependence = jnp.sum(scores * others, axis=1) * (count > 1)
        return mean + centred / count, Identities(scores.sum(1), -curvatures.sum(1), dependence)

    units = jax.eval_shape(likelihood.terms, theta, data).size
    keys = jax.random.split(as_key(stream), draws)
    return lax.scan(one, jnp.zeros((len(theta), units)), (keys, 1.0 + np.arange(draws)))[1]
