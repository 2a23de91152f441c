"""What every family offers."""

import abc
import copy
import math
from typing import Self

import jax
import jax.numpy as jnp

from hola._base.errors import HolaError
from hola._base.types import Array, Values

LOG_2PI = math.log(2 * math.pi)


class Family(abc.ABC):
    """Independent observations of one kind. Arguments broadcast to the shape of `y`."""

    has_expectation = True  # else K is a sum over `outcome`, or is simulated
    _of_vectors = False  # whose entries are not independent
    moving_support = False  # whether the values that y can take depend on the arguments

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("hola."):
            _AS_WRITTEN[cls] = _methods(cls)

    @property
    def shape(self) -> tuple[int, ...]:
        given = [value for value in vars(self).values() if value is not None]
        return jnp.broadcast_shapes(*map(jnp.shape, given))

    @abc.abstractmethod
    def log_prob(self, y: Array) -> Array:
        """One term per independent observation or block."""

    def expected_log_prob(self, truth: Self) -> Array:
        """The mean of `log_prob(Y)` for Y from `truth`, up to terms in `truth` alone."""
        raise HolaError(f"{type(self).__name__} has no closed form for that mean.")

    def average(self) -> Array:
        """The mean of y."""
        if "mean" not in vars(self):
            raise HolaError(f"{type(self).__name__} does not say what its mean is.")
        return vars(self)["mean"]

    def centre(self) -> Array:
        """Where y lies, apart from its spread and its shape. It is usually the mean."""
        return self.average()

    @abc.abstractmethod
    def faults(self) -> dict[str, Array]:
        """Where the arguments define no distribution, by cause."""

    def over(self, shape: tuple[int, ...]) -> Self:
        """The same, for a family whose K depends on the shape of y that it is broadcast to."""
        return copy.copy(self)

    def outside_support(self, y: Array) -> dict[str, Array]:
        """Where `y` cannot have come from this family, by cause."""
        return {}

    def sample(self, key: jax.Array, shape: tuple[int, ...] | None = None) -> Array:
        """One draw, of the distribution's own shape or of a `shape` that it broadcasts to."""
        return self._draw(key, self.shape if shape is None else shape).astype(float)

    @abc.abstractmethod
    def _draw(self, key: jax.Array, shape: tuple[int, ...]) -> Array: ...


def _methods(kind: type) -> list[object]:
    return [
        x
        for base in kind.__mro__
        for x in vars(base).values()
        if callable(x) or isinstance(x, property)
    ]


_AS_WRITTEN: dict[type, list[object]] = {}


def as_written(family: Family) -> bool:
    """Whether its arguments alone define it: no subclass or patch has changed what it does."""
    plain = all(value is None or isinstance(value, jax.Array) for value in vars(family).values())
    return plain and _AS_WRITTEN.get(type(family)) == _methods(type(family))


def floats(*values: Values) -> list[Array]:
    return [jnp.asarray(value, dtype=float) for value in values]


class Continuous(Family):
    """It can be censored, and has a pivot."""

    @abc.abstractmethod
    def log_tails(self, y: Array) -> tuple[Array, Array]:
        """The logarithms of P(Y ≤ y) and P(Y > y)."""

    def pivot(self, y: Array) -> Array:
        """A function of y and the arguments whose distribution is free of the arguments."""
        below, above = self.log_tails(y)
        return below - above

    @property
    def _typical(self) -> Array:
        """A value inside the support."""
        return jnp.full((), 0.5)
