"""Continuous families on the positive numbers, or between 0 and 1."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array, Values
from hola._families.base import Continuous, floats
from hola._families.functions import (
    expm1_ratio,
    integrated_tails,
    log1p_ratio,
    log_complement,
    log_gamma,
    log_rising,
)
from hola._families.real_line import Normal


class Exponential(Continuous):
    """Waiting times with mean 1 / `rate`."""

    def __init__(self, rate: Values) -> None:
        (self.rate,) = floats(rate)

    def average(self) -> Array:
        return 1 / self.rate

    def log_prob(self, y: Array) -> Array:
        return jnp.log(self.rate) - self.rate * y

    def expected_log_prob(self, truth: Self) -> Array:
        return self.log_prob(1 / truth.rate)

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        return log_complement(-self.rate * y), -self.rate * y

    def pivot(self, y: Array) -> Array:
        return self.rate * y

    def faults(self) -> dict[str, Array]:
        return {"the rate is not positive": ~(self.rate > 0)}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is negative": y < 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.exponential(key, shape) / self.rate


class Gamma(Continuous):
    """Positive values with mean `shape` / `rate`."""

    def __init__(self, shape: Values, rate: Values) -> None:
        self.concentration, self.rate = floats(shape, rate)

    def average(self) -> Array:
        return self.concentration / self.rate

    def log_prob(self, y: Array) -> Array:
        return self._of_statistics(y, jnp.log(y))

    def expected_log_prob(self, truth: Self) -> Array:
        mean_log = log_gamma(1, truth.concentration) - jnp.log(truth.rate)
        return self._of_statistics(truth.concentration / truth.rate, mean_log)

    def _of_statistics(self, y: Array, log_y: Array) -> Array:
        a = jnp.where(self.concentration > 0, self.concentration, np.nan)
        return a * jnp.log(self.rate) - log_gamma(0, a) + (a - 1) * log_y - self.rate * y

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        a, u = jnp.broadcast_arrays(self.concentration, jnp.log(self.rate * y))
        return integrated_tails(
            lambda u: a * u - jnp.exp(jnp.minimum(u, 100)) - lax.lgamma(a), jnp.minimum(u, 99)
        )

    def faults(self) -> dict[str, Array]:
        return {"the shape or rate is not positive": ~((self.concentration > 0) & (self.rate > 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not positive": y <= 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.concentration, shape) / self.rate


class Beta(Continuous):
    """Proportions with mean `a` / (`a` + `b`)."""

    def __init__(self, a: Values, b: Values) -> None:
        self.a, self.b = floats(a, b)

    def average(self) -> Array:
        return self.a / (self.a + self.b)

    def log_prob(self, y: Array) -> Array:
        return self._of_statistics(jnp.log(y), jnp.log1p(-y))

    def expected_log_prob(self, truth: Self) -> Array:
        total = log_gamma(1, truth.a + truth.b)
        return self._of_statistics(log_gamma(1, truth.a) - total, log_gamma(1, truth.b) - total)

    def _of_statistics(self, log_y: Array, log_rest: Array) -> Array:
        a, b = (jnp.where(x > 0, x, np.nan) for x in (self.a, self.b))
        log_beta = log_gamma(0, a) + log_gamma(0, b) - log_gamma(0, a + b)
        return (a - 1) * log_y + (b - 1) * log_rest - log_beta

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        def log_density(logit: Array) -> Array:
            logs = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)
            return self._of_statistics(*logs) + logs[0] + logs[1]

        return integrated_tails(log_density, jnp.log(y) - jnp.log1p(-y) + jnp.zeros(self.shape))

    def faults(self) -> dict[str, Array]:
        return {"a or b is not positive": ~((self.a > 0) & (self.b > 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not strictly between 0 and 1": (y <= 0) | (y >= 1)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jax.random.beta(key, self.a, self.b, shape)


class Weibull(Continuous):
    """Times with the cumulative hazard (y / `scale`)^`shape`, as in R's `dweibull`."""

    def __init__(self, shape: Values, scale: Values) -> None:
        self.power, self.scale = floats(shape, scale)

    def centre(self) -> Array:
        return self.scale

    def pivot(self, y: Array) -> Array:
        return self.power * jnp.log(y / self.scale)

    def average(self) -> Array:
        return self.scale * jnp.exp(lax.lgamma(1 + 1 / self.power))

    def log_prob(self, y: Array) -> Array:
        return jnp.log(self.power / y) + self.pivot(y) - jnp.exp(self.pivot(y))

    def expected_log_prob(self, truth: Self) -> Array:
        shift, stretch = self.pivot(truth.scale), self.power / truth.power
        hazard = jnp.exp(shift + log_rising(stretch, jnp.ones(())))  # that is log Γ(1 + stretch)
        return jnp.log(self.power) + shift - np.euler_gamma * stretch - hazard

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        above = -jnp.exp(self.pivot(y))
        return log_complement(above), above

    @property
    def _typical(self) -> Array:
        return self.scale

    def faults(self) -> dict[str, Array]:
        return {"the shape or scale is not positive": ~((self.power > 0) & (self.scale > 0))}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not positive": y <= 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return self.scale * jax.random.exponential(key, shape) ** (1 / self.power)


