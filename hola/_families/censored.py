"""Any continuous family, seen only between two limits."""

import jax
import jax.numpy as jnp
from jax import lax

from hola._base.errors import HolaError
from hola._base.types import Array, Values
from hola._families.base import Continuous, Family, floats


class Censored(Family):
    """A value at or past a limit says only that it was at least that far out.

    The limits are fixed by the design, and new data are censored at the same ones. An infinite
    limit is none. For survival times with an indicator, keep a copy of `y` under another name, and
    give `upper=jnp.where(d["died"], jnp.inf, d["time"])`: that assumes that whoever died would have
    been followed for good. Each unit's real end of follow-up is better, where it is known.
    """

    has_expectation = False

    def __init__(
        self, family: Continuous, *, lower: Values | None = None, upper: Values | None = None
    ) -> None:
        if not isinstance(family, Continuous):
            raise HolaError(
                f"Censored takes one of hola's continuous families, not {type(family).__name__}."
            )
        if lower is None and upper is None:
            raise HolaError("Censored needs lower=, upper= or both.")
        self.family = family
        self.limits = {side: floats(x)[0] for side, x in enumerate((lower, upper)) if x is not None}

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.family.shape, *(x.shape for x in self.limits.values()))

    def _past(self, y: Array) -> dict[int, Array]:
        return {side: y >= x if side else y <= x for side, x in self.limits.items()}

    def _seen(self, y: Array) -> Array:
        """A branch that is not taken must still have finite derivatives."""
        hidden = sum(self._past(y).values()) > 0
        return jnp.where(hidden, lax.stop_gradient(self.family._typical), y)

    def log_prob(self, y: Array) -> Array:
        terms = self.family.log_prob(self._seen(y))
        for side, past in self._past(y).items():
            limit = jnp.where(past, self.limits[side], lax.stop_gradient(self.family._typical))
            terms = jnp.where(past, self.family.log_tails(limit)[side], terms)
        return terms

    def faults(self) -> dict[str, Array]:
        return self.family.faults()

    def outside_support(self, y: Array) -> dict[str, Array]:
        crossed = jnp.asarray(sum(self._past(y).values()) > 1)
        return self.family.outside_support(self._seen(y)) | {"the limits cross": crossed}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        return jnp.clip(self.family.sample(key, shape), self.limits.get(0), self.limits.get(1))
