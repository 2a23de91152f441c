"""Derivatives by the mode that suits a function, whichever mode its caller uses."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from hola._base.types import Array
from hola._internals.first_try import FirstTry, with_first_try
from hola._internals.lapack import one_at_a_time
from hola._internals.packed import packed
from hola._internals.programs import looping

Result = TypeVar("Result")

_AT_ONCE = 2048  # elements, of a function that needs a hundred numbers for each


def by_forward_mode(
    function: Callable[..., Result], vectorise: bool, quick: FirstTry | None = None
) -> Callable[..., Result]:
    """`function`, whose derivative is its Jacobian in the arguments that vary, found forwards.

    A product with that matrix can be transposed. And a NaN in a branch that was not taken, which
    would spoil a reverse pass, is selected away in a forward one. Unless told to `vectorise`,
    `vmap` runs it, and its Jacobian, in a loop. With no derivative, a batch tries `quick` first.
    """

    def with_its_rule(*arguments: object) -> Result:
        arrays, tree = jax.tree.flatten(arguments)
        of_arrays = lambda *arrays: function(*jax.tree.unflatten(tree, arrays))
        plain = _ready_for_vmap(of_arrays, vectorise)
        if (given := quick) is not None:
            first = lambda limit, *arrays: given.function(limit, *jax.tree.unflatten(tree, arrays))
            plain = with_first_try(plain, given._replace(function=first), vectorise)
        wrapped = jax.custom_jvp(plain)
        wrapped.defjvp(functools.partial(_by_jacobian, of_arrays, vectorise), symbolic_zeros=True)
        return wrapped(*arrays)

    return with_its_rule


def _ready_for_vmap(function: Callable[..., Result], vectorise: bool) -> Callable[..., Result]:
    safe = one_at_a_time(function)
    if not vectorise:
        return looping(safe)
    return packed(safe) if jax.device_count() == 1 else safe  # packing moves rows between devices


def _by_jacobian(
    function: Callable[..., Result],
    vectorise: bool,
    arrays: Sequence[Array],
    tangents: Sequence[Array],
) -> tuple[Result, Result]:
    """The result, and its change: the Jacobian times the changes of all the numbers that vary."""
    places = varied(tangents)
    change = jnp.concatenate([tangents[k].ravel() for k in places])
    along = functools.partial(_along, function, places)
    along_each = jax.vmap(along, in_axes=(0, *[None] * len(arrays)), out_axes=(None, -1))
    # The Jacobian is wrapped in turn, so that it has derivatives of its own.
    result, jacobians = by_forward_mode(along_each, vectorise)(np.eye(len(change)), *arrays)
    remaining = iter(jacobians)

    def change_of(part: Array) -> Array:
        if not _real(part):
            return np.zeros(part.shape, jax.dtypes.float0)
        # An infinite result does not move, and must not spoil the gradient of another.
        return jnp.where(jnp.isinf(part)[..., None], 0.0, next(remaining)) @ change

    return result, jax.tree.map(change_of, result)


def _along(
    function: Callable[..., Result], places: list[int], direction: Array, *arrays: Array
) -> tuple[Result, list[Array]]:
    """The result, and the slopes of its real parts in one direction of those at `places`."""

    def of_the_varied(*values: Array) -> tuple[list[Array], Result]:
        replaced = dict(zip(places, values, strict=True))
        result = function(*(replaced.get(k, array) for k, array in enumerate(arrays)))
        return [part for part in jax.tree.leaves(result) if _real(part)], result

    values = [arrays[k] for k in places]
    pieces = jnp.split(direction, np.cumsum([value.size for value in values])[:-1])
    changes = [piece.reshape(value.shape) for piece, value in zip(pieces, values, strict=True)]
    _, slopes, result = jax.jvp(of_the_varied, values, changes, has_aux=True)
    return result, slopes


def by_reverse_mode(scalar: Callable[[], Array]) -> Array:
    """`scalar()`, whose derivative is its gradient in what it closes over, found backwards.

    Forward mode would repeat all its work for each direction; this takes a product for each.
    """
    traced = jax.make_jaxpr(scalar)()
    of_captured = lambda *values: core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, values))()[0]

    def by_gradient(values: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        places = varied(tangents)
        result, slopes = jax.value_and_grad(of_captured, places)(*values)
        changes = (jnp.sum(slope * tangents[k]) for k, slope in zip(places, slopes, strict=True))
        return result, sum(changes, jnp.zeros_like(result))

    wrapped = jax.custom_jvp(of_captured)
    wrapped.defjvp(by_gradient, symbolic_zeros=True)
    return wrapped(*traced.consts)


@functools.cache
def elementwise(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, which works on each element alone but takes much work and memory for each.

    Its derivatives are found once for each argument, and not once for each direction in which the
    caller differentiates. Large arrays are taken a part at a time.
    """

    def in_parts(*arrays: Array) -> Result:
        if (size := arrays[0].size) <= _AT_ONCE:
            return function(*arrays)
        filled = np.minimum(np.arange(size + -size % _AT_ONCE), size - 1).reshape(-1, _AT_ONCE)
        parts = lax.map(lambda x: function(*x), [array.ravel()[filled] for array in arrays])
        return jax.tree.map(lambda x: x.ravel()[:size].reshape(arrays[0].shape), parts)

    def by_slopes(arrays: Sequence[Array], tangents: Sequence[Array]) -> tuple[Result, Result]:
        places = tuple(varied(tangents))
        result, slopes = elementwise(_with_slopes(function, places))(*arrays)
        change = lambda *slopes: sum(x * tangents[k] for k, x in zip(places, slopes, strict=True))
        return result, jax.tree.map(change, *slopes)

    wrapped = jax.custom_jvp(jax.jit(in_parts))
    wrapped.defjvp(by_slopes, symbolic_zeros=True)
    return lambda *arrays: wrapped(*jnp.broadcast_arrays(*arrays))


