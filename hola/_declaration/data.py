"""A user's data as NumPy arrays with a leading batch axis, and the checks on their values."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.errors import HolaError, quoted, warn
from hola._base.special import magnitude
from hola._base.types import Array, Arrays
from hola._declaration.layout import Layout
from hola._declaration.parameters import Range
from hola._declaration.tracing import FLOAT32_ADVICE, MASK


class DataFrame(Protocol):
    """As in pandas and Polars."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    def __getitem__(self, name: str, /) -> object: ...


Data: TypeAlias = Mapping[str, object] | DataFrame


def as_arrays(data: Data, rows: Mapping[str, Range], traced: bool = False) -> dict[str, Array]:
    """Copies of the numeric entries. Integers stay integers, since a model may index with them.

    If the data are to be `traced`, JAX's arrays stay on their devices.
    """
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise HolaError(f"data must be a dict or a data frame, not {type(data).__name__}.")
    arrays: dict[str, Array] = {}
    for name in data if isinstance(data, Mapping) else data.columns:
        if not isinstance(name, str) or (rows and name not in rows):
            continue
        value = data[name]
        if isinstance(value, jax.Array) and value.dtype == np.float32:
            warn(f"The entry {name!r} is a float32 JAX array, which {FLOAT32_ADVICE}")
        whole = name != "y" and not rows
        if traced and any(isinstance(x, jax.Array) for x in jax.tree.leaves(value)):
            value = jnp.asarray(value)
            arrays[name] = value if whole and value.dtype.kind in "biu" else value.astype(float)
            continue
        try:
            arrays[name] = _numbers(value, whole)
        except (TypeError, ValueError) as error:
            if name == "y" or rows:
                raise HolaError(
                    f"The entry {name!r} is not an array of numbers: {error}."
                ) from None
    return arrays


def _numbers(value: object, keep_integers: bool) -> Array:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    if array.dtype.kind in "cMm":
        raise TypeError(f"it holds {array.dtype} values")
    if array.dtype.kind in "biu" and keep_integers:
        return array.astype(bool if array.dtype.kind == "b" else np.int64)
    if array.dtype.kind == "O" and hasattr(value, "isna"):
        array = np.where(value.isna(), np.nan, array)
    return array.astype(np.float64)


def as_batch(arrays: Arrays, over: Iterable[str]) -> tuple[dict[str, Array], int]:
    """Give every entry a leading axis: the batch's for those in `over`, and 1 for the shared."""
    sizes = {}
    for name in over:
        if name not in arrays:
            raise HolaError(f"over names {name!r}, but the model's data are {quoted(arrays)}.")
        if arrays[name].ndim == 0 or len(arrays[name]) == 0:
            raise HolaError(f"The entry {name!r} needs a leading axis of one or more data sets.")
        sizes[name] = len(arrays[name])
    if len(set(sizes.values())) > 1:
        raise HolaError(f"The entries in over hold different numbers of data sets: {sizes}.")
    batch = {name: value if name in sizes else value[None] for name, value in arrays.items()}
    return batch, max(sizes.values(), default=1)


def check_rows(batch: Arrays, rows: Mapping[str, Range]) -> None:
    """Declared entries have one row per unit, and rows of their declared shape."""
    for name, value in batch.items():
        if value.ndim < 2:
            raise HolaError(f"The entry {name!r} needs one row per unit, but is a single number.")
        _check_filled(name, value)
        wanted, given = rows[name].row_shape, value.shape[2:]
        if given != wanted and (
            len(given) != len(wanted)
            or any(w not in (-1, g) for w, g in zip(wanted, given, strict=True))
        ):
            expected = ", ".join(["rows", *("any" if w < 0 else str(w) for w in wanted)])
            raise HolaError(
                f"The entry {name!r} has shape {value.shape[1:]}; the model needs ({expected})."
            )
    if len({value.shape[1] for value in batch.values()}) > 1:
        shapes = ", ".join(f"{name} {value.shape[1:]}" for name, value in batch.items())
        raise HolaError(f"The entries differ in length: their shapes are {shapes}.")


def with_mask(batch: Arrays, mask: Array, count: int, last: bool = False) -> dict[str, Array]:
    """Add the mask, and fill masked units with a real unit so that no NaN reaches a derivative.

    The filler is the first real unit, or the `last`. It goes only into entries that vary by data
    set: a shared entry is whole, and need not have one row per unit.
    """
    mask = np.asarray(mask)
    if mask.ndim != 2 or len(mask) != count or not np.isin(mask, (0, 1)).all():
        raise HolaError(
            f"mask must be true or false for each unit of each of the {count} data sets; "
            f"it has shape {mask.shape} and type {mask.dtype}."
        )
    mask = mask.astype(bool)
    units = np.arange(mask.shape[1])
    filler = (mask * units if last else mask).argmax(axis=1)
    source = np.where(mask, units, filler[:, None])
    filled = dict(batch)
    for name, value in batch.items():
        if value.shape[:2] == mask.shape:
            filled[name] = value[np.arange(count)[:, None], source]
    return {**filled, MASK: mask.astype(float)}


def invalid_members(
    batch: Arrays, rows: Mapping[str, Range], count: int, shared_is_error: bool = True
) -> Array:
    """Which data sets hold a missing or out-of-range value. In a shared entry it is an error."""
    invalid = np.zeros(count, bool)
    for name, value in batch.items():
        _check_filled(name, value)
        good = is_valid(name, value, rows)
        if np.count_nonzero(good) == good.size:
            continue
        if len(value) > 1 or not shared_is_error:
            invalid |= ~good.reshape(count, -1).all(axis=1)
            continue
        bad = value[0][~good[0]].ravel()[0]
        if np.isnan(bad):
            cause = "is NaN (a missing value)"
        else:
            cause = f"is {bad:g}, but must be {rows.get(name, 'finite')}"
        raise HolaError(f"The entry {name!r} {cause}{position(~good[0])}.")
    return invalid


def is_valid(name: str, value: Array, rows: Mapping[str, Range]) -> Array:
    return rows[name].contains(value) if name in rows else magnitude(value) < np.inf


def check_enough(observations: int, layout: Layout) -> None:
    if observations < layout.size:
        raise HolaError(
            f"Too few observations: 'y' has {observations}, so the {layout.size} parameters "
            f"({quoted(layout.names)}) cannot be estimated."
        )


def _check_filled(name: str, value: Array) -> None:
    if value.size == 0:
        raise HolaError(f"The entry {name!r} is empty.")


def position(at: Array) -> str:
    if at.ndim == 0:
        return ""
    index = np.argwhere(at)[0]
    return f", in row {index[0] + 1} (index {', '.join(map(str, index))})"
