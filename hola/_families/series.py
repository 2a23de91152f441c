"""A stationary normal series, in which each value depends on the one before."""

import copy
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from hola._base.types import Array, Values
from hola._families.base import LOG_2PI, Family, floats

_DIGITS = 24  # of a gap, in binary


class AR1(Family):
    """A series along the last axis, with the variance `var` and the correlation `rho` ** lag.

    `times` are rising numbers, for a series with gaps. Unless the gaps are whole, `rho` must be
    positive. `restarts` is true where a new series begins within a row. `var` and `rho` may differ
    between rows, with a last axis of length 1.
    """

    _of_vectors = True

    def __init__(
        self,
        mean: Values,
        *,
        var: Values,
        rho: Values,
        times: Values | None = None,
        restarts: Values | None = None,
    ) -> None:
        self.mean, self.var, self.rho = floats(mean, var, rho)
        self.times = None if times is None else floats(times)[0]
        self.restarts = None if restarts is None else floats(restarts)[0]

    def over(self, shape: tuple[int, ...]) -> Self:
        whole = copy.copy(self)
        whole.mean = jnp.broadcast_to(self.mean, shape)
        return whole

    def links(self, shape: tuple[int, ...]) -> Array:
        """Each value's correlation with the one before, which is 0 for the first."""
        steps = jnp.broadcast_to(self.rho, shape)[..., 1:]
        if self.times is not None:
            gaps = jnp.diff(self.times)
            whole = (gaps % 1 == 0) & (gaps < 2**_DIGITS)
            other = jnp.exp(gaps * jnp.log(jnp.where(whole, 1.0, steps)))
            steps = jnp.where(whole, _power(steps, gaps.astype(int)), other)
            steps = jnp.where(gaps > 0, steps, jnp.nan)
        if self.restarts is not None:
            steps = steps * (1 - self.restarts[..., 1:])
        return jnp.pad(steps, [(0, 0)] * (len(shape) - 1) + [(1, 0)])

    def _innovations(self, y: Array) -> tuple[Array, Array]:
        """What each value adds to what the one before predicts, and the variance of that."""
        centred, links = y - self.mean, self.links(jnp.broadcast_shapes(self.shape, jnp.shape(y)))
        return centred - links * jnp.roll(centred, 1, axis=-1), self.var * (1 - links**2)

    def log_prob(self, y: Array) -> Array:
        new, var = self._innovations(*floats(y))
        return -0.5 * jnp.sum(LOG_2PI + jnp.log(var) + new**2 / var, axis=-1)

    def expected_log_prob(self, truth: Self) -> Array:
        (bias, var), links = self._innovations(truth.mean), self.links(self.shape)
        spread = truth.var * (1 - 2 * links * truth.links(self.shape) + links**2)
        return -0.5 * jnp.sum(jnp.log(var) + (bias**2 + spread) / var, axis=-1)

    def pivot(self, y: Array) -> Array:
        new, var = self._innovations(y)
        return new * lax.rsqrt(var)

    def faults(self) -> dict[str, Array]:
        return {
            "the variance is not positive": ~(self.var > 0),
            "rho is not between -1 and 1": ~(self.rho**2 < 1),
        }

    def outside_support(self, y: Array) -> dict[str, Array]:
        gaps = jnp.ones(1) if self.times is None else jnp.diff(self.times)
        return {"the times are not rising": ~(gaps > 0)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return self.mean + jnp.sqrt(self.var) * coloured(
            jax.random.normal(key, shape), self.links(shape)
        )


def coloured(noise: Array, links: Array) -> Array:
    """A series of variance 1, from independent standard normals."""
    step = lambda last, now: (now[0] * last + now[1],) * 2
    along = tuple(jnp.moveaxis(x, -1, 0) for x in (links, noise * jnp.sqrt(1 - links**2)))
    return jnp.moveaxis(lax.scan(step, jnp.zeros(noise.shape[:-1]), along)[1], 0, -1)


def _power(x: Array, exponents: Array) -> Array:
    """By squaring, so that every derivative is finite at 0."""

    def digit(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        found, square = state
        return (found * jnp.where(exponents >> k & 1, square, 1.0), square * square), None

    first: tuple[Array, Array] = jnp.ones_like(x), x
    return lax.scan(digit, first, jnp.arange(_DIGITS))[0][0]
