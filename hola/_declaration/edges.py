"""A likelihood whose maximum may be where a fitted probability is 0 or 1, or a fitted mean 0.

It is finite at such an edge, and has no value past it, so Newton's method stalls there. Here it
goes on along its tangent from just inside the edge, less a quadratic that pulls the fit back. A
search begins with a weak pull and stiffens it. The last maximum is within 10⁻⁶ counts of the edge.
"""

import copy
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.types import Array
from hola._families.counts import Binomial, NegativeBinomial, Poisson

STIFFNESS = "__stiffness__"  # the data entry that holds one of these, or 0 for the plain form
STIFFNESSES = np.array([1e-1, 1e1, 1e3, 1e5, 1e7])
_INSIDE = 1e-6  # counts from the edge, where the pull begins


class _Edged(NamedTuple):
    name: str  # of the family's argument
    upper: float
    counts: Array | float  # in one unit of it


def _edged(family: object) -> _Edged | None:
    if type(family) is Binomial and family.logits is None:
        return _Edged("probs", 1.0, jnp.maximum(family.n, 1.0))
    if type(family) is Poisson and family.log_rate is None:
        return _Edged("rate", np.inf, 1.0)
    return _Edged("mean", np.inf, 1.0) if type(family) is NegativeBinomial else None


def has_edges(family: object) -> bool:
    return _edged(family) is not None


def _parted(family: object, stiffness: Array) -> tuple[_Edged, Array, Array]:
    """The argument as far as the pull's beginning, and the rest of it."""
    edged = _edged(family)
    assert edged is not None
    value, lower = getattr(family, edged.name), _INSIDE / edged.counts
    upper = edged.upper - lower
    inside = jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))
    inside = jnp.where(stiffness > 0, inside, value)
    return edged, inside, value - inside


def continued(family: object, y: Array, stiffness: Array) -> Array:
    """The terms of the log-likelihood."""
    edged, inside, excess = _parted(family, stiffness)

    def terms(value: Array) -> Array:
        moved = copy.copy(family)
        setattr(moved, edged.name, value)
        return moved.log_prob(y)  # type: ignore[attr-defined]

    value, rise = jax.jvp(terms, (inside,), (excess,))
    # The pull must outweigh the slopes of all the rows together.
    return value + rise - y.size * stiffness * (edged.counts * excess) ** 2 / 2


def is_pulled(family: object, stiffness: Array) -> Array:
    return jnp.any(_parted(family, stiffness)[2] != 0)
