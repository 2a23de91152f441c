"""Families of counts and categories."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError
from hola._base.types import Array, Values
from hola._families import inversion
from hola._families.base import Family, floats
from hola._families.functions import (
    expm1_ratio,
    log1p_ratio,
    log_factorial,
    log_rising,
    times_log,
)
from hola._internals.derivatives import elementwise

# For the negative binomial's K: the spacing of its nodes, their two ends, and where they turn.
_LOG_STEP, _FIRST, _LAST, _BELOW, _MOST_BEND = 0.35, 1 / 25, 36.0, 2.0, 1e16
_MOST_MEAN = 1e10  # its error is 10⁻¹² of the mean, and beyond this would spoil the information


def _not_count(y: Array) -> Array:
    return (y < 0) | (y != jnp.round(y))


class Binomial(Family):
    """Successes in `n` trials. Give `logits` or `probs`; logits keep more digits in the tails."""

    def __init__(
        self, n: Values, *, logits: Values | None = None, probs: Values | None = None
    ) -> None:
        if (logits is None) == (probs is None):
            raise HolaError("Binomial takes exactly one of logits= and probs=.")
        (self.n,) = floats(n)
        self.logits = None if logits is None else floats(logits)[0]
        self.probs = (
            jnp.asarray(probs, float) if self.logits is None else jax.nn.sigmoid(self.logits)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.n.shape, self.probs.shape)

    def average(self) -> Array:
        return self.n * self.probs

    def log_prob(self, y: Array) -> Array:
        y, n = floats(y, self.n)
        ways = log_factorial(n) - log_factorial(y) - log_factorial(n - y)
        return ways + self._of_counts(y, n - y)

    def expected_log_prob(self, truth: Self) -> Array:
        failure = 1 - truth.probs if truth.logits is None else jax.nn.sigmoid(-truth.logits)
        return self._of_counts(self.n * truth.probs, self.n * failure)

    def _of_counts(self, successes: Array, failures: Array) -> Array:
        if self.logits is None:
            return times_log(successes, self.probs) + times_log(failures, 1 - self.probs)
        # One branch for each sign keeps the digits of both tails, and is smooth through zero.
        above = self.logits > 0
        minus_size = jnp.where(above, -self.logits, self.logits)
        unlikely = jnp.where(above, failures, successes)
        return unlikely * minus_size - self.n * jnp.log1p(jnp.exp(minus_size))

    def faults(self) -> dict[str, Array]:
        return {"the probability is not between 0 and 1": ~((self.probs >= 0) & (self.probs <= 1))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {
            "the number of trials is not a whole number, zero or more": _not_count(self.n),
            "y is not a whole number from 0 to n": _not_count(y) | (y > self.n),
        }

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return inversion.binomial(key, self.n, self.probs, shape)


class Poisson(Family):
    """Counts with mean `rate`. Or give its logarithm, which is quicker inside `integrate`.

    `auxiliary` marks measurements of a nuisance parameter that are given a Poisson likelihood,
    though they need not be whole numbers. New ones are drawn as counts.
    """

    log_rate: Array | None = None
    auxiliary: Array | None = None

    def __init__(
        self,
        rate: Values | None = None,
        *,
        log_rate: Values | None = None,
        auxiliary: Values | None = None,
    ) -> None:
        if auxiliary is not None:
            self.auxiliary = jnp.asarray(auxiliary) != 0
        if (rate is None) == (log_rate is None):
            raise HolaError("Poisson takes exactly one of rate= and log_rate=.")
        if log_rate is not None:
            (self.log_rate,) = floats(log_rate)
        self.rate = jnp.asarray(rate, float) if self.log_rate is None else jnp.exp(self.log_rate)

    def average(self) -> Array:
        return self.rate

    def log_prob(self, y: Array) -> Array:
        return self._of_counts(y) - log_factorial(*floats(y))

    def expected_log_prob(self, truth: Self) -> Array:
        return self._of_counts(truth.rate)

    def _of_counts(self, y: Array) -> Array:
        if self.log_rate is None:
            return times_log(y, self.rate) - self.rate
        return y * jnp.where(jnp.isneginf(self.log_rate) & (y == 0), 0.0, self.log_rate) - self.rate

    def faults(self) -> dict[str, Array]:
        return {"the rate is negative": ~(self.rate >= 0)}

    def outside_support(self, y: Array) -> dict[str, Array]:
        counts = y if self.auxiliary is None else jnp.where(self.auxiliary, jnp.floor(y), y)
        return {"y is not a whole number, zero or more": _not_count(counts)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return inversion.poisson(key, self.rate, shape)


class NegativeBinomial(Family):
    """Counts with the variance `mean` + `mean`² / `size`, as in R's `dnbinom(mu=, size=)`.

    Or give `dispersion`, which is 1 / `size` and may be 0: that is the Poisson distribution.
    """

    def __init__(
        self, mean: Values, *, size: Values | None = None, dispersion: Values | None = None
    ) -> None:
        if (size is None) == (dispersion is None):
            raise HolaError("NegativeBinomial takes exactly one of size= and dispersion=.")
        (self.mean,) = floats(mean)
        self.dispersion = jnp.asarray(dispersion, float) if size is None else 1 / floats(size)[0]

    def log_prob(self, y: Array) -> Array:
        (y,) = floats(y)
        return log_rising(y, self.dispersion) + self._of_count(y) - log_factorial(y)

    def _of_count(self, y: Array) -> Array:
        excess = self.dispersion * self.mean
        return times_log(y, self.mean) - (y * excess + self.mean) * log1p_ratio(excess)

    def expected_log_prob(self, truth: Self) -> Array:
        rising = elementwise(_mean_log_rising)(truth.mean, truth.dispersion, self.dispersion)
        return rising + self._of_count(truth.mean)

    def faults(self) -> dict[str, Array]:
        return {"the mean or the size is negative": ~((self.mean >= 0) & (self.dispersion >= 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not a whole number, zero or more": _not_count(y)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return inversion.negative_binomial(key, self.mean, self.dispersion, shape)


def _mean_log_rising(mean: Array, dispersion: Array, step: Array) -> Array:
    """The mean of Σ_{j<Y} log(1 + j·step), for a negative binomial Y.

    log(1 + jα) = ∫ (1 − e^(−jαs)) e^(−s) ds / s. Summed over j < Y, the integrand's mean comes from
    Y's generating function, so the unbounded support needs no sum. The nodes are evenly spaced in
    log s down to where the integrand turns linear, and from there they fall ever faster to 0.
    It is NaN where they cannot give the information to three digits.
    """
    bends = lax.stop_gradient(jnp.abs(step * (1 + mean) * (1 + dispersion)))
    within = (bends < _MOST_BEND) & (mean < _MOST_MEAN)
    turn = 1 / (_BELOW + _BELOW * jnp.max(jnp.where(within, bends, 0.0)))

    def one_more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, total = state
        s = turn * x * jnp.exp(-1 / x)
        w = step * s * expm1_ratio(-step * s) * mean
        shrunk = log1p_ratio(dispersion * w)
        lost = 1 - shrunk * expm1_ratio(-w * shrunk)
        return x * np.exp(_LOG_STEP), total + lost * (jnp.exp(-s) * (1 + 1 / x))

    begin: tuple[Array, Array] = np.array(_FIRST), jnp.zeros_like(mean)
    total = lax.while_loop(lambda now: turn * now[0] < _LAST, one_more, begin)[1]
    return mean * total * jnp.where(within, _LOG_STEP, np.nan)


class BetaBinomial(Family):
    """Successes in `n` trials that share a chance from Beta(`a`, `b`), as in SciPy."""

    has_expectation = False

    def __init__(self, n: Values, a: Values, b: Values) -> None:
        self.n, self.a, self.b = floats(n, a, b)

    def average(self) -> Array:
        return self.n * self.a / (self.a + self.b)

    def log_prob(self, y: Array) -> Array:
        y, n, a, b = jnp.broadcast_arrays(*floats(y), self.n, self.a, self.b)
        rising = log_rising(jnp.stack([y, n - y, n]), 1 / jnp.stack([a, b, a + b]))
        binomial = Binomial(n, logits=jnp.log(a) - jnp.log(b)).log_prob(y)
        return binomial + rising[0] + rising[1] - rising[2]

    def outcome(self, k: Array) -> Array:
        """Each unit's kth, or NaN if it has no more."""
        return jnp.where(k <= self.n, k, np.nan)

    def faults(self) -> dict[str, Array]:
        return {"a or b is not positive": ~((self.a > 0) & (self.b > 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return Binomial(self.n, probs=0.5).outside_support(y)

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        return inversion.binomial(
            second, self.n, jax.random.beta(first, self.a, self.b, shape), shape
        )


class Categorical(Family):
    """Codes from 0, with their `probs` or `logits` along the last axis."""

    def __init__(self, probs: Values | None = None, *, logits: Values | None = None) -> None:
        if (logits is None) == (probs is None):
            raise HolaError("Categorical takes exactly one of probs= and logits=.")
        self.logs = None if logits is None else jax.nn.log_softmax(floats(logits)[0])
        self.probs = jnp.asarray(probs, float) if self.logs is None else jnp.exp(self.logs)
        if not self.probs.ndim:
            raise HolaError("Categorical needs a last axis, with an entry for each category.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probs.shape[:-1]

    def average(self) -> Array:
        """The mean code."""
        return self.probs @ np.arange(self.probs.shape[-1])

    def log_prob(self, y: Array) -> Array:
        return self._of_shares(1.0 * (floats(y)[0][..., None] == np.arange(self.probs.shape[-1])))

    def expected_log_prob(self, truth: Self) -> Array:
        return self._of_shares(truth.probs)

    def _of_shares(self, shares: Array) -> Array:
        terms = times_log(shares, self.probs) if self.logs is None else shares * self.logs
        return terms.sum(axis=-1)

    def faults(self) -> dict[str, Array]:
        return {"a probability is negative": ~jnp.all(self.probs >= 0, axis=-1)}

    def outside_support(self, y: Array) -> dict[str, Array]:
        last = self.probs.shape[-1] - 1
        return {
            f"y is not a code from 0 to {last} (do yours start at 1?)": _not_count(y) | (y > last),
            "the probabilities do not add up to 1": jnp.abs(self.probs.sum(axis=-1) - 1) > 1e-8,
        }

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        below = jnp.cumsum(self.probs, axis=-1)[..., :-1]
        return jnp.sum(jax.random.uniform(key, shape)[..., None] >= below, axis=-1)
