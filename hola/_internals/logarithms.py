"""Logarithms in plain arithmetic, for lanes.py. XLA's call the C library for one number at a time.

They are good to a few units in the last place, and have no derivatives.
"""

import math

import numpy as np
from jax import lax

from hola._base.types import Array

_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)
_FRACTION = 52  # bits
# 2 atanh(s) / s as a polynomial in s², up to 0.0295: its series, shortened by Chebyshev's method.
_SERIES = np.polynomial.Polynomial([2 / (2 * k + 1) for k in range(1, 13)])
_SHORTER = _SERIES.convert([0, 0.0295], np.polynomial.Chebyshev).truncate(7)
_ATANH = [2.0, *map(float, _SHORTER.convert(kind=np.polynomial.Polynomial).coef)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_RAISE = 10  # from which Stirling's series is good to rounding


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def log(x: Array, less_one: Array | None = None) -> Array:
    """With x = 2ᵏ m and m between √½ and √2, it is k log 2 + 2 atanh((m − 1) / (m + 1)).

    `less_one` is x − 1, where that is known to more digits.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION
    m = lax.bitcast_convert_type(bits - (power << _FRACTION), np.float64)
    s = (m - 1 if less_one is None else lax.select(power == 0, less_one, m - 1)) / (m + 1)
    found = power.astype(float) * math.log(2) + s * _polynomial(_ATANH, s * s)
    otherwise = lax.select(x == 0, lax.full_like(x, -np.inf), lax.full_like(x, np.nan))
    return lax.select(x > 0, lax.select(x < np.inf, found, x), otherwise)


def log1p(x: Array) -> Array:
    return log(1 + x, x)


def lgamma(x: Array) -> Array:
    """A tile that has an x of 0 or below, which is rare, gets JAX's own."""
    return lax.cond((x <= 0).any(), lax.lgamma, _by_stirling, x)


def _by_stirling(x: Array) -> Array:
    small = x < _RAISE
    raised, product = lax.select(small, x + _RAISE, x), x
    for k in range(1, _RAISE):
        product = product * (x + k)
    inverse = 1 / raised
    series = inverse * _polynomial(_STIRLING, inverse * inverse) + math.log(2 * math.pi) / 2
    found = (raised - 0.5) * log(raised) - raised + series
    return found - log(lax.select(small, product, lax.full_like(x, 1)))


IN_LANES = {"log": log, "log1p": log1p, "lgamma": lgamma}
