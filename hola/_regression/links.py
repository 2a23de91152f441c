"""Link functions, for NumPy and JAX alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from hola._base.special import magnitude, normal_below, normal_quantile
from hola._base.types import Array
from hola._core.batch import namespace


class Link(NamedTuple):
    of: Callable[[Array], Array]  # the linear predictor η, of a mean
    inverse: Callable[[Array], Array]
    safe: bool = True  # every η gives a mean that the family can have


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, safe=False),
    "log": Link(jnp.log, lambda eta: namespace(eta).exp(eta)),
    "inverse": Link(lambda mean: 1 / mean, lambda eta: 1 / eta, safe=False),
    "sqrt": Link(jnp.sqrt, lambda eta: eta * magnitude(eta), safe=False),
    "logit": Link(lambda p: jnp.log(p / (1 - p)), lambda eta: _logistic(eta)),
    "probit": Link(normal_quantile, normal_below),
    "cloglog": Link(
        lambda p: jnp.log(-jnp.log1p(-p)),
        lambda eta: -namespace(eta).expm1(-namespace(eta).exp(eta)),
    ),
}


def _logistic(eta: Array) -> Array:
    xp = namespace(eta)
    return xp.exp(-xp.logaddexp(0.0, -eta))


def logits(link: str, eta: Array) -> Array:
    """Of the chance that η stands for. They keep the digits of both tails."""
    if link == "probit":
        from jax.scipy.special import log_ndtr

        return log_ndtr(eta, 8) - log_ndtr(-eta, 8)
    if link == "cloglog":
        return jnp.exp(eta) + jnp.log(-jnp.expm1(-jnp.exp(eta)))
    return eta
