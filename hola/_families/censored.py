"""Any continuous family, seen only between two limits."""

import jax
import jax.numpy as jnp
from jax import lax

from hola._base.errors import HolaError
from hola._base.types import Array, Values
from hola._families.base import Continuous, Family, floats
from hola._families.functions import log_complement


class Censored(Family):
    """A value at or past a limit says only that it was at least that far out.

    The limits are fixed by the design, and new data are censored at the same ones. An infinite
    limit is none. For survival times with an indicator, keep a copy of `y` under another name, and
    give `upper=jnp.where(d["died"], jnp.inf, d["time"])`: that assumes that whoever died would have
    been followed for good. Each unit's real end of follow-up is better, where it is known.

    `within=(left, right)` censors in an interval: a value above `left` and up to `right` says only
    that it lay between them. A unit whose two ends are equal has no such interval.
    """

    has_expectation = False

    def __init__(
        self,
        family: Continuous,
        *,
        lower: Values | None = None,
        upper: Values | None = None,
        within: tuple[Values, Values] | None = None,
    ) -> None:
        if not isinstance(family, Continuous):
            raise HolaError(
                f"Censored takes one of hola's continuous families, not {type(family).__name__}."
            )
        if lower is None and upper is None and within is None:
            raise HolaError("Censored needs lower=, upper= or both, or else within=.")
        self.family = family
        self.limits = {side: floats(x)[0] for side, x in enumerate((lower, upper)) if x is not None}
        self.within = [] if within is None else floats(*within)

    @property
    def shape(self) -> tuple[int, ...]:
        limits = [*self.limits.values(), *self.within]
        return jnp.broadcast_shapes(self.family.shape, *(x.shape for x in limits))

    def average(self) -> Array:
        """Of the values before they are censored."""
        return self.family.average()

    def centre(self) -> Array:
        return self.family.centre()

    def _past(self, y: Array) -> dict[int, Array]:
        return {side: y >= x if side else y <= x for side, x in self.limits.items()}

    def _between(self, y: Array) -> Array | bool:
        return bool(self.within) and (y > self.within[0]) & (y <= self.within[1])

    def _only(self, wanted: Array | bool, values: Array) -> Array:
        """A branch that is not taken must still have finite derivatives."""
        return jnp.where(wanted, values, lax.stop_gradient(self.family._typical))

    def _seen(self, y: Array) -> Array:
        return self._only(sum(self._past(y).values()) + self._between(y) == 0, y)

    def log_prob(self, y: Array) -> Array:
        terms = self.family.log_prob(self._seen(y))
        for side, past in self._past(y).items():
            tail = self.family.log_tails(self._only(past, self.limits[side]))[side]
            terms = jnp.where(past, tail, terms)
        if self.within:
            terms = jnp.where(self._between(y), self._log_chance_within(self._between(y)), terms)
        return terms

    def _log_chance_within(self, wanted: Array | bool) -> Array:
        """A difference of two tails, on the side where they are small and so have their digits."""
        left, right = (self.family.log_tails(self._only(wanted, x)) for x in self.within)
        low = left[0] < left[1]
        larger, smaller = jnp.where(low, right[0], left[1]), jnp.where(low, left[0], right[1])
        return larger + log_complement(jnp.where(wanted, smaller - larger, -1.0))

    def faults(self) -> dict[str, Array]:
        return self.family.faults()

    def outside_support(self, y: Array) -> dict[str, Array]:
        crossed = jnp.asarray(sum(self._past(y).values()) + self._between(y) > 1)
        return self.family.outside_support(self._seen(y)) | {"the limits cross": crossed}

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        y = jnp.clip(self.family.sample(key, shape), self.limits.get(0), self.limits.get(1))
        return jnp.where(self._between(y), self.within[1], y) if self.within else y
