"""Give LAPACK one matrix at a time, so that it cannot deadlock.

On a CPU, jaxlib shares a stack of matrices out over XLA's thread pool, and waits for them in a
thread of that same pool. As many such calls at once as there are cores leave no thread to do the
work. A call on one matrix is done on the spot. Stacks come from `vmap` and from derivatives, and
from users' own functions, so they are undone last of all, when the program is lowered.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from hola._base.types import Array
from hola._internals.programs import Equation, Result, replacing

_NOT_LAPACK = ("lu_pivots_to_permutation", "symmetric_product")
# Each routine, with the number of axes in one item of its first argument.
_ROUTINES = {
    primitive: 1 if primitive.name == "tridiagonal_solve" else 2
    for primitive in vars(lax.linalg).values()
    if isinstance(primitive, core.Primitive) and primitive.name not in _NOT_LAPACK
}
_Settings = tuple[tuple[str, Hashable], ...]


def one_at_a_time(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, safe from the deadlock. It can be mapped, and differentiated forwards."""
    return replacing(guarded, function)


def guarded(equation: Equation) -> Equation:
    if equation.primitive not in _ROUTINES:
        return equation
    params = {"routine": equation.primitive, "settings": tuple(equation.params.items())}
    return equation.replace(primitive=_guard, params=params)


def _whole(*arrays: Array, routine: core.Primitive, settings: _Settings) -> list[Array]:
    results = routine.bind(*arrays, **dict(settings))
    return list(results) if routine.multiple_results else [results]


def _looped(*arrays: Array, routine: core.Primitive, settings: _Settings) -> list[Array]:
    call = functools.partial(_whole, routine=routine, settings=settings)
    stack = arrays[0].shape[: -_ROUTINES[routine]]
    if not stack or 0 in stack:
        return call(*arrays)
    items = [array.reshape(-1, *array.shape[len(stack) :]) for array in arrays]
    return [x.reshape(stack + x.shape[1:]) for x in lax.map(lambda item: call(*item), items)]


def _abstract(
    *avals: jax.core.ShapedArray, routine: core.Primitive, settings: _Settings
) -> list[jax.core.ShapedArray]:
    results, _ = routine.abstract_eval(*avals, **dict(settings))
    return list(results) if routine.multiple_results else [results]


def _mapped(
    arrays: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[list[Array], list[int]]:
    call = jax.vmap(functools.partial(_whole, **params), tuple(axes))  # type: ignore[arg-type]
    results = one_at_a_time(call)(*arrays)
    return results, [0] * len(results)


def _forwards(
    arrays: Sequence[Array], tangents: Sequence[Array], **params: object
) -> tuple[list[Array], list[Array]]:
    call = functools.partial(_whole, **params)  # type: ignore[arg-type]
    changes = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return one_at_a_time(lambda x, dx: jax.jvp(call, x, dx))(list(arrays), changes)


_guard = core.Primitive("one_matrix_at_a_time")
_guard.multiple_results = True
_guard.def_impl(_looped)
_guard.def_abstract_eval(_abstract)
ad.primitive_jvps[_guard] = _forwards
batching.primitive_batchers[_guard] = _mapped
mlir.register_lowering(_guard, mlir.lower_fun(_whole))
mlir.register_lowering(_guard, mlir.lower_fun(_looped), platform="cpu")
