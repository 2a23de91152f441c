"""Control flow over a batch of data sets, which also runs under a JAX trace.

Every array has a leading axis of members. With NumPy arrays, a step runs on just the members that
need it, and a step that none needs is never compiled. Under a trace there is one member, and the
same calls become loops, which `vmap` turns back into a batch. A loop that runs once or not at all
stands in for a branch, since under `vmap` a branch would always be run.

A function's `context` is what it needs for each member: arrays, records of arrays, and objects
with a `take` method. It is cut down along with the members.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Generic, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Batch


class Going(Protocol):
    @property
    def going(self) -> Batch: ...


T = TypeVar("T")
State = TypeVar("State", bound=Going)


class _Once(NamedTuple, Generic[T]):
    to_do: Batch
    result: T


def namespace(*arrays: object) -> ModuleType:
    for array in arrays:  # the test for NumPy's is far quicker
        if not isinstance(array, np.ndarray) and isinstance(array, jax.Array):
            return jnp
    return np


def _map(function: Callable[..., object], *records: T) -> T:
    """`function` of each field, through nested tuples. `jax.tree.map` is too slow for this."""
    first = records[0]
    if isinstance(first, tuple):
        fields = [_map(function, *parts) for parts in zip(*records, strict=True)]  # type: ignore[call-overload]
        return cast(T, getattr(first, "_make", tuple)(fields))
    if isinstance(first, dict):
        return cast(T, {name: _map(function, *(x[name] for x in records)) for name in first})  # type: ignore[index]
    return first if first is None else function(*records)  # type: ignore[return-value]


def take(thing: T, members: np.ndarray) -> T:
    """Those members of an array, of a record, or of an object that has `take`."""
    return _map(
        lambda x: _rows(x, members) if isinstance(x, np.ndarray) else x.take(members), thing
    )


def _rows(array: Batch, members: np.ndarray) -> Batch:
    """`take` is quicker than an index, but would first copy an array that is not in C's order."""
    return array.take(members, axis=0) if array.flags.c_contiguous else array[members]  # type: ignore[union-attr]


def shared_or(array: Batch, members: np.ndarray) -> Batch:
    """An array with one row is shared by all members."""
    return array if len(array) == 1 else _rows(array, members)


def put(record: T, members: np.ndarray, part: T) -> T:
    """A copy of `record` with `part` in the rows of `members`."""
    return overwrite(_map(lambda field: field.copy(), record), members, part)


def overwrite(record: T, members: np.ndarray, part: T) -> T:
    """As `put`, in place: for a record that nothing else holds."""
    _map(lambda field, new: field.__setitem__(members, new), record, part)
    return record


def same_for_all(name: str, count: int) -> np.ndarray:
    """A name for each member. It is kept once, so that `distinct` need not read them all."""
    return (
        np.array([name], object) if count == 1 else np.broadcast_to(np.array(name, object), count)
    )


def distinct(names: np.ndarray) -> set[str]:
    return {*names.flat} if names.size != 1 and any(names.strides) else {names.item(0)}


def concatenate(records: list[T]) -> T:
    return _map(lambda *fields: np.concatenate(fields), *records)


def choose(condition: Batch, first: T, second: T) -> T:
    """For each member, one record or the other."""

    def field(a: Batch, b: Batch) -> Batch:
        return namespace(condition, a, b).where(
            condition.reshape((-1,) + (1,) * (a.ndim - 1)), a, b
        )

    return _map(field, first, second)


def like(new: T, old: T) -> T:
    """A traced loop must keep its state's shapes and types."""
    return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), new, old)


def only(
    needed: Batch,
    function: Callable[..., T],
    otherwise: T,
    *context: object,
    merge: Callable[[T, np.ndarray, T], T] = put,
) -> T:
    """`function(*context)` for the members that need it, and `otherwise` for the rest."""
    if namespace(needed) is jnp:
        once = lambda _: _Once(jnp.array(False), like(function(*context), otherwise))
        return lax.while_loop(lambda state: state.to_do, once, _Once(needed[0], otherwise)).result
    members = np.asarray(needed).nonzero()[0]
    if not len(members):
        return otherwise
    if len(members) == len(needed):
        return function(*context)
    return merge(otherwise, members, function(*take(context, members)))


def in_blocks(function: Callable[..., T], count: int, size: int, *context: object) -> T:
    """`function(*context)` for `count` members, with no more than `size` at once. In NumPy."""
    if count <= size:
        return function(*context)
    blocks = np.split(np.arange(count), np.arange(size, count, size))
    return concatenate([function(*take(context, members)) for members in blocks])


def iterate(step: Callable[..., State], state: State, *context: object) -> State:
    """`step(state, *context)` again and again, for each member while its `going` is true."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        again = lambda old: like(step(old, *context), state)
        return lax.while_loop(lambda old: old.going[0], again, state)
    while state.going.all():
        state = step(state, *context)
    return only(state.going, functools.partial(iterate, step), state, state, *context)


def each(
    needed: Batch, function: Callable[..., T], otherwise: T, cells: object, *context: object
) -> T:
    """`function(cell, *context)` for the needed cells of a table of members × columns.

    `otherwise` has no axis of columns; the result has. In NumPy, all the cells are one batch.
    """
    if namespace(needed, *jax.tree.leaves(cells)) is jnp:
        return _column_by_column(needed, function, otherwise, cells, *context)
    table = _map(lambda x: np.repeat(x[:, None], needed.shape[1], axis=1), otherwise)
    members, columns = np.nonzero(needed)
    if members.size:
        found = function(_map(lambda x: x[members, columns], cells), *take(context, members))
        _map(lambda field, new: field.__setitem__((members, columns), new), table, found)
    return table


def _column_by_column(
    needed: Batch, function: Callable[..., T], otherwise: T, cells: object, *context: object
) -> T:
    def one(column: tuple[Batch, object]) -> T:
        wanted, cell = column
        return only(wanted, function, otherwise, cell, *context)

    transposed = lambda tree: jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)
    return transposed(lax.map(one, transposed((needed, cells))))
