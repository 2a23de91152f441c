"""Algebra with the covariance V of some AR(1) series, in time that is linear in their length.

With A the diagonal information, a Kalman filter gives log |I + AV|, and its smoother (I + AV)⁻¹x
(Durbin and Koopman, 1997). Neither divides by a variance. Every array has time along its first
axis and the series along its second. A vector of the effects has the series one after the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from hola._base.types import Array


class Series(NamedTuple):
    """V. Each value is the sum of independent parts along a last axis, of which one is usual."""

    var: Array
    links: Array  # a part's correlation with its value before, which is 0 at the first time

    def by_time(self, x: Array) -> Array:
        return x.reshape(self.var.shape[1::-1] + x.shape[1:]).swapaxes(0, 1)

    def scaled(self, shares: Array) -> "Series":
        return self._replace(var=self.var * self.by_time(shares)[..., None])

    def times(self, x: Array) -> Array:
        """V x, for a matrix with a row for each effect."""
        x, links = self.by_time(x)[:, :, None], self.links[..., None]
        earlier, later = _recurred(links, x), _recurred(jnp.roll(links, -1, 0), x, reverse=True)
        return _by_effect(jnp.sum(self.var[..., None] * (earlier + later - x), axis=2))

    def filtered(self, A: Array) -> "Filter":
        def step(after: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            """From the parts' covariance after one time's data, to that after the next one's."""
            kept, added, information = now
            before = kept * after + added
            pull = before.sum(axis=2)
            shrink = information / (1 + information * pull.sum(axis=1))
            return before - shrink[:, None, None] * pull[:, :, None] * pull[:, None], pull

        A, parts = self.by_time(A), jnp.eye(self.var.shape[-1])
        kept = self.links[..., None] * self.links[..., None, :]
        added = parts * (self.var * (1 - self.links**2))[..., None]
        first: Array = jnp.zeros(kept.shape[1:])
        pulls = lax.scan(step, first, (kept, added, A))[1]
        return Filter(self, A, pulls, 1 + A * pulls.sum(axis=2))


class Filter(NamedTuple):
    """(I + AV)⁻¹."""

    series: Series
    A: Array
    pulls: Array  # each part's covariance with the whole value, given the data before it
    growth: Array  # the factor that each time gives to the determinant

    @property
    def logdet(self) -> Array:
        return _by_effect(jnp.log(self.growth))

    def times(self, x: Array) -> Array:
        def forwards(mean: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            """Each part's mean given the data so far; and what is new in this time's."""
            links, pull, A, growth, x = now
            new = (x - A * jnp.sum(links * mean, axis=1, keepdims=True)) / growth
            return links * mean + pull * new, new

        def backwards(later: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            links, pull, A, growth, new = now
            solved = new - A / growth * jnp.sum(pull * later, axis=1, keepdims=True)
            return links * (later + solved), solved

        by_part = self.series.links, self.pulls, self.A[..., None], self.growth[..., None]
        known, x = [part[..., None] for part in by_part], self.series.by_time(x)[:, :, None]
        none: Array = jnp.zeros((*self.pulls.shape[1:], x.shape[-1]))
        new = lax.scan(forwards, none, (*known, x))[1]
        return _by_effect(lax.scan(backwards, none, (*known, new), reverse=True)[1][:, :, 0])

    def beyond_laplace(self, third: Array, fourth: Array) -> Array:
        """The next term of Laplace's expansion, from f's derivatives, for a V of one part.

        With C the covariance given the data, it is Σ f₄ C_tt² / 8 + Σ f₃ f₃ (C_ss C_st C_tt / 8 +
        C_st³ / 12) (Shun and McCullagh, 1995).
        """
        third, fourth = (self.series.by_time(x) for x in (third, fourth))
        before, onward = self.pulls[..., 0], jnp.roll(self.series.links[..., 0], -1, 0)
        after, following = before / self.growth, jnp.roll(before, -1, 0)
        gain = onward * after / jnp.where(following > 0, following, 1.0)  # C_st = gain · C_(s+1)t
        var = _recurred(gain**2, after - gain**2 * following, reverse=True)

        def double_sum(weights: Array, power: int) -> Array:
            onwards = _recurred(gain**power, weights * var**power, reverse=True)
            return jnp.sum(weights * (2 * onwards - weights * var**power))

        return (jnp.sum(fourth * var**2) + double_sum(third * var, 1)) / 8 + double_sum(
            third, 3
        ) / 12


def _by_effect(x: Array) -> Array:
    return x.swapaxes(0, 1).reshape(-1, *x.shape[2:])


def _recurred(factors: Array, terms: Array, reverse: bool = False) -> Array:
    """Each is its factor times the one before, plus its term."""
    factors, terms = jnp.broadcast_arrays(factors, terms)
    step = lambda last, now: (now[0] * last + now[1],) * 2
    return lax.scan(step, jnp.zeros(terms.shape[1:]), (factors, terms), reverse=reverse)[1]
