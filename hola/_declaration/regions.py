"""Parameters whose entries constrain each other: ordered values, weights and covariance matrices.

The coordinates are the entries themselves, less those that the others determine. Each region is
convex, and is where its *slacks* are zero or more. Only the search needs to know that.
"""

import abc
import math
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Numbers

_LEAST_LEFT = 0.2  # of a pivot, after one step of a search
_WELL_SHORT = 0.7  # of its linear prediction


def _namespace(x: Array) -> ModuleType:
    return jnp if isinstance(x, jax.Array) else np


class Region(abc.ABC):
    """Coordinates `x` run along the last axis, and `held` marks those that a search can't move."""

    description: ClassVar[str]
    shape: tuple[int, ...]
    places: list[tuple[int, ...]]  # of the coordinates among the entries
    owners: np.ndarray  # for each slack, a coordinate in the same units

    def __init__(self, n: int) -> None:
        self.n, self.shape, self.places = n, (n,), [(k,) for k in range(n)]

    @abc.abstractmethod
    def bounds(self, place: tuple[int, ...]) -> tuple[float, float]:
        """Of one entry, whatever the others are."""

    def entries(self, x: Array) -> Array:
        return x

    def coordinates(self, entries: Array) -> Array:
        return entries[(..., *np.transpose(self.places))]

    @abc.abstractmethod
    def slacks(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def closed_up(self, x: Array, tight: Array) -> Array:
        """The entries, with the `tight` slacks made exactly zero."""

    @abc.abstractmethod
    def barrier(self, x: Array, held: Array) -> Array:
        """The sum of the logarithms of the slacks that can move. NaN outside the region."""

    @abc.abstractmethod
    def inside(self, x: Array, held: Array) -> Array:
        """A point near `x` where the barrier is finite."""

    @abc.abstractmethod
    def start(self, centre: Numbers, size: Numbers, share: Numbers) -> Array:
        """From the default starts of a real, a positive and a bounded number."""

    def forced_to_zero(self, x: Array, held: Array) -> Array:
        """Coordinates that the held ones leave no room."""
        return held & False

    def bent(self, x: Array, trial: Array, held: Array) -> Array:
        """The end of a step from `x` to `trial`, turned aside where the region's wall curves."""
        return trial

    def with_slacks(self, x: Array, wanted: Array, held: Array) -> Array:
        """A point near `x` with those slacks that are not NaN, where the region knows of one."""
        return x

    def contains(self, entries: np.ndarray) -> bool:
        rounding = 1e-9 * np.abs(entries).max()
        x = self.coordinates(entries)
        return np.allclose(self.entries(x), entries, 0, rounding) and self._least(x) >= -rounding

    def _least(self, x: Array) -> float:
        return float(self.slacks(x).min())


class Ordered(Region):
    description = "in rising order"

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.owners = np.arange(1, n)

    def bounds(self, place: tuple[int, ...]) -> tuple[float, float]:
        return -math.inf, math.inf

    def slacks(self, x: Array) -> Array:
        return x[..., 1:] - x[..., :-1]

    def closed_up(self, x: Array, tight: Array) -> Array:
        xp, values = _namespace(x), [x[..., 0]]
        for k in range(1, self.n):
            values.append(xp.where(tight[..., k - 1], values[-1], x[..., k]))
        return xp.stack(values, axis=-1)

    def barrier(self, x: Array, held: Array) -> Array:
        gaps = self.slacks(x)
        return jnp.log(jnp.where(held[1:] & held[:-1] & (gaps >= 0), 1.0, gaps)).sum()

    def inside(self, x: Array, held: Array) -> Array:
        index = np.arange(self.n)
        earlier = index[:, None] >= index
        low = jnp.where(earlier & held, x, -np.inf).max(axis=1)
        high = jnp.where(earlier.T & held, x, np.inf).min(axis=1)
        spread = x.max() - x.min()
        margin = jnp.minimum(0.01 * jnp.where(spread > 0, spread, 1.0), (high - low) / 4)
        rising = jnp.where(earlier & ~held, x, -np.inf).max(axis=1)
        moved = jnp.clip(rising, low + margin, high - margin) + margin * index / self.n
        return jnp.where(held, x, moved)

    def start(self, centre: Numbers, size: Numbers, share: Numbers) -> Array:
        return centre + jnp.sqrt(size) * np.linspace(-1, 1, self.n)

    def _least(self, x: Array) -> float:
        return float(self.slacks(x).min(initial=0.0))


class Simplex(Region):
    description = "weights that add up to 1"

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.places, self.owners = self.places[:-1], np.minimum(np.arange(n), n - 2)

    def bounds(self, place: tuple[int, ...]) -> tuple[float, float]:
        return 0.0, 1.0

    def entries(self, x: Array) -> Array:
        return _namespace(x).concatenate([x, 1 - x.sum(axis=-1, keepdims=True)], axis=-1)

    def slacks(self, x: Array) -> Array:
        return self.entries(x)

    def closed_up(self, x: Array, tight: Array) -> Array:
        weights = _namespace(x).where(tight, 0.0, self.entries(x))
        return weights / weights.sum(axis=-1, keepdims=True)

    def barrier(self, x: Array, held: Array) -> Array:
        weights = self.entries(x)
        return jnp.log(jnp.where(jnp.append(held, held.all()) & (weights >= 0), 1.0, weights)).sum()

    def inside(self, x: Array, held: Array) -> Array:
        free = ~jnp.append(held, False)
        shares = (jnp.maximum(self.entries(x), 0.0) + 0.01 / self.n) * free
        return jnp.where(held, x, ((1 - jnp.sum(x * held)) * shares / shares.sum())[:-1])

    def start(self, centre: Numbers, size: Numbers, share: Numbers) -> Array:
        weights = jnp.asarray(share / (1 - share)) ** -np.linspace(0, 1, self.n)
        return (weights / weights.sum())[:-1]

    def forced_to_zero(self, x: Array, held: Array) -> Array:
        return ~held & (jnp.sum(jnp.where(held, x, 0.0)) == 1)


class Covariance(Region):
    """The coordinates are the lower triangle, by rows. The slacks are the pivots of LDLᵀ."""

    description = "a covariance matrix"

    def __init__(self, n: int) -> None:
        self.n, self.shape = n, (n, n)
        self.places = [(row, column) for row in range(n) for column in range(row + 1)]
        high, low = np.maximum.outer(range(n), range(n)), np.minimum.outer(range(n), range(n))
        self._where = high * (high + 1) // 2 + low
        self.owners = np.diag(self._where)
        self._variance = np.isin(np.arange(len(self.places)), self.owners)

    def bounds(self, place: tuple[int, ...]) -> tuple[float, float]:
        return 0.0 if place[0] == place[1] else -math.inf, math.inf

    def entries(self, x: Array) -> Array:
        xp, values = _namespace(x), [x[..., k] for k in range(len(self.places))]
        rows = xp.stack([values[k] for k in self._where.flat], axis=-1)  # a gather would not fuse
        return rows.reshape(x.shape[:-1] + self.shape)

    def slacks(self, x: Array) -> Array:
        xp, rest, pivots = _namespace(x), self.entries(x), []
        for _ in range(self.n):
            pivot = rest[..., :1, :1]
            pivots.append(pivot[..., 0, 0])
            scaled = rest[..., :1, 1:] / xp.where(pivot == 0, 1.0, pivot)
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * scaled
        return xp.stack(pivots, axis=-1)

    def closed_up(self, x: Array, tight: Array) -> Array:
        xp, rest = _namespace(x), self.entries(x)
        total = 0 * rest
        for k in range(self.n):
            column = rest[..., k] * (np.arange(self.n) >= k) * ~tight[..., k, None]
            pivot = xp.where(tight[..., k], 1.0, rest[..., k, k])[..., None, None]
            part = column[..., :, None] * column[..., None, :] / pivot
            total, rest = total + part, rest - part
        return xp.where(xp.any(tight, axis=-1)[..., None, None], total, self.entries(x))

    def barrier(self, x: Array, held: Array) -> Array:
        return jnp.log(self.slacks(jnp.where(held & self._variance & (x == 0), 1.0, x))).sum()

    def inside(self, x: Array, held: Array) -> Array:
        """Shrink the free covariances; and if that is not enough, raise the free variances."""
        largest = jnp.max(x * self._variance)
        floor = jnp.where(largest > 0, 1e-9 * largest, 1e-12)
        base = jnp.where(self._variance, jnp.maximum(x, floor), x)
        tries = [(0.98, 1), (0.5, 1), (0, 1), *((0, 4.0**k) for k in (1, 2, 4, 8, 16, 32))]
        factors = np.array([np.where(self._variance, up, down) for down, up in tries])
        points = jnp.where(held, x, base * factors)
        good = jnp.isfinite(jax.vmap(lambda point: self.barrier(point, held))(points))
        first = jnp.min(jnp.where(good, np.arange(len(tries)), len(tries) - 1))
        return jax.lax.dynamic_index_in_dim(points, first, keepdims=False)

    def bent(self, x: Array, trial: Array, held: Array) -> Array:
        """A straight step soon leaves the cone, and a search would then crawl along its wall.

        So each pivot that falls well short of its linear prediction is restored to that.
        """
        now, change = jax.jvp(self.slacks, (x,), (trial - x,))
        wanted = jnp.maximum(now + change, _LEAST_LEFT * now)
        for k in range(1, self.n):
            short = self.slacks(trial)[k] < _WELL_SHORT * wanted[k]
            trial = jnp.where(short, self._with_pivot(trial, k, wanted[k, None], held), trial)
        return trial

    def with_slacks(self, x: Array, wanted: Array, held: Array) -> Array:
        for k, pivot in enumerate(wanted.T[..., None]):
            x = np.where(np.isnan(pivot), x, self._with_pivot(x, k, pivot, held))
        return x

    def _with_pivot(self, x: Array, k: int, wanted: Array, held: Array) -> Array:
        """By changing its variance; or if that is held, by scaling the covariances in its row."""
        xp, owner = _namespace(x), self.owners[k]
        pivot, variance = self.slacks(x)[..., k, None], x[..., owner, None]
        row = np.array([place[0] == k != place[1] for place in self.places])
        raised = x + (wanted - pivot) * (np.arange(len(row)) == owner)
        factor = xp.sqrt((variance - wanted) / (variance - pivot))
        scaled = xp.where(row & ~held & xp.isfinite(factor), factor * x, x)
        return xp.where(held[..., owner, None], scaled, raised)

    def start(self, centre: Numbers, size: Numbers, share: Numbers) -> Array:
        return jnp.asarray(size * self._variance)

    def forced_to_zero(self, x: Array, held: Array) -> Array:
        touches = np.array([[k in place for k in range(self.n)] for place in self.places])
        gone = jnp.stack([held[k] & (x[k] == 0) for k in self.owners])
        return ~held & jnp.any(touches & gone, axis=1)

    def _least(self, x: Array) -> float:
        return float(np.linalg.eigvalsh(self.entries(x))[0])
