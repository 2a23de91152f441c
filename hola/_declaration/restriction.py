"""The penalty of the restricted likelihood, in a form whose coefficients come with the data.

The penalty is P(φ) = −½ log |i_λλ|, for the dispersions φ and the nuisance directions λ of the
mean. That is half the sum of the logarithms of the variances with which those directions are
estimated. In a balanced design each such variance is a sum of powers of the dispersions, as
τ² + σ² / n is, or 1 / shape. So the penalty is taken to be

    P(φ) = ½ Σ_j log(base_j + Σ_k shares_jk φ_k ^ powers_k) + Σ_k slopes_k φ_k,

which costs a search next to nothing, whatever form K has. _inference/restricted.py fits it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Arrays

RESTRICTION = "__restriction__"  # before a field's name, it makes an entry of the data
_LEAST = 1e-12  # of a variance to that at the estimate. The sum may be negative outside the range


class Restriction(NamedTuple):
    """For one data set, or with a leading axis for a batch."""

    picks: Array  # dispersions × parameters: φ = picks θ − origin, from its bound inwards
    origin: Array
    powers: Array  # ±1 or ±2
    base: Array  # for each direction
    shares: Array  # directions × dispersions
    slopes: Array  # for the dispersions that are on no half-line, such as log σ

    def entries(self) -> dict[str, Array]:
        return {RESTRICTION + name: x for name, x in self._asdict().items()}

    def at(self, theta: Array) -> Array:
        xp = np if all(isinstance(x, np.ndarray) for x in (theta, *self)) else jnp
        phi = (self.picks * theta[..., None, :]).sum(axis=-1) - self.origin
        inverted = self.powers < 0
        powered = xp.where(inverted, 1 / xp.where(inverted, phi, 1.0), phi)
        powered = xp.where(xp.abs(self.powers) == 2, powered * powered, powered)
        variances = self.base + (self.shares * powered[..., None, :]).sum(axis=-1)
        logs = xp.log(xp.where(variances < _LEAST, _LEAST, variances))
        return logs.sum(axis=-1) / 2 + (self.slopes * phi).sum(axis=-1)


def restriction_in(data: Arrays) -> Restriction | None:
    if RESTRICTION + "base" not in data:
        return None
    return Restriction(*(data[RESTRICTION + name] for name in Restriction._fields))


def moved_into_r(data: Arrays, hat: Array, tilde: Array) -> Array | float:
    """P(θ̂) − P(θ̃). It has become a part of r, and so it must leave log u."""
    restriction = restriction_in(data)
    return 0.0 if restriction is None else restriction.at(hat) - restriction.at(tilde)
