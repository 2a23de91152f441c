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
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._types import Batch


class Going(Protocol):
    @property
    def going(self) -> Batch: ...


T = TypeVar("T")
State = TypeVar("State", bound=Going)


def namespace(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _map(function: Callable[..., object], *records: T) -> T:
    first = records[0]
    if isinstance(first, tuple):
        fields = [_map(function, *parts) for parts in zip(*records, strict=True)]  # type: ignore[call-overload]
        return cast(T, getattr(first, "_make", tuple)(fields))
    return first if first is None else function(*records)  # type: ignore[return-value]


def take(thing: T, members: np.ndarray) -> T:
    return _map(lambda x: x[members] if isinstance(x, np.ndarray) else x.take(members), thing)


def shared_or(array: Batch, members: np.ndarray) -> Batch:
    """An array with one row is shared by all members."""
    return array if len(array) == 1 else array[members]


def put(record: T, members: np.ndarray, part: T) -> T:
    """A copy of `record` with `part` in the rows of `members`."""

    def replace(field: np.ndarray, new: np.ndarray) -> np.ndarray:
        field = field.copy()
        field[members] = new
        return field

    return _map(replace, record, part)


def concatenate(records: list[T]) -> T:
    return _map(lambda *fields: np.concatenate(fields), *records)


def choose(condition: Batch, first: T, second: T) -> T:
    """For each member, one record or the other."""

    def field(a: Batch, b: Batch) -> Batch:
        return namespace(condition, a, b).where(
            condition.reshape((-1,) + (1,) * (a.ndim - 1)), a, b
        )

    return _map(field, first, second)


def _like(new: T, old: T) -> T:
    """A traced loop must keep its state's shapes and types."""
    return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), new, old)


def only(needed: Batch, function: Callable[..., T], otherwise: T, *context: object) -> T:
    """`function(*context)` for the members that need it."""
    if isinstance(needed, jax.Array):
        once = lambda _: (jnp.array(False), _like(function(*context), otherwise))
        return lax.while_loop(lambda state: state[0], once, (needed[0], otherwise))[1]
    members = needed.nonzero()[0]
    if len(members) in (0, len(needed)):
        return function(*context) if len(members) else otherwise
    return put(otherwise, members, function(*take(context, members)))


def in_blocks(function: Callable[..., T], count: int, size: int, *context: object) -> T:
    """`function(*context)` for `count` members, with no more than `size` at once. In NumPy."""
    if count <= size:
        return function(*context)
    blocks = np.split(np.arange(count), np.arange(size, count, size))
    return concatenate([function(*take(context, members)) for members in blocks])


def iterate(step: Callable[..., State], state: State, *context: object) -> State:
    """`step(state, *context)` again and again, for each member while its `going` is true."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        again = lambda old: _like(step(old, *context), state)
        return lax.while_loop(lambda old: old.going[0], again, state)
    while state.going.all():
        state = step(state, *context)
    return only(state.going, functools.partial(iterate, step), state, state, *context)


def each(
    needed: Batch, function: Callable[..., T], otherwise: T, cells: object, *context: object
) -> T:
    """`function(cell, *context)` for the needed cells of a table of members × columns.

    `otherwise` has no axis of columns; the result has.
    """
    if namespace(needed, *jax.tree.leaves(cells)) is jnp:
        turn = lambda tree: jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)
        column = lambda at: only(at[0], function, otherwise, at[1], *context)
        return turn(lax.map(column, turn((needed, cells))))
    table = _map(lambda x: np.repeat(x[:, None], needed.shape[1], axis=1), otherwise)
    where = np.nonzero(needed)
    if where[0].size:
        found = function(_map(lambda x: x[where], cells), *take(context, where[0]))
        _map(lambda field, new: field.__setitem__(where, new), table, found)
    return table


class Detour(NamedTuple):
    """When and where to look at other points before settling a statistic at one.

    Its state is a record with `going`, and the `point` to look at next.
    """

    needed: Callable[..., Batch]  # (found, *context)
    begin: Callable[..., Going]  # (found, *context): the first state
    advance: Callable[..., Going]  # (state, what was found at its point, *context)
    conclude: Callable[..., tuple[Batch, ...]]  # (found, state, *context)
    recall: Callable[..., tuple[Batch, ...]] | None = None  # a cache, in NumPy, of `evaluate`


def revised(found: T, detour: Detour, evaluate: Callable[..., T], *context: object) -> T:
    """`found` after the detour, in NumPy. Members leave as they finish, so a state may grow."""

    def onwards(found: T, state: Going, *context: object) -> T:
        while state.going.all():
            here = evaluate(state.point, *context)  # type: ignore[attr-defined]
            state = detour.advance(state, here, *context)
        concluded = cast(T, detour.conclude(found, state, *context))
        return only(state.going, onwards, concluded, found, state, *context)

    begun = lambda found, *context: onwards(found, detour.begin(found, *context), *context)
    return only(detour.needed(found, *context), begun, found, found, *context)


def with_detour(
    evaluate: Callable[..., T], blank: T, points: Batch, detour: Detour, *context: object
) -> T:
    """`evaluate(points, *context)`, revised by a detour. Traced, it is compiled only once."""
    if not isinstance(points, jax.Array):
        elsewhere = cast(Callable[..., T], detour.recall or evaluate)
        return revised(evaluate(points, *context), detour, elsewhere, *context)

    def turn(old: tuple[Batch, T, Going]) -> tuple[Batch, T, Going]:
        """The point itself comes first."""
        first, found, state = old
        here = evaluate(jnp.where(first, points, state.point), *context)  # type: ignore[attr-defined]
        onward = here, detour.begin(here, *context)
        later = found, detour.advance(state, here, *context)
        return _like((first & False, *choose(first, onward, later)), old)

    def unfinished(now: tuple[Batch, T, Going]) -> Batch:
        return (now[0] | (now[2].going & detour.needed(now[1], *context)))[0]

    begin = jax.tree.map(jnp.asarray, (np.ones(1, bool), blank, detour.begin(blank, *context)))
    _, found, state = lax.while_loop(unfinished, turn, begin)
    concluded = cast(T, detour.conclude(found, state, *context))
    return choose(detour.needed(found, *context), concluded, found)


def invert(matrices: Batch) -> Batch:
    """Inverses of a stack, in any units; NaN where a matrix is not positive definite."""
    xp, identity = namespace(matrices), np.eye(matrices.shape[-1])
    diagonal = matrices.diagonal(0, -2, -1)
    good = xp.isfinite(matrices).all(axis=(-2, -1)) & (diagonal > 0).all(axis=-1)
    scale = xp.where(good[..., None], diagonal, 1.0) ** -0.5
    scale = scale[..., :, None] * scale[..., None, :]
    scaled = xp.where(good[..., None, None], matrices, identity) * scale
    scaled = (scaled + scaled.mT) / 2
    good = (good & (xp.linalg.eigvalsh(scaled)[..., 0] > 1e-13))[..., None, None]
    return xp.where(good, xp.linalg.inv(xp.where(good, scaled, identity)) * scale, np.nan)


def quadratic(matrix: Batch, vector: Batch) -> Batch:
    """vᵀMv for each member. Entries of M that v does not touch may be NaN."""
    weights = vector[..., :, None] * vector[..., None, :]
    return (namespace(matrix, vector).where(weights == 0, 0.0, matrix) * weights).sum((-2, -1))
