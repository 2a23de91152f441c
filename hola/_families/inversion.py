"""Counts drawn by inverting their distribution function.

JAX's samplers take dozens of uniform numbers for each count, and this takes one. A count also moves
with its parameters by steps of 1, so a simulated K is nearly smooth in the point where it is drawn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array
from hola._families.functions import log1p_ratio, log_factorial
from hola._internals.rarely import where_rarely

_LARGEST_MEAN = 300.0  # the work grows with the mean, and the chance of 0 must not underflow
_LARGEST_RATE = 1e4
_TAIL = 9  # standard deviations, below which a Poisson count has a chance of under 10⁻¹⁸
_NEGLIGIBLE = 1e-17  # a chance beside the total so far, where rounding keeps that short of 1
_AT_ONCE = 8  # counts tried in one turn of the loop


class _Summing(NamedTuple):
    k: Array
    chance: Array  # of k
    total: Array  # the chance of k or less
    drawn: Array  # how many totals so far were below the uniform number


def _inverted(key: jax.Array, chance_of_0: Array, ratio: Callable[[Array], Array]) -> Array:
    """`ratio(k)` is the chance of k + 1 over that of k."""
    uniform = jax.random.uniform(key, chance_of_0.shape)
    short = lambda at: (at.total < uniform) & (at.chance > _NEGLIGIBLE * at.total)

    def onwards(at: _Summing) -> _Summing:
        for _ in range(_AT_ONCE):
            chance = at.chance * ratio(at.k)
            at = _Summing(at.k + 1, chance, at.total + chance, at.drawn + (at.total < uniform))
        return at

    begin = _Summing(np.zeros(()), chance_of_0, chance_of_0, jnp.zeros(chance_of_0.shape))
    return lax.while_loop(lambda at: short(at).any(), onwards, begin).drawn


def _elsewhere(
    others: Array, sampler: Callable[[jax.Array], Array], key: jax.Array, drawn: Array
) -> Array:
    """JAX's sampler for the `others`."""
    return where_rarely(others, lambda yes: 1.0 * sampler(jax.random.fold_in(key, yes)), drawn)


def poisson(key: jax.Array, rate: Array, shape: tuple[int, ...]) -> Array:
    """It counts from the least value that has any chance, so the work grows with √rate."""
    rate = jnp.broadcast_to(rate, shape)
    small = (rate >= 0) & (rate <= _LARGEST_RATE)
    mean = jnp.where(small, rate, 0.0)
    least = jnp.floor(jnp.maximum(mean - _TAIL * jnp.sqrt(mean), 0.0))
    chance = jnp.exp(least * jnp.log(jnp.maximum(mean, 1.0)) - mean - log_factorial(least))
    drawn = least + _inverted(key, chance, lambda k: mean / (least + k + 1))
    return _elsewhere(~small, lambda key: jax.random.poisson(key, rate), key, drawn)


def negative_binomial(
    key: jax.Array, mean: Array, dispersion: Array, shape: tuple[int, ...]
) -> Array:
    def as_a_mixture(key: jax.Array) -> Array:
        (first, second), size = jax.random.split(key), 1 / jnp.maximum(dispersion, 1e-12)
        return jax.random.poisson(second, mean * jax.random.gamma(first, size, shape) / size)

    mean = jnp.broadcast_to(mean, shape)
    small = (mean >= 0) & (dispersion >= 0) & (mean * (1 + dispersion) <= _LARGEST_MEAN)
    kept, spread = jnp.where(small, mean, 0.0), jnp.where(small, dispersion, 0.0)
    odds = kept / (1 + spread * kept)
    ratio = lambda k: odds * (1 + k * spread) * (1 / (k + 1))
    drawn = _inverted(key, jnp.exp(-kept * log1p_ratio(spread * kept)), ratio)
    return _elsewhere(~small, as_a_mixture, key, drawn)


def binomial(key: jax.Array, n: Array, chance: Array, shape: tuple[int, ...]) -> Array:
    """It counts the rarer outcome."""
    n, chance = jnp.broadcast_to(n, shape), jnp.broadcast_to(chance, shape)
    rare = jnp.minimum(chance, 1 - chance)
    small = (rare >= 0) & (n >= 0) & (n % 1 == 0) & (n * rare <= _LARGEST_MEAN)
    trials, rare = jnp.where(small, n, 0.0), jnp.where(small, rare, 0.0)
    odds = rare / (1 - rare)
    ratio = lambda k: odds * (trials - k) * (1 / (k + 1))
    drawn = _inverted(key, jnp.exp(trials * jnp.log1p(-rare)), ratio)
    drawn = jnp.where(chance > 0.5, trials - drawn, drawn)
    return _elsewhere(~small, lambda key: jax.random.binomial(key, n, chance), key, drawn)
