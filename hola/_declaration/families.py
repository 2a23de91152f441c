"""Distributions whose expected log-likelihood has a closed form."""

import abc
import copy
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._errors import HolaError
from hola._types import Array, Values

LOG_2PI = math.log(2 * math.pi)


class Family(abc.ABC):
    """Independent observations of one kind. Arguments broadcast to the shape of `y`."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("hola."):
            _AS_WRITTEN[cls] = _methods(cls)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(jnp.shape(value) for value in vars(self).values()))

    @abc.abstractmethod
    def log_prob(self, y: Array) -> Array:
        """One term per independent observation or block."""

    @abc.abstractmethod
    def expected_log_prob(self, truth: Self) -> Array:
        """The mean of `log_prob(Y)` for Y from `truth`, up to terms in `truth` alone."""

    @abc.abstractmethod
    def faults(self) -> dict[str, Array]:
        """Where the arguments define no distribution, by cause."""

    def over(self, shape: tuple[int, ...]) -> Self:
        """The same, for a family whose K depends on the shape of y that it is broadcast to."""
        return copy.copy(self)

    def outside_support(self, y: Array) -> dict[str, Array]:
        """Where `y` cannot have come from this family, by cause."""
        return {}

    def sample(self, key: jax.Array, shape: tuple[int, ...] | None = None) -> Array:
        """One draw, of the distribution's own shape or of a `shape` that it broadcasts to."""
        return self._draw(key, self.shape if shape is None else shape).astype(float)

    @abc.abstractmethod
    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array: ...


def _methods(kind: type) -> list[object]:
    return [
        x
        for base in kind.__mro__
        for x in vars(base).values()
        if callable(x) or isinstance(x, property)
    ]


_AS_WRITTEN: dict[type, list[object]] = {}


def as_written(family: Family) -> bool:
    """Whether its arguments alone define it: no subclass or patch has changed what it does."""
    plain = all(value is None or isinstance(value, jax.Array) for value in vars(family).values())
    return plain and _AS_WRITTEN.get(type(family)) == _methods(type(family))


def _times_log(weight: Array, x: Array) -> Array:
    """weight · log x, with four finite derivatives at x = 0, so that a zero weight gives zeros."""
    nudged = (x - lax.stop_gradient(x)) + 1e-70  # written so that XLA cannot fold it into 1 − p
    return weight * jnp.log(jnp.where((x == 0) & (weight == 0), nudged, x))


def floats(*values: Values) -> list[Array]:
    return [jnp.asarray(value, dtype=float) for value in values]


def _not_count(y: Array) -> Array:
    return (y < 0) | (y != jnp.round(y))


class Normal(Family):
    """Normal observations. The variance is named, so that it is never taken for a scale."""

    def __init__(self, mean: Values, *, var: Values) -> None:
        self.mean, self.var = floats(mean, var)

    def log_prob(self, y: Array) -> Array:
        return self._of_squares(jnp.square(y - self.mean)) - LOG_2PI / 2

    def expected_log_prob(self, truth: Self) -> Array:
        return self._of_squares(truth.var + jnp.square(truth.mean - self.mean))

    def _of_squares(self, squares: Array) -> Array:
        return -0.5 * (lax.log(self.var) + squares * _reciprocal(self.var))

    def faults(self) -> dict[str, Array]:
        return {"the variance is not positive": ~(self.var > 0)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return self.mean + jnp.sqrt(self.var) * jax.random.normal(key, shape)


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Derivatives of every order reuse the one division.
    inverse = _reciprocal(primals[0])
    return inverse, -jnp.square(inverse) * tangents[0]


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

    def log_prob(self, y: Array) -> Array:
        y, n = floats(y, self.n)
        ways = lax.lgamma(n + 1) - lax.lgamma(y + 1) - lax.lgamma(n - y + 1)
        return ways + self._of_counts(y, n - y)

    def expected_log_prob(self, truth: Self) -> Array:
        failure = 1 - truth.probs if truth.logits is None else jax.nn.sigmoid(-truth.logits)
        return self._of_counts(self.n * truth.probs, self.n * failure)

    def _of_counts(self, successes: Array, failures: Array) -> Array:
        if self.logits is None:
            return _times_log(successes, self.probs) + _times_log(failures, 1 - self.probs)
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
        return jax.random.binomial(key, self.n, self.probs, shape)


class Poisson(Family):
    """Counts with mean `rate`."""

    def __init__(self, rate: Values) -> None:
        (self.rate,) = floats(rate)

    def log_prob(self, y: Array) -> Array:
        return _times_log(y, self.rate) - self.rate - lax.lgamma(floats(y)[0] + 1)

    def expected_log_prob(self, truth: Self) -> Array:
        return _times_log(truth.rate, self.rate) - self.rate

    def faults(self) -> dict[str, Array]:
        return {"the rate is negative": ~(self.rate >= 0)}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not a whole number, zero or more": _not_count(y)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.poisson(key, self.rate, shape)


class Exponential(Family):
    """Waiting times with mean 1 / `rate`."""

    def __init__(self, rate: Values) -> None:
        (self.rate,) = floats(rate)

    def log_prob(self, y: Array) -> Array:
        return jnp.log(self.rate) - self.rate * y

    def expected_log_prob(self, truth: Self) -> Array:
        return self.log_prob(1 / truth.rate)

    def faults(self) -> dict[str, Array]:
        return {"the rate is not positive": ~(self.rate > 0)}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is negative": y < 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.exponential(key, shape) / self.rate


class Gamma(Family):
    """Positive values with mean `shape` / `rate`."""

    def __init__(self, shape: Values, rate: Values) -> None:
        self.concentration, self.rate = floats(shape, rate)

    def log_prob(self, y: Array) -> Array:
        return self._of_statistics(y, jnp.log(y))

    def expected_log_prob(self, truth: Self) -> Array:
        mean_log = lax.digamma(truth.concentration) - jnp.log(truth.rate)
        return self._of_statistics(truth.concentration / truth.rate, mean_log)

    def _of_statistics(self, y: Array, log_y: Array) -> Array:
        a = jnp.where(self.concentration > 0, self.concentration, np.nan)
        return a * jnp.log(self.rate) - lax.lgamma(a) + (a - 1) * log_y - self.rate * y

    def faults(self) -> dict[str, Array]:
        return {"the shape or rate is not positive": ~((self.concentration > 0) & (self.rate > 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not positive": y <= 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.concentration, shape) / self.rate


class Beta(Family):
    """Proportions with mean `a` / (`a` + `b`)."""

    def __init__(self, a: Values, b: Values) -> None:
        self.a, self.b = floats(a, b)

    def log_prob(self, y: Array) -> Array:
        return self._of_statistics(jnp.log(y), jnp.log1p(-y))

    def expected_log_prob(self, truth: Self) -> Array:
        total = lax.digamma(truth.a + truth.b)
        return self._of_statistics(lax.digamma(truth.a) - total, lax.digamma(truth.b) - total)

    def _of_statistics(self, log_y: Array, log_rest: Array) -> Array:
        a, b = (jnp.where(x > 0, x, np.nan) for x in (self.a, self.b))
        log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
        return (a - 1) * log_y + (b - 1) * log_rest - log_beta

    def faults(self) -> dict[str, Array]:
        return {"a or b is not positive": ~((self.a > 0) & (self.b > 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not strictly between 0 and 1": (y <= 0) | (y >= 1)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.beta(key, self.a, self.b, shape)
