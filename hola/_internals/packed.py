"""Loops under `vmap` in which finished members make room for those that remain.

JAX runs a mapped loop's body on every member until the slowest has finished. Here each turn gathers
a tile of members that are still going, and runs the body on those alone. The results are the same.
"""

from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from hola._base.types import Array
from hola._internals.programs import Equation, Result, evaluate, replacing

_TILES = 8  # into which a batch is cut
_SMALLEST_TILE = 16  # below which gathering costs more than it saves


class _Loop(TypedDict):
    """The settings of JAX's loop. Its arguments are the constants of each part, then the state."""

    cond_jaxpr: core.ClosedJaxpr
    body_jaxpr: core.ClosedJaxpr
    cond_nconsts: int
    body_nconsts: int


def packed(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, for `vmap` to run with packed loops. It cannot be differentiated."""
    return replacing(_as_packed, function)


def _as_packed(equation: Equation) -> Equation:
    plain = equation.primitive is lax.while_p and not equation.effects
    return equation.replace(primitive=_packed_while) if plain else equation


def _plain(*arrays: Array, **loop: object) -> list[Array]:
    return lax.while_p.bind(*arrays, **loop)


def _mapped(
    arrays: Sequence[Array], axes: Sequence[int | None], **loop: Unpack[_Loop]
) -> tuple[list[Array], list[int]]:
    cond_jaxpr, body_jaxpr, cond_nconsts = (
        loop["cond_jaxpr"],
        loop["body_jaxpr"],
        loop["cond_nconsts"],
    )
    count = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    tile, given = -(-count // _TILES), cond_nconsts + loop["body_nconsts"]
    if tile < _SMALLEST_TILE or cond_jaxpr.out_avals[0].shape:  # or it was mapped before
        results = jax.vmap(lambda *x: _plain(*x, **loop), tuple(axes))(*arrays)
        return results, [0] * len(results)

    leading = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arrays, axes, strict=True)]
    mapped = [None if axis is None else 0 for axis in axes[:given]]
    constants, state = (
        leading[:given],
        [
            jnp.broadcast_to(x, (count, *jnp.shape(x))) if axis is None else x
            for x, axis in zip(leading[given:], axes[given:], strict=True)
        ],
    )

    def goes_on(constants: list[Array], state: list[Array]) -> Array:
        return evaluate(cond_jaxpr, *constants[:cond_nconsts], *state)[0]

    def advanced(constants: list[Array], state: list[Array]) -> tuple[Array, list[Array]]:
        state = evaluate(body_jaxpr, *constants[cond_nconsts:], *state)
        return goes_on(constants, state), state

    def turn(old: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        """A tile that is not full repeats its first member, and drops those results."""
        places = jnp.nonzero(old[0], size=tile, fill_value=count)[0]
        members = jnp.where(places < count, places, places[0])
        own = [x if axis is None else x[members] for x, axis in zip(constants, mapped, strict=True)]
        new = jax.vmap(advanced, (mapped, 0))(own, [x[members] for x in old[1]])
        return jax.tree.map(lambda whole, part: whole.at[places].set(part, mode="drop"), old, new)

    going = jax.vmap(goes_on, (mapped, 0))(constants, state)
    return lax.while_loop(lambda now: now[0].any(), turn, (going, state))[1], [0] * len(state)


_packed_while = core.Primitive("packed_while")
_packed_while.multiple_results = True
_packed_while.def_impl(_plain)
_packed_while.def_abstract_eval(lambda *_, body_jaxpr, **__: list(body_jaxpr.out_avals))
batching.primitive_batchers[_packed_while] = _mapped
mlir.register_lowering(_packed_while, mlir.lower_fun(_plain))
