"""Any family of single observations, with extra zeros."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError
from hola._base.types import Array, Values
from hola._families.base import Continuous, Family, floats
from hola._families.counts import BetaBinomial, Binomial, NegativeBinomial, Poisson
from hola._families.functions import times_log

_COUNTS = Poisson, NegativeBinomial, Binomial, BetaBinomial
_NO: Array = np.zeros(())
_YES: Array = np.ones(())


class ZeroInflated(Family):
    """A zero with the chance `probs`, or with those `logits`; and otherwise a draw from `family`.

    A family of counts has zeros of its own too. With a continuous one, every zero is an extra one.
    """

    def __init__(
        self, family: Family, *, logits: Values | None = None, probs: Values | None = None
    ) -> None:
        if not isinstance(family, (Continuous, *_COUNTS)):
            raise HolaError(
                "ZeroInflated takes one of hola's continuous families or families of counts, not "
                f"{type(family).__name__}."
            )
        if (logits is None) == (probs is None):
            raise HolaError("ZeroInflated takes exactly one of logits= and probs=.")
        self.family: Family = family
        self.extra = Binomial(1, logits=logits, probs=probs)
        self.has_expectation = family.has_expectation

    def centre(self) -> Array:
        return self.family.centre()

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.family.shape, self.extra.shape)

    def average(self) -> Array:
        return (1 - self.extra.probs) * self.family.average()

    def log_prob(self, y: Array) -> Array:
        (y,) = floats(y)
        own = self.family.log_prob(self._own(y))
        zero = self._log_chance_of_0(jnp.where(y == 0, own, 0.0))
        return jnp.where(y == 0, zero, self.extra.log_prob(_NO) + own)

    def expected_log_prob(self, truth: Self) -> Array:
        """The family's own K serves for the values above 0, once its term at 0 is taken out."""
        kept, above = 1 - truth.extra.probs, self.family.expected_log_prob(truth.family)
        zero, own = truth.extra.probs, _NO
        if not isinstance(self.family, Continuous):
            own_zero, own = jnp.exp(truth.family.log_prob(_NO)), self.family.log_prob(_NO)
            zero, above = zero + kept * own_zero, above - own_zero * own
        at_0 = self._log_chance_of_0(own)
        return zero * at_0 + (1 - zero) * self.extra.log_prob(_NO) + kept * above

    def _log_chance_of_0(self, own: Array) -> Array:
        """`own` is that under the family itself."""
        if isinstance(self.family, Continuous):
            return self.extra.log_prob(_YES)
        if self.extra.logits is None:
            return times_log(_YES, self.extra.probs + (1 - self.extra.probs) * jnp.exp(own))
        return jnp.logaddexp(self.extra.logits, own) - jax.nn.softplus(self.extra.logits)

    def _own(self, y: Array) -> Array:
        """A branch that is not taken must still have finite derivatives."""
        if not isinstance(self.family, Continuous):
            return y
        return jnp.where(y == 0, lax.stop_gradient(self.family._typical), y)

    def faults(self) -> dict[str, Array]:
        return self.family.faults() | self.extra.faults()

    def outside_support(self, y: Array) -> dict[str, Array]:
        return self.family.outside_support(self._own(y))

    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        extra = jax.random.uniform(first, shape) < self.extra.probs
        return jnp.where(extra, 0.0, self.family.sample(second, shape))
