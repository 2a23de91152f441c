"""The places of the parameters in one flat vector of the coordinates that are estimated."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError, quoted, unknown
from hola._base.special import magnitude
from hola._base.types import Array, Arrays, Tree, Values
from hola._declaration.parameters import Range, Scan, Shape
from hola._declaration.regions import Region
from hola._declaration.trees import Ranges

FIXED = "__fixed__"  # before a name, it makes the data entry that holds a fixed value
_TIGHT = 1e-5  # standard errors: a slack below this is 0, but for the search's barrier
_ON_A_WALL = 1e-3  # and below this it may be, if the likelihood hardly presses on the wall
_KEPT = 4.0  # the factor by which a slack may differ from a neighbour's


class Parameter:
    """One parameter's entries, and which of them are coordinates."""

    def __init__(self, name: str, declared: Range, data: Arrays) -> None:
        self.name, self.declared = name, declared
        self.shape, self.region = _resolve(name, declared.shape, data), None
        self.places: list[tuple[int, ...]] = list(np.ndindex(self.shape))
        if declared.region:
            least = 2 if declared.upper == 1 else 1
            if len(self.shape) != 1 or self.shape[0] < least:
                raise HolaError(f"{name!r} needs one size of {least} or more, not {self.shape}.")
            self.region = declared.region(self.shape[0])
            self.shape, self.places = self.region.shape, self.region.places

    def label(self, place: tuple[int, ...]) -> str:
        return f"{self.name}[{','.join(map(str, place))}]" if self.shape else self.name

    def range_of(self, place: tuple[int, ...]) -> Range:
        if self.region is None:
            return self.declared
        lower, upper = self.region.bounds(place)
        return Range(lower, upper, lower == 0)

    def coordinates(self, entries: Array) -> Array:
        if self.region:
            return self.region.coordinates(entries)
        return entries.reshape(entries.shape[: entries.ndim - len(self.shape)] + (-1,))

    def checked(self, value: object, what: str, count: int | None = None) -> Array:
        """A user's value as rows of coordinates: one, or one for each of `count` data sets."""
        try:
            traced = isinstance(value, jax.Array) and count is None
            array: Any = jnp.asarray(value, float) if traced else np.asarray(value, float)
            each = array.shape == (count, *self.shape)
            xp = jnp if traced else np
            array = array if each else xp.broadcast_to(array, self.shape)[None]
        except (TypeError, ValueError):
            raise HolaError(
                f"{what}: {self.name!r} must be numbers of shape {self.shape}."
            ) from None
        if not traced and self.region is None:
            for place in self.places:
                self.declared.check(self.label(place), array[(slice(None), *place)])
        elif not traced and not all(self.region.contains(one) for one in array):  # type: ignore[union-attr]
            raise HolaError(f"{what}: {self.name!r} must be {self.declared}.")
        return self.coordinates(array)


