"""Under `vmap`, try a quick function on every member, and run the careful one only where it fails.

This is the two passes inside a caller's own program. JAX would run both on every member, so the
members that remain are gathered into tiles here, as the host does for `fit_many`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from hola._base.types import Array
from hola._internals import lanes
from hola._internals.lapack import one_at_a_time
from hola._internals.packed import packed
from hola._internals.programs import Program, Result, evaluate, is_traced, looping

_TILE = 256  # on a CPU. XLA dispatches each operation in a caller's program, so 64 would be slow
_WIDE_TILES = 8  # into which an accelerator cuts a batch


class FirstTry(NamedTuple):
    """`function(patience, *arguments)` gives the result, and whether it is certain and finished."""

    function: Callable[..., tuple[object, Array, Array]]
    patience: Sequence[float]  # for each round. A member that has not finished goes on to the next
    least: int  # members, below which it is not worth compiling


def with_first_try(
    careful: Callable[..., Result], quick: FirstTry, vectorise: bool
) -> Callable[..., Result]:
    """`careful`, a function of arrays. It cannot be differentiated."""

    def either(*arrays: Array) -> Result:
        program, shapes = jax.make_jaxpr(careful, return_shape=True)(*arrays)
        if any(map(is_traced, program.consts)):  # the model reads values of the caller's trace
            return careful(*arrays)
        plain = functools.partial(evaluate, program)
        wrapped = custom_vmap(plain)

        @wrapped.def_vmap
        def _(count: int, mapped: list[bool], *given: Array) -> tuple[list[Array], list[bool]]:
            whole = [
                x if k else lax.broadcast(x, [count]) for x, k in zip(given, mapped, strict=True)
            ]
            if count < quick.least:
                found = jax.vmap(plain, [0 if k else None for k in mapped])(*given)
            else:  # a further `vmap` goes through its batches in turn
                found = looping(functools.partial(_both, program, quick, vectorise))(*whole)
            return found, [True] * len(found)

        return jax.tree.unflatten(jax.tree.structure(shapes), wrapped(*arrays))

    return either


def _both(careful: Program, quick: FirstTry, vectorise: bool, *given: Array) -> list[Array]:
    count = len(given[0])
    program = jax.make_jaxpr(one_at_a_time(quick.function))(np.zeros(()), *(x[0] for x in given))
    if vectorise or not lanes.suits(program):
        size = -(-count // _WIDE_TILES)
        run = jax.vmap(packed(functools.partial(evaluate, program)))
    else:
        size, run = _TILE, functools.partial(_in_lanes, program)

    def a_round(results: list[Array], patience: Array) -> tuple[list[Array], None]:
        one_tile = lambda *rows: run(jnp.full(size, patience), *rows)
        return _where_needed(~results[-1], one_tile, size, given, results), None

    blank: list[Array] = [jnp.zeros((count, *x.shape), x.dtype) for x in program.out_avals]
    *results, certain, _ = lax.scan(a_round, blank, np.array(quick.patience))[0]
    one_by_one = lambda *rows: [x[None] for x in evaluate(careful, *(x[0] for x in rows))]
    return _where_needed(~certain, one_by_one, 1, given, results)


def _in_lanes(program: Program, *rows: Array) -> list[Array]:
    found = lanes.in_lanes(program, *(jnp.moveaxis(x, 0, -1) for x in rows))
    return [jnp.moveaxis(x, -1, 0) for x in found]


def _put(whole: Array, places: Array, part: Array) -> Array:
    return jnp.asarray(whole).at[places].set(part, mode="drop")


def _where_needed(
    needed: Array,
    function: Callable[..., list[Array]],
    size: int,
    given: Sequence[Array],
    results: list[Array],
) -> list[Array]:
    """`results`, with `function` of those rows, `size` at a time. A last tile repeats its first."""
    count = len(needed)
    places = jnp.nonzero(needed, size=count + size, fill_value=count)[0]

    def one_tile(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        first, old = state
        tile = lax.dynamic_slice_in_dim(places, first, size)
        new = function(*(x[jnp.where(tile < count, tile, tile[0])] for x in given))
        return first + size, [_put(a, tile, b) for a, b in zip(old, new, strict=True)]

    begin: tuple[Array, list[Array]] = np.array(0), results
    return lax.while_loop(lambda state: state[0] < needed.sum(), one_tile, begin)[1]
