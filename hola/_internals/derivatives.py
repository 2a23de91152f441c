"""Derivatives by the mode that suits a function, whichever mode its caller uses."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from hola._internals.lapack import one_at_a_time
from hola._internals.packed import packed
from hola._internals.programs import looping
from hola._types import Array

Result = TypeVar("Result")


def by_forward_mode(function: Callable[..., Result], vectorise: bool) -> Callable[..., Result]:
    """`function`, whose derivative is its Jacobian in the arguments that vary, found forwards.

    A product with that matrix can be transposed. And a NaN in a branch that was not taken, which
    would spoil a reverse pass, is selected away in a forward one. Unless told to `vectorise`,
    `vmap` runs it, and its Jacobian, in a loop.
    """

    def whole(*arguments: object) -> Result:
        leaves, tree = jax.tree.flatten(arguments)
        flat = lambda *leaves: function(*jax.tree.unflatten(tree, leaves))
        safe = one_at_a_time(flat)
        side_by_side = packed(safe) if jax.device_count() == 1 else safe  # tiles cross devices
        wrapped = jax.custom_jvp(side_by_side if vectorise else looping(safe))

        def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Result, Result]:
            varied = _varied(tangents)
            sizes = np.cumsum([primals[k].size for k in varied])

            def along(direction: Array, *primals: Array) -> tuple[Result, list[Array]]:
                def of_varied(*values: Array) -> tuple[list[Array], Result]:
                    result = flat(
                        *(
                            dict(enumerate(primals)) | dict(zip(varied, values, strict=True))
                        ).values()
                    )
                    return [x for x in jax.tree.leaves(result) if _real(x)], result

                parts = zip(varied, jnp.split(direction, sizes[:-1]), strict=True)
                changes = [part.reshape(primals[k].shape) for k, part in parts]
                _, slopes, result = jax.jvp(
                    of_varied, [primals[k] for k in varied], changes, has_aux=True
                )
                return result, slopes

            mapped = jax.vmap(along, (0, *[None] * len(primals)), (None, -1))
            result, jacobians = by_forward_mode(mapped, vectorise)(np.eye(sizes[-1]), *primals)
            change, rows = jnp.concatenate([tangents[k].ravel() for k in varied]), iter(jacobians)
            slope = lambda x: (
                _defined(next(rows), x) @ change
                if _real(x)
                else np.zeros(x.shape, jax.dtypes.float0)
            )
            return result, jax.tree.map(slope, result)

        wrapped.defjvp(rule, symbolic_zeros=True)
        return wrapped(*leaves)

    return whole


def by_reverse_mode(scalar: Callable[[], Array]) -> Array:
    """`scalar()`, whose derivative is its gradient in what it closes over, found backwards.

    Forward mode would repeat all its work for each direction; this takes a product for each.
    """
    closed = jax.make_jaxpr(scalar)()
    plain = lambda *values: core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, values))()[0]

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        varied = _varied(tangents)
        value, slopes = jax.value_and_grad(plain, varied)(*primals)
        changes = (jnp.sum(s * tangents[k]) for k, s in zip(varied, slopes, strict=True))
        return value, sum(changes, jnp.zeros_like(value))

    wrapped = jax.custom_jvp(plain)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*closed.consts)


def _varied(tangents: Sequence[Array]) -> list[int]:
    return [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _real(t)]


def _real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _defined(jacobian: Array, result: Array) -> Array:
    """An infinite result does not move, and must not spoil the gradient of another."""
    return jnp.where(jnp.isinf(result)[..., None], 0.0, jacobian)
