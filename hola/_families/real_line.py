"""Families with a location and a scale."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array, Values
from hola._families.base import LOG_2PI, Continuous, floats
from hola._families.functions import (
    expm1_ratio,
    integrated_tails,
    log1p_ratio,
    log_complement,
    log_rising,
)
from hola._internals.derivatives import elementwise

# Nodes of a trapezoid rule that reaches far enough for the tails of Student's t.
_GRID = np.arange(-56, 57) * 0.08
_T_NODES = np.sinh(np.sinh(_GRID))
_T_LOG_WEIGHTS = np.log(np.cosh(np.sinh(_GRID)) * np.cosh(_GRID))


class Normal(Continuous):
    """Normal observations. The variance is named, so that it is never taken for a scale."""

    def __init__(self, mean: Values, *, var: Values) -> None:
        self.mean, self.var = floats(mean, var)

    def log_prob(self, y: Array) -> Array:
        return self._of_squares(jnp.square(y - self.mean)) - LOG_2PI / 2

    def expected_log_prob(self, truth: Self) -> Array:
        return self._of_squares(truth.var + jnp.square(truth.mean - self.mean))

    def _of_squares(self, squares: Array) -> Array:
        return -0.5 * (lax.log(self.var) + squares * _reciprocal(self.var))

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        from jax.scipy.special import log_ndtr

        return log_ndtr(self.pivot(y), 8), log_ndtr(-self.pivot(y), 8)

    def pivot(self, y: Array) -> Array:
        return (y - self.mean) * lax.rsqrt(self.var)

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


class StudentT(Continuous):
    """`loc` + `scale` times Student's t on `df` degrees of freedom, as in SciPy."""

    def __init__(self, df: Values, loc: Values = 0.0, scale: Values = 1.0) -> None:
        self.df, self.loc, self.scale = floats(df, loc, scale)

    def average(self) -> Array:
        """Its centre, which is the mean if `df` is above 1."""
        return self.loc

    def log_prob(self, y: Array) -> Array:
        return (
            self._constant() + _t_kernel((y - self.loc) / self.scale, self.df) - jnp.log(self.scale)
        )

    def _constant(self) -> Array:
        return log_rising(jnp.full((), 0.5), 2 / self.df) - LOG_2PI / 2

    def expected_log_prob(self, truth: Self) -> Array:
        """By quadrature."""
        shift, stretch = (truth.loc - self.loc) / self.scale, truth.scale / self.scale
        kernel = elementwise(_mean_t_kernel)(shift, stretch, truth.df, self.df)
        return self._constant() + kernel - jnp.log(self.scale)

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        def log_density(u: Array) -> Array:  # of asinh(t / √df)
            log_cosh = jnp.logaddexp(u, -u) - np.log(2)
            return self._constant() + jnp.log(self.df) / 2 - self.df * log_cosh

        return integrated_tails(
            log_density, jnp.arcsinh((y - self.loc) / self.scale / self.df**0.5)
        )

    def faults(self) -> dict[str, Array]:
        return {"df or the scale is not positive": ~((self.df > 0) & (self.scale > 0))}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        """By Bailey's (1994) polar method, which has no loop to compile."""
        radius, angle = jax.random.uniform(key, (2, *shape))
        squared = self.df * jnp.expm1(-2 * jnp.log1p(-radius) / self.df)
        return self.loc + self.scale * jnp.sqrt(squared) * jnp.cos(2 * np.pi * angle)


def _t_kernel(t: Array, df: Array) -> Array:
    return -(df + 1) / 2 * jnp.log1p(t * t / df)


def _mean_t_kernel(shift: Array, stretch: Array, true_df: Array, df: Array) -> Array:
    weights = jax.nn.softmax(_t_kernel(_T_NODES, true_df[..., None]) + _T_LOG_WEIGHTS)
    kernel = _t_kernel(shift[..., None] + stretch[..., None] * _T_NODES, df[..., None])
    return jnp.sum(weights * kernel, axis=-1)


class GEV(Continuous):
    """The generalised extreme value distribution. A positive `shape` gives a heavy upper tail.

    That is the sign in R's evd and in Coles (2001); SciPy's `c` is minus it. 0 gives Gumbel's
    distribution. The support moves with the parameters, so the default is the tangent r*.
    """

    has_expectation = False
    moving_support = True

    def __init__(self, loc: Values, scale: Values, shape: Values) -> None:
        self.loc, self.scale, self.xi = floats(loc, scale, shape)

    def centre(self) -> Array:
        return self.loc

    def pivot(self, y: Array) -> Array:
        """A standard Gumbel variable. It is infinite outside the support."""
        z = (y - self.loc) / self.scale
        inside = self.xi * z > -1
        reduced = z * log1p_ratio(jnp.where(inside, self.xi * z, 0.0))
        return jnp.where(inside, reduced, jnp.where(z > 0, np.inf, -np.inf))

    def average(self) -> Array:
        small = jnp.abs(self.xi) < 1e-4  # there the formula is 0/0, and a line is as good
        safe = jnp.where(small, 0.5, self.xi)
        standard = jnp.expm1(lax.lgamma(1 - safe)) / safe
        line = np.euler_gamma + (np.euler_gamma**2 + np.pi**2 / 6) / 2 * self.xi
        finite = self.loc + self.scale * jnp.where(small, line, standard)
        return jnp.where(self.xi < 1, finite, np.inf)

    def log_prob(self, y: Array) -> Array:
        gumbel = self.pivot(y)
        inside = -(1 + self.xi) * gumbel - jnp.exp(-gumbel) - jnp.log(self.scale)
        return jnp.where(jnp.isinf(gumbel), -np.inf, inside)

    def log_tails(self, y: Array) -> tuple[Array, Array]:
        below = -jnp.exp(-jnp.clip(self.pivot(y), -100, 100))
        return below, log_complement(below)

    def quantile(self, chance: Values) -> Array:
        """The value with that chance below it."""
        return self._of_gumbel(-jnp.log(-jnp.log(floats(chance)[0])))

    def _of_gumbel(self, gumbel: Array) -> Array:
        return self.loc + self.scale * gumbel * expm1_ratio(self.xi * gumbel)

    @property
    def _typical(self) -> Array:
        return self.loc

    def faults(self) -> dict[str, Array]:
        return {"the scale is not positive": ~(self.scale > 0)}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return self._of_gumbel(jax.random.gumbel(key, shape))