@functools.cache
def _with_slopes(
    function: Callable[..., Result], places: tuple[int, ...]
) -> Callable[..., tuple[Result, list[Result]]]:
    """Of each element, in the arguments at those places. They share the work on the result."""

    def with_slopes(*arrays: Array) -> tuple[Result, list[Result]]:
        def along(direction: Array) -> tuple[Result, Result]:
            of_some = lambda some: function(*(dict(enumerate(arrays)) | some).values())
            moves = {k: jnp.full_like(arrays[k], x) for k, x in zip(places, direction, strict=True)}
            return jax.jvp(of_some, ({k: arrays[k] for k in places},), (moves,))

        result, slopes = jax.vmap(along, out_axes=(None, 0))(np.eye(len(places)))
        return result, [jax.tree.map(lambda x, k=k: x[k], slopes) for k in range(len(places))]

    return with_slopes


def implicitly(root: Callable[..., Result], newton: Callable[..., Result]) -> Callable[..., Result]:
    """`root(*inputs)`, with derivatives of every order that never go through its iterations.

    `newton(solution, inputs, moved)` is Newton's step for the equations at the inputs `moved`, with
    their Jacobian taken at `inputs`. The solution's derivative is that step's in `moved`.
    """

    def with_its_rule(*inputs: object) -> Result:
        arrays, tree = jax.tree.flatten(inputs)
        rebuilt = functools.partial(jax.tree.unflatten, tree)
        solution = jax.custom_jvp(lambda *arrays: root(*rebuilt(arrays)))
        step = lambda found, arrays, moved: newton(found, *map(rebuilt, (arrays, moved)))
        solution.defjvp(functools.partial(_by_newton, solution, step), symbolic_zeros=True)
        return solution(*arrays)

    return with_its_rule


def _by_newton(
    solution: Callable[..., Result],
    step: Callable[..., Result],
    arrays: Sequence[Array],
    tangents: Sequence[Array],
) -> tuple[Result, Result]:
    found, places = solution(*arrays), varied(tangents)

    def of_the_varied(*values: Array) -> Result:
        replaced = dict(zip(places, values, strict=True))
        return step(found, arrays, [replaced.get(k, array) for k, array in enumerate(arrays)])

    values, changes = ([whole[k] for k in places] for whole in (arrays, tangents))
    return found, jax.jvp(of_the_varied, values, changes)[1]


def varied(tangents: Sequence[Array]) -> list[int]:
    """The places of those that are not known to be zero."""
    return [k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and _real(t)]


def _real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
