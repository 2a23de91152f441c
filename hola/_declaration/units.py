"""Which terms of a log-likelihood count, and how often."""

import jax.numpy as jnp

from hola._base.errors import HolaError
from hola._base.types import Array, Arrays
from hola._declaration.tracing import MASK, WEIGHTS


def masked(terms: Array, data: Arrays) -> Array:
    return terms * _by_unit("A mask", data[MASK], terms) if MASK in data else terms


def weighted(terms: Array, data: Arrays) -> Array:
    """Each term as often as its unit was seen."""
    if WEIGHTS not in data:
        return terms
    weights = _by_unit("weights=", data[WEIGHTS], terms)
    return jnp.where(weights > 0, terms, 0.0) * weights


def _by_unit(what: str, factors: Array, terms: Array) -> Array:
    if terms.shape[:1] != factors.shape:
        raise HolaError(
            f"{what} needs one log-likelihood term for each of the {len(factors)} independent "
            f"units, but the model's terms have shape {terms.shape}."
        )
    return factors.reshape(factors.shape + (1,) * (terms.ndim - 1))
