"""The ranges of parameters and of data, and the dicts that a user's function reads."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import numpy as np

from hola._base.errors import HolaError, quoted, unknown
from hola._base.special import magnitude
from hola._base.types import Array, Arrays, Numbers
from hola._declaration.regions import Covariance, Ordered, Region, Simplex

Shape: TypeAlias = int | tuple[int, ...] | Callable[[Arrays], int | tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a parameter may take. `closed` bounds can be reached."""

    lower: float
    upper: float
    closed: bool
    shape: Shape = ()
    whole: bool = False
    region: type[Region] | None = None  # where the entries constrain each other; `shape` is its n

    @property
    def row_shape(self) -> tuple[int, ...]:
        """For a data entry, the shape of one row; −1 stands for any length."""
        assert not callable(self.shape)
        return (self.shape,) if isinstance(self.shape, int) else tuple(self.shape)

    def contains(self, values: Numbers) -> Array:
        values = values if isinstance(values, np.ndarray | jax.Array) else np.asarray(values)
        if self.whole:
            return dataclasses.replace(self, whole=False).contains(values) & (
                values == values.round()
            )
        if self.upper == -self.lower == np.inf and isinstance(values, np.ndarray):
            return np.isfinite(values)  # one pass over a batch, and not three
        if self.closed:
            return (magnitude(values) < np.inf) & (values >= self.lower) & (values <= self.upper)
        return (values > self.lower) & (values < self.upper)

    def check(self, name: str, values: Numbers) -> None:
        inside = self.contains(values)
        if not inside.all():
            raise HolaError(
                f"{np.asarray(values)[~inside].flat[0]:g} is outside the range of {name!r}, "
                f"which must be {self}."
            )

    def __str__(self) -> str:
        if self.region:
            return self.region.description
        if self.whole:
            return "a whole number, " + str(dataclasses.replace(self, whole=False))
        if self.upper < math.inf:
            boxed = self.lower > -math.inf
            return (
                f"between {self.lower:g} and {self.upper:g}" if boxed else f"{self.upper:g} or less"
            )
        if self.lower == 0:
            return "zero or positive" if self.closed else "positive"
        return f"{self.lower:g} or more" if self.lower > -math.inf else "finite"


def real(shape: Shape = ()) -> Range:
    """Any real number. `shape` is an int, a tuple or a function of the data.

    >>> print(hola.real(3))
    finite
    """
    return Range(-math.inf, math.inf, False, shape)


def positive(shape: Shape = ()) -> Range:
    """Above zero, as a rate or an error variance.

    >>> print(hola.positive())
    positive
    """
    return Range(0.0, math.inf, False, shape)


def nonnegative(shape: Shape = ()) -> Range:
    """Zero or above, as a variance component: the estimate can be exactly zero.

    >>> print(hola.nonnegative())
    zero or positive
    """
    return Range(0.0, math.inf, True, shape)


def between(lo: float, hi: float, shape: Shape = ()) -> Range:
    """From `lo` to `hi`. An end is reached if the likelihood is finite there. One may be ±inf.

    >>> print(hola.between(-1, 1))
    between -1 and 1
    """
    if not all(isinstance(x, numbers.Real) for x in (lo, hi)) or not lo < hi:
        raise HolaError(f"between(lo, hi) needs numbers with lo < hi, not {lo!r}, {hi!r}.")
    return Range(float(lo), float(hi), math.isfinite(lo) or math.isfinite(hi), shape)


def ordered(n: Shape) -> Range:
    """n numbers that never fall, as cut-points. Neighbours can be equal.

    >>> print(hola.ordered(3))
    in rising order
    """
    return Range(-math.inf, math.inf, False, n, region=Ordered)


def simplex(n: Shape) -> Range:
    """n weights that add up to 1. A weight can be exactly zero.

    >>> print(hola.simplex(3))
    weights that add up to 1
    """
    return Range(0.0, 1.0, True, n, region=Simplex)


def covariance(n: Shape) -> Range:
    """An n × n covariance matrix. It can be singular.

    >>> print(hola.covariance(2))
    a covariance matrix
    """
    return Range(-math.inf, math.inf, False, n, region=Covariance)


def count(shape: Shape = (), most: float = math.inf) -> Range:
    """For the data entries in `rows`: a whole number from 0 to `most`.

    >>> print(hola.count(most=5))
    a whole number, between 0 and 5
    """
    return Range(0.0, float(most), True, shape, whole=True)


@dataclasses.dataclass(frozen=True)
class Scan:
    values: Array


def scan(values: Array) -> Scan:
    """For `start`: a rising grid of one scalar parameter, whose profile may have several peaks.

    The search follows the profile along the grid and climbs every peak that it passes. The grid
    ends at its first NaN, so its length may depend on the data.

    >>> start = lambda d: {"beta": 0.0, "tau2": hola.scan(d["v"].min() * np.arange(20))}
    """
    return Scan(values)


@jax.tree_util.register_pytree_with_keys_class
class Entries(dict[str, Array]):
    """The dict that a user's function reads: it names what is missing, and records what is used."""

    def __init__(self, kind: str, values: Arrays, used: set[str] | None = None) -> None:
        super().__init__(values)
        self.kind = kind
        self.used = set() if used is None else used

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            if self.kind == "parameter":
                raise unknown("parameter", name, self)
            raise HolaError(
                f"The data have no numeric entry {name!r}, which the model reads. "
                f"They have {quoted(self) or 'none'}."
            )
        self.used.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Array:
        return self[name] if name in self else default  # noqa: SIM401

    def __iter__(self) -> Any:  # `{**d}` and `d.items()` may read anything
        self.used.update(self.keys())
        return super().__iter__()

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Array]], tuple[str, ...]]:
        """As a dict is, by sorted names."""
        names = sorted(self)
        return [(jax.tree_util.DictKey(name), self[name]) for name in names], (self.kind, *names)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Array]) -> "Entries":
        return cls(names[0], dict(zip(names[1:], values, strict=True)))

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]