class LogNormal(Continuous):
    """Positive values whose logarithm is normal, with mean `log_mean` and variance `var`."""

    def __init__(self, log_mean: Values, *, var: Values) -> None:
        self.log_mean, self.var = floats(log_mean, var)

    def centre(self) -> Array:
        return self.log_mean

    @property
    def _of_the_log(self) -> Normal:
        return Normal(self.log_mean, var=self.var)

    def average(self) -> Array:
        return jnp.exp(self.log_mean + self.var / 2)

    def log_prob(self, y: Array) -> Array:
        return self._of_the_log.log_prob(jnp.log(y)) - jnp.log(y)

    def expected_log_prob(self, truth: Self) -> Array:
        return self._of_the_log.expected_log_prob(truth._of_the_log)

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        return self._of_the_log.log_tails(jnp.log(y))

    def pivot(self, y: Array) -> Array:
        return self._of_the_log.pivot(jnp.log(y))

    @property
    def _typical(self) -> Array:
        return jnp.exp(self.log_mean)

    def faults(self) -> dict[str, Array]:
        return self._of_the_log.faults()

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is not positive": y <= 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jnp.exp(self._of_the_log.sample(key, shape))


class GeneralisedPareto(Continuous):
    """Excesses over a threshold, as in SciPy's `genpareto`. A `shape` of 0 is the exponential.

    With a negative shape the support moves with the parameters, so the default is the tangent r*.
    """

    has_expectation = False
    moving_support = True

    def __init__(self, scale: Values, shape: Values) -> None:
        self.scale, self.xi = floats(scale, shape)

    def centre(self) -> Array:
        return self.scale

    def average(self) -> Array:
        return jnp.where(self.xi < 1, self.scale / (1 - self.xi), np.inf)

    def pivot(self, y: Array) -> Array:
        """A standard exponential variable. It is infinite beyond the support."""
        z = y / self.scale
        inside = self.xi * z > -1
        return jnp.where(inside, z * log1p_ratio(jnp.where(inside, self.xi * z, 0.0)), np.inf)

    def log_prob(self, y: Array) -> Array:
        hazard = self.pivot(y)
        return jnp.where(jnp.isinf(hazard), -np.inf, -(1 + self.xi) * hazard - jnp.log(self.scale))

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        above = -jnp.minimum(self.pivot(y), 1e30)
        return log_complement(above), above

    def quantile(self, chance: Values) -> Array:
        """The value with that chance below it."""
        return self._of_exponential(-jnp.log1p(-floats(chance)[0]))

    def _of_exponential(self, hazard: Array) -> Array:
        return self.scale * hazard * expm1_ratio(self.xi * hazard)

    @property
    def _typical(self) -> Array:
        return self.quantile(0.5)

    def faults(self) -> dict[str, Array]:
        return {"the scale is not positive": ~(self.scale > 0)}

    def outside_support(self, y: Array) -> dict[str, Array]:
        return {"y is negative": y < 0}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return self._of_exponential(jax.random.exponential(key, shape))