class Layout:
    """Parameters laid end to end, in the order of their declaration.

    `fixed` are the names of coordinates that are left out, whose values come with the data.
    """

    def __init__(self, declared: Ranges, data: Arrays, fixed: tuple[str, ...] = ()) -> None:
        self.declared, params = declared, declared.by_path
        self.parameters = {name: Parameter(name, p, data) for name, p in params.items()}
        self.shapes = {name: p.shape for name, p in self.parameters.items()}
        self.fixed, self.slices = fixed, dict[str, slice]()
        self.names, self.ranges = list[str](), list[Range]()
        self.regions: list[tuple[slice, Region]] = []
        self.free: dict[str, np.ndarray] = {}  # which of each parameter's coordinates
        for name, p in self.parameters.items():
            first, labels = len(self.names), [p.label(place) for place in p.places]
            self.free[name] = free = np.array([label not in fixed for label in labels])
            self.names += [label for label in labels if label not in fixed]
            self.ranges += [p.range_of(p.places[k]) for k in np.flatnonzero(free)]
            self.slices[name] = slice(first, len(self.names))
            if p.region and free.any():
                self.regions.append((self.slices[name], p.region))
        self.size = len(self.names)
        self.lower = np.array([r.lower for r in self.ranges])
        self.upper = np.array([r.upper for r in self.ranges])
        self.closed = np.array([r.closed for r in self.ranges])
        self.in_region = np.zeros(self.size, bool)
        self.bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.locations = ~self.bounded  # unbounded, and no covariance
        for place, _ in self.regions:
            self.in_region[place] = True
            self.locations[place] = self.locations[place].all()
        kinds = [
            (p.lower, p.upper, p.closed, p.region and p.region.__name__) for p in params.values()
        ]
        self.identity = repr((self.shapes, kinds, fixed, declared.paths))

    def unpack(self, theta: Array, data: Arrays, effects: Arrays | None = None) -> Arrays:
        """The `p` that a user's function sees."""
        # Splitting has a cheaper derivative than slicing, whose transpose pads and adds.
        parts = lax.split(theta, [s.stop - s.start for s in self.slices.values()])
        pairs = zip(self.parameters, parts, strict=True)
        by_path = {name: self._entries(name, x, data) for name, x in pairs}
        return self.declared.as_read(by_path, effects or {})

    def split(
        self, thetas: Array, data: Arrays, information: Array | None = None
    ) -> dict[str, Array]:
        """Values by name, for a batch. With the `information`, a tight slack is reported as 0."""
        found = {n: self._entries(n, thetas[..., s], data) for n, s in self.slices.items()}
        for name, p in self.parameters.items():
            if information is not None and p.region and self.free[name].all():
                x = thetas[..., self.slices[name]]
                tight = self.room(self.slices[name], p.region, thetas, information) < _TIGHT
                found[name] = p.region.closed_up(x, tight)
        return found

    def closed_up(self, thetas: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The coordinates of those values."""
        closed = thetas.copy()
        for place, region in self.regions:
            tight = self.room(place, region, thetas, information) < _TIGHT
            entries = region.closed_up(thetas[:, place], tight)
            closed[:, place] = region.coordinates(entries)
        return closed

    def room(self, place: slice, region: Region, thetas: Array, information: Array) -> Array:
        """A region's slacks, in standard errors."""
        curvature = magnitude(information.diagonal(0, -2, -1)[..., place][..., region.owners])
        return region.slacks(thetas[..., place]) * curvature**0.5

    def settled(self, guess: Array, neighbour: Array, information: Array, held: Array) -> Array:
        """`guess`, moved onto the regions' walls that its `neighbour` is on; or else NaN."""
        guess = np.array(guess)
        for place, region in self.regions:
            slacks = region.slacks(neighbour[:, place])
            on_a_wall = self.room(place, region, neighbour, information) < _ON_A_WALL
            wanted = np.where(on_a_wall, slacks, np.nan)
            guess[:, place] = region.with_slacks(guess[:, place], wanted, held[:, place])
            kept = region.slacks(guess[:, place]) / slacks
            guess[~np.all((kept > 1 / _KEPT) & (~on_a_wall | (kept < _KEPT)), axis=1)] = np.nan
        return guess

    def slopes(self) -> dict[str, Array]:
        """Each entry's derivative in theta, along a last axis. It is constant."""
        none = {FIXED + name: np.zeros(()) for name in self.fixed}
        moved, still = (self.split(x, none) for x in (np.eye(self.size), np.zeros(self.size)))
        return {name: np.moveaxis(np.subtract(moved[name], still[name]), 0, -1) for name in moved}

    def _entries(self, name: str, x: Array, data: Arrays) -> Array:
        p, free = self.parameters[name], self.free[name]
        if not free.all():
            xp = jnp if isinstance(x, jax.Array) else np
            values = [
                x[..., free[:k].sum()] if free[k] else data[FIXED + p.label(place)]
                for k, place in enumerate(p.places)
            ]
            x = xp.stack([xp.broadcast_to(value, x.shape[:-1]) for value in values], axis=-1)
        return p.region.entries(x) if p.region else x.reshape(x.shape[:-1] + p.shape)

    def pack(self, tree: Tree, what: str) -> Array:
        """A user's full set of parameter values, checked, as one vector."""
        self.check_names(values := self.declared.flat(tree), what)
        if missing := [name for name in self.shapes if name not in values]:
            raise HolaError(f"{what} has no value for {quoted(missing)}.")
        parts = [p.checked(values[n], what)[0, self.free[n]] for n, p in self.parameters.items()]
        return (np if all(isinstance(x, np.ndarray) for x in parts) else jnp).concatenate(parts)

    def pack_candidates(self, values: Mapping[str, Values]) -> tuple[Array, Array]:
        """Starting values as rows, and which coordinates they give.

        A value with one axis more than its parameter holds several candidates.
        """
        self.check_names(values, "start")
        blocks = []
        for name, p in self.parameters.items():
            value = values.get(name, 0.0)
            value = jnp.asarray(value.values if isinstance(value, Scan) else value, dtype=float)
            lead = value.shape[:1] if value.ndim > len(p.shape) else (1,)
            try:
                block, free = (
                    p.coordinates(jnp.broadcast_to(value, lead + p.shape)),
                    self.free[name],
                )
            except ValueError:
                raise HolaError(
                    f"start gives {name!r} the shape {value.shape}; it is declared as {p.shape}."
                ) from None
            if free.any():
                blocks.append(block if free.all() else block[:, np.flatnonzero(free)])
        count = max(len(block) for block in blocks)
        rows = [jnp.broadcast_to(block, (count, block.shape[1])) for block in blocks]
        given = [np.full(s.stop - s.start, name in values) for name, s in self.slices.items()]
        return jnp.concatenate(rows, axis=1), np.concatenate(given)

    def check_names(self, values: Mapping[str, Values], what: str) -> None:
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
    if not all(
        isinstance(size, numbers.Real) and size % 1 == 0 and float(size) > 0 for size in sizes
    ):
        raise HolaError(f"The shape of {name!r} must be positive whole numbers, not {given!r}.")
    return tuple(int(size) for size in sizes)
