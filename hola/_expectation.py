"""K(a, b) = E_a[l(b; Y)], the expected log-likelihood: the one seam of the library.

Every higher-order quantity is a derivative of K. No statistic knows whether K came in closed
form or from simulation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood
from hola._random import as_key
from hola._types import Array, Arrays

Expectation: TypeAlias = Callable[[Array, Array], Array]

BINS = 20  # independent groups of draws, for the jackknife
_BLOCK = 400_000  # simulated values held at once, times the number of parameters


def expectation(
    likelihood: Likelihood,
    data: Arrays,
    anchor: Array,
    stream: Array,
    draws: int,
    moves: bool = True,
) -> Expectation:
    """K in closed form if the family has one; otherwise from `draws` data sets made at `anchor`.

    If `a` only ever has the value of `anchor`, `moves=False` saves a third of the work.
    """
    if likelihood.closed_form:
        return _closed_form(likelihood, data)
    return _simulated(likelihood, data, anchor, as_key(stream), draws, moves)


def resamples(
    likelihood: Likelihood,
    data: Arrays,
    anchor: Array,
    stream: Array,
    draws: int,
    rounds: Array,
    derivatives: Callable[[Expectation], Any],
) -> Any:
    """Derivatives of K at a = `anchor`, stacked: the estimate, then any jackknife replicates.

    Each of `BINS` groups takes `rounds` blocks of `draws` draws. `rounds` is an array, so more
    draws need neither more memory nor a new compilation.
    """
    if likelihood.closed_form:
        return jax.tree.map(lambda x: x[None], derivatives(_closed_form(likelihood, data)))
    key = as_key(stream)

    @jax.jit  # traced once, for its shapes and for the loop
    def of_block(index: Array) -> Any:
        return derivatives(
            _simulated(likelihood, data, anchor, jax.random.fold_in(key, index), draws, False)
        )

    def add(index: Array, sums: Any) -> Any:
        here = jnp.arange(BINS) == index % BINS
        return jax.tree.map(
            lambda total, x: total + jnp.where(here.reshape((BINS,) + (1,) * x.ndim), x, 0.0),
            sums,
            of_block(index),
        )

    def jackknife(bins: Array) -> Array:
        total = bins.sum(axis=0)
        means = jnp.concatenate([total[None] / BINS, (total - bins) / (BINS - 1)]) / rounds
        return means * draws / (draws - 1)  # a block's covariances are about its own means

    zeros = jax.tree.map(lambda x: jnp.zeros((BINS, *x.shape)), of_block.eval_shape(rounds))
    return jax.tree.map(jackknife, lax.fori_loop(0, BINS * rounds, add, zeros))


def jackknife_error(values: Array) -> Array:
    """The Monte Carlo error of `values[..., 0]`, from the replicates after it. NumPy or JAX."""
    if values.shape[-1] == 1:
        return np.zeros(values.shape[:-1])
    return ((BINS - 1) * values[..., 1:].var(axis=-1)) ** 0.5


def _closed_form(likelihood: Likelihood, data: Arrays) -> Expectation:
    expected = jax.jit(lambda *at: likelihood.expected_loglik(*at))  # traced once, for all uses
    return lambda a, b: expected(a, b, data)


def _simulated(
    likelihood: Likelihood, data: Arrays, anchor: Array, key: Array, draws: int, moves: bool
) -> Expectation:
    """Importance sampling, weighted unit by unit.

    At a = anchor the derivatives in a are exactly sample covariances with the score.
    """
    anchor = lax.stop_gradient(anchor)
    per_draw = sum(value.size for value in data.values()) * likelihood.layout.size
    blocks = math.ceil(draws / max(1, _BLOCK // per_draw))
    keys = jax.random.split(key, (blocks, math.ceil(draws / blocks)))
    counted = np.arange(keys.size).reshape(keys.shape) < draws  # so that blocks change no result

    def sums(a: Array, b: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        def one(key: Array, counted: Array) -> tuple[Array, Array]:
            drawn = {**data, **likelihood.simulate(key, anchor, data)}
            at_a = likelihood.terms(a, drawn)
            at_anchor = likelihood.terms(anchor, drawn) if moves else lax.stop_gradient(at_a)
            weight = counted * (jnp.exp if moves else _exp_at_zero)(at_a - at_anchor)
            return weight * (likelihood.terms(b, drawn) - at_anchor), weight

        weighted, weights = jax.vmap(one)(*block)
        return weighted.sum(axis=0), weights.sum(axis=0)

    def expected(a: Array, b: Array) -> Array:
        if blocks == 1:
            weighted, weights = sums(a, b, (keys[0], counted[0]))
        else:
            parts = lax.map(jax.checkpoint(functools.partial(sums, a, b)), (keys, counted))
            weighted, weights = (part.sum(axis=0) for part in parts)
        return jnp.sum(weighted / weights)

    return expected


@jax.custom_jvp
def _exp_at_zero(x: Array) -> Array:
    """A constant 1, which XLA can fold away, with the derivatives of exp.

    It must seem to depend on x: `vmap` needs a function and its rule to agree on what is mapped.
    """
    return lax.select(np.True_, jnp.ones_like(x), x)


_exp_at_zero.defjvps(lambda tangent, _, x: tangent * _exp_at_zero(x))


def cross_derivative(expected: Expectation, a: Array, b: Array) -> Array:
    """∂a∂b K, rows from a: the covariance under a of the scores at a and at b."""
    return jax.jacfwd(jax.grad(expected, 0), 1)(a, b)


def expected_information(expected: Expectation, theta: Array) -> Array:
    return cross_derivative(expected, theta, theta)
