"""Special functions that keep their digits, and those of four derivatives, near their limits."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array

_TINY = 1e-70  # its fourth power does not underflow
_SERIES = 0.05  # below this, a ratio that is 0/0 at 0 is a power series
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360
_LARGE = 10  # from which Stirling's series is good to rounding


def times_log(weight: Array, x: Array) -> Array:
    """weight · log x, with four finite derivatives near x = 0, so a weight of 0 gives zeros."""
    nudged = (x - lax.stop_gradient(x)) + _TINY  # written so that XLA cannot fold it into 1 − p
    vanishes = (x == 0) | (weight == 0) & (x > 0) & (x < _TINY)
    impossible = jnp.where((x == 0) & (weight != 0), -np.inf, 0.0)
    return weight * jnp.log(jnp.where(vanishes, nudged, x)) + impossible


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _ratio(function: Callable[[Array], Array], series: tuple[float, ...], x: Array) -> Array:
    small = jnp.abs(x) < _SERIES
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, _polynomial(series, jnp.where(small, x, 0.0)), function(safe) / safe)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    return _log1p_ratio(0, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _log1p_ratio(order: int, x: Array) -> Array:
    """Its derivative of that order. Autodiff would triple the series' length at each one.

    With g the ratio and L = log(1 + x), Leibniz's rule gives x g⁽ᵏ⁾ = L⁽ᵏ⁾ − k g⁽ᵏ⁻¹⁾.
    """

    def numerator(x: Array) -> Array:
        found = jnp.log1p(x)
        for k in range(1, order + 1):
            found = -math.factorial(k - 1) * (-1 / (1 + x)) ** k - k * found / x
        return found

    powers = range(order, order + 12)
    return _ratio(numerator, tuple((-1) ** k * math.perm(k, order) / (k + 1) for k in powers), x)


@_log1p_ratio.defjvp
def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log1p_ratio(order, *primals), _log1p_ratio(order + 1, *primals) * tangents[0]


def expm1_ratio(x: Array) -> Array:
    """(exp(x) − 1) / x. XLA's `exp` is far quicker than its `expm1`, and costs one digit here."""
    return _ratio(lambda x: jnp.exp(x) - 1, tuple(1 / math.factorial(k + 1) for k in range(9)), x)


def log_complement(log_chance: Array) -> Array:
    near_one = log_chance > -math.log(2)
    high, low = jnp.where(near_one, log_chance, -1.0), jnp.where(near_one, -1.0, log_chance)
    return jnp.where(near_one, jnp.log(-jnp.expm1(high)), jnp.log1p(-jnp.exp(low)))


@jax.custom_jvp
@jax.jit
def log_factorial(y: Array) -> Array:
    """It is ∞ from −1 down. XLA's `lgamma` takes five times as long to compile, and to run."""
    small = y < _LARGE
    x, passed = jnp.where(small, y + _LARGE, y), math.prod(y + k for k in range(1, _LARGE + 1))
    series = _polynomial(_STIRLING, 1 / (x * x)) / x + math.log(2 * math.pi) / 2
    found = (x + 0.5) * jnp.log(x) - x + series - jnp.log(jnp.where(small, passed, 1.0))
    return jnp.where(y <= -1, np.inf, jnp.where((y == 0) | (y == 1), 0.0, found))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def log_gamma(order: int, x: Array) -> Array:
    """That derivative of log Γ, for x > 0. XLA's second takes some twenty times as long.

    x is raised by 10, and Stirling's series is differentiated term by term.
    """
    inverse = 1 / (raised := x + _LARGE)
    terms = tuple(c * math.perm(2 * k + order, order) for k, c in enumerate(_STIRLING))
    series = _polynomial(terms, inverse * inverse) * inverse * (-inverse) ** order
    if order == 0:
        passed = jnp.log(math.prod((x + k) * inverse for k in range(_LARGE)))
        rest = (x - 0.5) * jnp.log(raised) - raised + math.log(2 * math.pi) / 2 - passed
    else:
        poles = sum((-1 / (x + k)) ** order for k in range(_LARGE)) + (-inverse) ** order / 2
        lead = -math.factorial(order - 2) * (-inverse) ** (order - 1) if order > 1 else None
        rest = math.factorial(order - 1) * poles + (jnp.log(raised) if lead is None else lead)
    return jnp.where(x < 0, np.nan, rest + series)


@log_gamma.defjvp
def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_gamma(order, *primals), log_gamma(order + 1, *primals) * tangents[0]


log_factorial.defjvps(lambda change, _, y: change * log_gamma(1, y + 1))


def log_rising(y: Array, step: Array) -> Array:
    """log Γ(k + y) − log Γ(k) − y log k for k = 1 / step: for a whole y, Σ_{j<y} log(1 + j·step).

    k is raised by 10, and Stirling's series does the rest. It is smooth through step = 0, and
    compiles far sooner than the derivatives of `lgamma`.
    """
    stirling = lambda inverse: inverse * _polynomial(_STIRLING, inverse * inverse)
    raised = step / (1 + _LARGE * step)
    x = y * raised
    series = y * ((1 + x) * log1p_ratio(x) - 1) - jnp.log1p(x) / 2
    series += stirling(raised / (1 + x)) - stirling(raised)
    passed = math.prod(1 + y * (step / (1 + j * step)) for j in range(_LARGE))
    return series + y * jnp.log1p(_LARGE * step) - jnp.log(passed)


# A rule for integrals from 0 to ∞ of functions that decay exponentially (Mori and Sugihara, 2001).
_GRID = np.arange(-3.6, 5.5, 0.1)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_LOG_WEIGHTS = np.log(0.1 * _NODES * (1 + np.exp(-_GRID)))


def integrated_tails(log_density: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """The log chances below and above u, for a density with one peak and exponential tails.

    JAX's incomplete beta and gamma functions lack derivatives in their shapes. `log_density` is
    applied to each element, and is given an extra leading axis.
    """
    along = lambda f: lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]
    slope, bend = lax.stop_gradient(jax.jvp(along(log_density), (u,), (jnp.ones_like(u),)))
    below = slope > 0  # that tail is the one away from the peak
    step = jnp.where(below, -1.0, 1.0) / (jnp.abs(slope) + jnp.sqrt(jnp.abs(bend)))
    nodes, weights = (x.reshape((-1,) + (1,) * slope.ndim) for x in (_NODES, _LOG_WEIGHTS))
    heights = log_density(u + step * nodes) + weights
    tail = jax.nn.logsumexp(heights, axis=0) + jnp.log(jnp.abs(step))
    rest = log_complement(tail)
    return jnp.where(below, tail, rest), jnp.where(below, rest, tail)
