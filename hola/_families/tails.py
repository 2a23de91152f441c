"""The chances below and above any value, for every family of single observations.

A count is spread evenly over the unit about it, so that its two chances are continuous too.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy import special

from hola._base.errors import HolaError
from hola._base.types import Array
from hola._families.base import Continuous
from hola._families.censored import Censored
from hola._families.counts import BetaBinomial, Binomial, Categorical, NegativeBinomial, Poisson
from hola._families.zero_inflated import ZeroInflated

_POISSON = 1e-7  # a dispersion that is as good as none


def is_count(family: object) -> bool:
    if isinstance(family, ZeroInflated):
        return is_count(family.family)
    if hasattr(family, "cdf"):
        return bool(getattr(getattr(family, "support", None), "is_discrete", False))
    return isinstance(family, Poisson | Binomial | NegativeBinomial | BetaBinomial | Categorical)


def tails(family: object, y: Array) -> Array:
    """The two chances, along a first axis. A censored value is taken before it is censored."""
    if not is_count(family):
        return _at(family, y)
    count = jnp.round(y)
    share = y - count + 0.5
    return (1 - share) * _at(family, count - 1) + share * _at(family, count)


def _at(family: object, y: Array) -> Array:
    """P(Y ≤ y) and P(Y > y)."""
    if isinstance(family, Censored):
        return _at(family.family, y)
    if isinstance(family, ZeroInflated):
        extra = family.extra.probs
        return (1 - extra) * _at(family.family, y) + extra * jnp.stack([y >= 0, y < 0])
    if isinstance(family, Continuous):  # outside its support a formula may give anything
        outside = sum(family.outside_support(y).values(), jnp.zeros(y.shape)) > 0
        found, high = jnp.exp(jnp.stack(family.log_tails(y))), y > family._typical
        return jnp.where(outside | jnp.isnan(found).any(axis=0), jnp.stack([high, ~high]), found)
    if hasattr(family, "cdf"):
        below = family.cdf(y)
        below = jnp.where(jnp.isnan(below), y > 0, below)
        return jnp.stack([below, 1 - below])
    if not is_count(family):
        raise HolaError(
            f"An interval for a new observation needs its distribution function, and "
            f"{type(family).__name__} has none. Give it a method cdf(y)."
        )
    found = jnp.stack(_of_a_count(family, jnp.maximum(y, 0)))
    return jnp.where(y < 0, jnp.stack([0 * y, 1 + 0 * y]), found)


def _of_a_count(family: object, k: Array) -> tuple[Array, Array]:
    if isinstance(family, Poisson):
        return special.gammaincc(k + 1, family.rate), special.gammainc(k + 1, family.rate)
    if isinstance(family, NegativeBinomial):
        size = 1 / jnp.maximum(family.dispersion, _POISSON)
        above = special.betainc(k + 1, size, family.mean / (family.mean + size))
    elif isinstance(family, Binomial):
        left = jnp.maximum(family.n - k, 1)
        above = jnp.where(k < family.n, special.betainc(k + 1, left, family.probs), 0.0)
    elif isinstance(family, Categorical):
        above = jnp.sum(family.probs * (jnp.arange(family.probs.shape[-1]) > k[..., None]), -1)
    else:
        assert isinstance(family, BetaBinomial)
        chance = lambda j: jnp.exp(family.log_prob(jnp.minimum(j, family.n)))
        add = lambda j, total: total + jnp.where((j > k) & (j <= family.n), chance(j), 0.0)
        above = lax.fori_loop(1, jnp.max(family.n).astype(int) + 1, add, 0 * k)
    return 1 - above, above
