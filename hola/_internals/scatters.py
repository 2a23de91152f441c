"""Sums by group as one native loop.

On a CPU, XLA turns a scatter into a loop whose every turn is several calls, unless the arrays are
tiny. It also moves the summed axis to the front, which spoils the layout of all that leads there.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import mlir

from hola._base.types import Array
from hola._internals.fusion import as_one_function
from hola._internals.programs import Equation, described


def as_a_loop(equation: Equation) -> Equation:
    """A scatter that adds whole slices along one axis, as `segment_sum` and its `vmap` do."""
    if equation.primitive is not lax.scatter_add_p:
        return equation
    axes, mode = equation.params["dimension_numbers"], equation.params["mode"]
    totals, index, values = (described(x).shape for x in equation.invars)
    if len(axes.inserted_window_dims) != 1 or axes.operand_batching_dims or len(index) != 2:
        return equation
    (into,), apart = axes.inserted_window_dims, set(range(len(values))) - {*axes.update_window_dims}
    whole = totals[:into] + totals[into + 1 :] == tuple(values[k] for k in axes.update_window_dims)
    if axes.scatter_dims_to_operand_dims != (into,) or not whole or 0 in (*values, *totals):
        return equation
    params = {"into": into, "along": apart.pop(), "clips": mode == lax.GatherScatterMode.CLIP}
    return equation.replace(primitive=_add_at, params=params)


def _added(
    totals: Array, index: Array, values: Array, *, into: int, along: int, clips: bool
) -> Array:
    before, levels = math.prod(values.shape[:along]), totals.shape[into]
    moved = jnp.moveaxis(totals, into, along)
    flat = [x.reshape(before, x.shape[along], -1) for x in (moved, values)]
    index = jnp.clip(index[:, 0], 0, levels - 1) if clips else index[:, 0]
    found = as_one_function(_loop(*flat, index.astype(int)))
    return jnp.moveaxis(found.reshape(moved.shape), along, into)


@jax.jit
def _loop(totals: Array, values: Array, index: Array) -> Array:
    """Along the middle one of three axes. An index that is out of range adds nothing."""
    row = (1, 1, values.shape[2])
    read = lambda array, *at: lax.dynamic_slice(array, (*at, 0), row, allow_negative_indices=False)

    def add(first: Array, k: Array, totals: Array) -> Array:
        level = lax.dynamic_index_in_dim(index, k, keepdims=False, allow_negative_indices=False)
        old, inside = read(totals, first, level), (level >= 0) & (level < totals.shape[1])
        new = lax.select(inside, old + read(values, first, k), old)
        return lax.dynamic_update_slice(
            totals, new, (first, level, 0), allow_negative_indices=False
        )

    inner = lambda first, totals: _repeated(len(index), lambda k, x: add(first, k, x), totals)
    return inner(0, totals) if len(totals) == 1 else _repeated(len(totals), inner, totals)


def _repeated(count: int, step: Callable[[Array, Array], Array], state: Array) -> Array:
    turn = lambda old: (old[0] + 1, step(*old))
    return lax.while_loop(lambda old: old[0] < count, turn, (np.array(0), state))[1]


_add_at = core.Primitive("scatter_as_a_loop")
_add_at.def_abstract_eval(lambda totals, index, values, **_: totals)
mlir.register_lowering(_add_at, mlir.lower_fun(_added, multiple_results=False))
