"""Parameters, their ranges, and their places in one flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._errors import HolaError, quoted, unknown
from hola._special import magnitude
from hola._types import Array, Arrays, Numbers, Values

Shape: TypeAlias = int | tuple[int, ...] | Callable[[Arrays], int | tuple[int, ...]]


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a parameter may take. `closed` bounds can be reached."""

    lower: float
    upper: float
    closed: bool
    shape: Shape = ()
    whole: bool = False

    @property
    def row_shape(self) -> tuple[int, ...]:
        """For a data entry, the shape of one row; −1 stands for any length."""
        assert not callable(self.shape)
        return (self.shape,) if isinstance(self.shape, int) else tuple(self.shape)

    def contains(self, values: Numbers) -> Array:
        values = values if isinstance(values, jax.Array) else np.asarray(values)
        if self.whole:
            return dataclasses.replace(self, whole=False).contains(values) & (
                values == values.round()
            )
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
        if self.whole:
            return "a whole number, " + str(dataclasses.replace(self, whole=False))
        if self.upper < math.inf:
            return f"between {self.lower:g} and {self.upper:g}"
        if self.lower == 0:
            return "zero or positive" if self.closed else "positive"
        return "finite"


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
    """From `lo` to `hi`. An end is reached if the likelihood is finite there.

    >>> print(hola.between(-1, 1))
    between -1 and 1
    """
    if not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in (lo, hi)) or lo >= hi:
        raise HolaError(f"between(lo, hi) needs finite numbers with lo < hi, not {lo!r}, {hi!r}.")
    return Range(float(lo), float(hi), True, shape)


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

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]


class Layout:
    """Parameters laid end to end, in the order of their declaration."""

    def __init__(self, params: Mapping[str, Range], data: Arrays) -> None:
        self.shapes = {name: _resolve(name, p.shape, data) for name, p in params.items()}
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        ends = np.cumsum(sizes).tolist()
        self.slices = {n: slice(e - s, e) for n, s, e in zip(params, sizes, ends, strict=True)}
        self.size: int = ends[-1]
        self.ranges = [p for p, n in zip(params.values(), sizes, strict=True) for _ in range(n)]
        self.lower = np.array([r.lower for r in self.ranges])
        self.upper = np.array([r.upper for r in self.ranges])
        self.closed = np.array([r.closed for r in self.ranges])
        self.names = [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]
        self.identity = repr((self.shapes, [(p.lower, p.upper, p.closed) for p in params.values()]))

    def unpack(self, theta: Array) -> Entries:
        """The parameter dict that a user's function sees."""
        # Splitting has a cheaper derivative than slicing, whose transpose pads and adds.
        parts = lax.split(theta, [s.stop - s.start for s in self.slices.values()])
        pairs = zip(self.shapes.items(), parts, strict=True)
        return Entries("parameter", {name: part.reshape(shape) for (name, shape), part in pairs})

    def split(self, thetas: Array) -> dict[str, Array]:
        """NumPy values by name; leading axes are kept."""
        lead = thetas.shape[:-1]
        return {n: thetas[..., s].reshape(lead + self.shapes[n]) for n, s in self.slices.items()}

    def pack(self, values: Mapping[str, Values], what: str) -> Array:
        """A user's full set of parameter values, checked, as one vector."""
        self._check_names(values, what)
        if missing := [name for name in self.shapes if name not in values]:
            raise HolaError(f"{what} has no value for {quoted(missing)}.")
        theta = np.empty(self.size)
        for name, shape in self.shapes.items():
            try:
                theta[self.slices[name]] = np.broadcast_to(values[name], shape).ravel()
            except (TypeError, ValueError):
                raise HolaError(f"{what}: {name!r} must be numbers of shape {shape}.") from None
        for k, value in enumerate(theta):
            self.ranges[k].check(self.names[k], value)
        return theta

    def pack_candidates(self, values: Mapping[str, Values]) -> tuple[Array, Array]:
        """Starting values as rows, and which coordinates they give.

        A value with one axis more than its parameter holds several candidates.
        """
        self._check_names(values, "start")
        blocks = []
        for name, shape in self.shapes.items():
            value = values.get(name, 0.0)
            value = jnp.asarray(value.values if isinstance(value, Scan) else value, dtype=float)
            lead = value.shape[:1] if value.ndim > len(shape) else (1,)
            try:
                blocks.append(jnp.broadcast_to(value, lead + shape).reshape(lead + (-1,)))
            except ValueError:
                raise HolaError(
                    f"start gives {name!r} the shape {value.shape}; it is declared as {shape}."
                ) from None
        count = max(len(block) for block in blocks)
        rows = [jnp.broadcast_to(block, (count, block.shape[1])) for block in blocks]
        given = [np.full(s.stop - s.start, name in values) for name, s in self.slices.items()]
        return jnp.concatenate(rows, axis=1), np.concatenate(given)

    def _check_names(self, values: Mapping[str, Values], what: str) -> None:
        if not isinstance(values, Mapping):
            raise HolaError(
                f"{what} must be a dict by parameter name, not {type(values).__name__}."
            )
        for name in values:
            if name not in self.shapes:
                raise unknown(f"parameter in {what}", name, self.shapes)


def _resolve(name: str, shape: Shape, data: Arrays) -> tuple[int, ...]:
    try:
        given: Any = shape(data) if callable(shape) else shape
    except (IndexError, TypeError) as error:
        shapes = ", ".join(f"{entry} {value.shape}" for entry, value in dict.items(dict(data)))
        raise HolaError(
            f"The shape of {name!r} cannot be read from data of shapes {shapes}: {error}."
        ) from None
    sizes = tuple(given) if isinstance(given, tuple | list) else (given,)
    if not all(isinstance(size, numbers.Integral) and int(size) > 0 for size in sizes):
        raise HolaError(f"The shape of {name!r} must be positive whole numbers, not {given!r}.")
    return tuple(int(size) for size in sizes)
