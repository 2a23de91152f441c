"""Linear algebra for small matrices, in plain array operations.

A LAPACK call costs more than a whole Newton step on a 2×2 matrix, and it stops XLA from
compiling the loop around it as one function. Larger matrices go to `jnp.linalg`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from hola._base.types import Array

State = TypeVar("State")

SMALL = 32
_UNROLLED = 3
_WRITTEN_OUT = 6  # rows that `eliminated` takes with no loop, as _internals/lanes.py needs
_BLOCK = 12  # the largest in a stack that is factorised without LAPACK
_PIVOT_FLOOR = 1e-14
SINGULAR = 1e-12  # a pivot of the matrix scaled to unit diagonal


def _sweep(step: Callable[[int | Array, State], State], state: State, size: int) -> State:
    if size > _UNROLLED:
        return lax.fori_loop(0, size, step, state)
    for k in range(size):
        state = step(k, state)
    return state


def _take(array: Array, k: int | Array, axis: int = 0) -> Array:
    axis %= array.ndim
    if isinstance(k, int):
        return lax.index_in_dim(array, k, axis, keepdims=False)
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False)


def restricted(matrix: Array, free: Array) -> Array:
    """`matrix` on the free coordinates, and the identity on the others."""
    return jnp.where(free[:, None] & free[None, :], matrix, np.eye(len(free)))


def diagonal(matrix: Array) -> Array:
    """Of one matrix or a stack, by slices: `jnp.diagonal` gathers, which XLA does not vectorise."""
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal(0, -2, -1)
    size, flat = matrix.shape[-1], matrix.reshape(*matrix.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, None, size + 1, flat.ndim - 1)


def curvatures(information: Array) -> Array:
    """The sizes of its diagonal, for one matrix under a trace."""
    return jnp.abs(jnp.sum(information * np.eye(len(information)), axis=1))


def eliminated(matrix: Array, right: Array, uphill: bool = False) -> tuple[Array, Array]:
    """matrix⁻¹ right and the pivots, with no exchange of rows. The caller judges the pivots.

    `uphill` divides by their absolute values, which makes a symmetric matrix positive definite.
    """
    return _ELIMINATIONS[uphill](jnp.concatenate([matrix, right], axis=1))


def _gauss_jordan(table: Array, uphill: bool) -> tuple[Array, Array]:
    """For a table of rows × columns × any further axes."""
    size, pivots = len(table), []
    index = np.arange(size).reshape(-1, *[1] * (table.ndim - 1))
    inverse = lambda pivot: 1 / (lax.abs(pivot) if uphill else pivot)

    def sweep(k: Array, table: Array) -> Array:
        """The swept column is of no more use, so its diagonal keeps the pivot."""
        row, column = _take(table, k), _take(table, k, 1)[:, None]
        row = jnp.where(columns > k, row * inverse(_take(row, k)), 0.0)
        return jnp.where((index == k) & (columns > k), row, table - column * row)

    if size > _WRITTEN_OUT:
        columns = np.arange(table.shape[1]).reshape(-1, *[1] * (table.ndim - 2))
        table = lax.fori_loop(0, size, sweep, table)
        return table[:, size:], table.reshape(-1, *table.shape[2:])[:: table.shape[1] + 1][:size]
    for k in range(size):  # each turn uses up the table's first column
        column, rest = lax.split(table, [1, table.shape[1] - 1], 1)
        pivots.append(pivot := lax.index_in_dim(column, k))
        row = lax.index_in_dim(rest, k) * inverse(pivot)
        table = jnp.where(index == k, row, rest - column * row)
    return table, jnp.concatenate(pivots)[:, 0]


def _stacked_last(function: Callable[[Array], State]) -> Callable[[Array], State]:
    """`vmap` puts its axis first. Put last, it is the one along which the processor's lanes run."""
    turned = custom_vmap(function)

    @turned.def_vmap
    def _(count: int, mapped: list[bool], stack: Array) -> tuple[State, State]:
        found = turned(jnp.moveaxis(stack, 0, -1))
        first = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), found)
        return first, jax.tree.map(lambda _: True, found)

    return turned


_ELIMINATIONS = [_stacked_last(functools.partial(_gauss_jordan, uphill=x)) for x in (False, True)]


def solve_definite(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve with a symmetric matrix, made positive definite if it is not. Scale-free.

    Pivots are replaced as in Gill and Murray's modified Cholesky factorisation, so a Newton step
    always points uphill. Also returns the least pivot before replacement, on a unit diagonal.
    """
    size = len(matrix)
    index = np.arange(size)
    sizes = curvatures(matrix)
    scale = lax.rsqrt(jnp.where(sizes > 0, sizes, 1.0))[:, None]
    scaled, columns = matrix * scale * scale.T, right.reshape(size, -1) * scale

    def eliminate(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, least = state
        column = _take(table, k, 1)
        pivot = _take(column, k)
        below = jnp.max(jnp.abs(column) * (index > k))
        floor = jnp.maximum(below * jnp.minimum(below, 1.0), _PIVOT_FLOOR)
        row = _take(table, k) / jnp.maximum(jnp.abs(pivot), floor)
        table = jnp.where((index == k)[:, None], row, table - column[:, None] * row)
        return table, jnp.minimum(least, pivot)

    def by_elimination() -> tuple[Array, Array]:
        start: tuple[Array, Array] = jnp.concatenate([scaled, columns], axis=1), np.array(1.0)
        table, least = _sweep(eliminate, start, size)
        return table[:, size:], least

    if size <= SMALL:
        solution, least = by_elimination()
    else:
        from jax.scipy.linalg import cho_solve

        factor = jnp.linalg.cholesky(scaled)
        least = jnp.min(jnp.diag(factor)) ** 2
        solution, least = lax.cond(
            least > SINGULAR, lambda: (cho_solve((factor, True), columns), least), by_elimination
        )
    return (solution * scale).reshape(right.shape), least


def product(a: Array, b: Array) -> Array:
    """a @ b for stacks. For small matrices, plain arithmetic fuses with what is around it."""
    if max(a.shape[-2:] + b.shape[-1:]) > _UNROLLED + 1:
        return a @ b
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def cholesky(matrix: Array) -> Array:
    """The lower factor of one matrix or a stack; NaN where it is not positive definite."""
    return _factor(matrix, False) if matrix.shape[-1] <= _BLOCK else jnp.linalg.cholesky(matrix)


def root_semidefinite(matrix: Array) -> Array:
    """As `cholesky`, with a column of zeros where a pivot vanishes."""
    return _factor(matrix, True)


def _factor(matrix: Array, singular: bool) -> Array:
    index = np.arange(matrix.shape[-1])

    def eliminate(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        column = _take(rest, k, -1)
        pivot = _take(column, k, -1)[..., None]
        lost = singular & (pivot <= SINGULAR * _take(_take(matrix, k, -1), k, -1)[..., None])
        column = jnp.where(lost | (index < k), 0.0, column * lax.rsqrt(jnp.where(lost, 1.0, pivot)))
        return rest - column[..., :, None] * column[..., None, :], jnp.where(
            index == k, column[..., None], factor
        )

    begin: tuple[Array, Array] = matrix, jnp.zeros_like(matrix)
    return _sweep(eliminate, begin, len(index))[1]


def logdet_definite(matrix: Array) -> Array:
    """log|matrix|, differentiable; NaN where the matrix is not positive definite."""
    size = len(matrix)
    if size > 2 * _UNROLLED:
        return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))))
    total = jnp.log(matrix[0, 0])
    if size == 1:
        return total
    return total + logdet_definite(matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0])


def invert_definite(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log-determinant of one matrix or a stack; NaN where not definite."""
    size = matrix.shape[-1]
    if size == 2:
        a, b, d = matrix[..., 0, 0], matrix[..., 1, 0], matrix[..., 1, 1]
        determinant = jnp.where(a > 0, a * d - b * b, np.nan)
        adjugate = jnp.stack([d, -b, -b, a], axis=-1).reshape(matrix.shape)
        return adjugate / determinant[..., None, None], jnp.log(determinant)
    return _invert(matrix)


def invert_small(matrix: Array) -> tuple[Array, Array]:
    """The inverse and determinant of a stack of any square matrices."""
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix, matrix[..., 0, 0]
    if size == 2:
        a, b, c, d = jnp.unstack(matrix.reshape(*matrix.shape[:-2], 4), axis=-1)
        determinant, adjugate = a * d - b * c, jnp.stack([d, -b, -c, a], axis=-1)
        return adjugate.reshape(matrix.shape) / determinant[..., None, None], determinant
    return jnp.linalg.inv(matrix), jnp.linalg.det(matrix)


@jax.custom_jvp
def _invert(matrix: Array) -> tuple[Array, Array]:
    index = np.arange(matrix.shape[-1])
    if len(index) > _BLOCK:
        from jax.scipy.linalg import cho_solve

        factor = jnp.linalg.cholesky(matrix)
        inverse = cho_solve((factor, True), jnp.broadcast_to(np.eye(len(index)), matrix.shape))
        return inverse, 2 * jnp.sum(jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)), axis=-1)

    def sweep(k: int | Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Beaton's (1964) operator. After every pivot has been swept, the table is −matrix⁻¹."""
        table, logdet = state
        column = _take(table, k, -1)
        pivot = _take(column, k, -1)
        column = jnp.where(index == k, -1.0, column)
        rest = jnp.where((index == k) | (index[:, None] == k), 0.0, table)
        return rest - column[..., :, None] * (column / pivot[..., None])[
            ..., None, :
        ], logdet + jnp.log(pivot)

    begin: tuple[Array, Array] = (matrix + matrix.mT) / 2, jnp.zeros_like(matrix[..., 0, 0])
    table, logdet = _sweep(sweep, begin, len(index))
    return -table + 0 * logdet[..., None, None], logdet


@_invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Derivatives of every order are products with the one inverse, and need no LAPACK."""
    inverse, logdet = _invert(primals[0])
    change = (tangents[0] + tangents[0].mT) / 2
    return (inverse, logdet), (
        -product(product(inverse, change), inverse),
        jnp.sum(inverse * change, (-2, -1)),
    )


@jax.custom_jvp
def invert_with_logdet(matrix: Array) -> tuple[Array, Array]:
    """For one matrix or a stack, which need not be symmetric but has positive eigenvalues."""
    index = np.arange(matrix.shape[-1])
    if not len(index):
        return matrix, jnp.zeros(matrix.shape[:-2])
    if len(index) <= 2:
        inverse, determinant = invert_small(matrix)
        return inverse, jnp.log(determinant)
    if len(index) > _BLOCK:
        from jax.scipy.linalg import lu_solve

        factors, swaps, _ = lax.linalg.lu(matrix)
        pivots = jnp.diagonal(factors, axis1=-2, axis2=-1)
        even = (jnp.sum(pivots < 0, -1) + jnp.sum(swaps != index, -1)) % 2 == 0
        inverse = lu_solve((factors, swaps), jnp.broadcast_to(np.eye(len(index)), matrix.shape))
        return inverse, jnp.where(even, jnp.sum(jnp.log(jnp.abs(pivots)), -1), np.nan)

    def eliminate(k: int | Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Gauss and Jordan's step, in place."""
        table, sign, logdet = state
        row, column = _take(table, k, -2), _take(table, k, -1)
        pivot = _take(row, k, -1)
        row = jnp.where(index == k, 1.0, row) / pivot[..., None]
        rest = jnp.where((index == k) | (index[:, None] == k), 0.0, table)
        table = rest - jnp.where(index == k, -1.0, column)[..., :, None] * row[..., None, :]
        return table, sign * jnp.sign(pivot), logdet + jnp.log(jnp.abs(pivot))

    zero = jnp.zeros_like(matrix[..., 0, 0])
    begin: tuple[Array, Array, Array] = matrix, zero + 1, zero
    inverse, sign, logdet = _sweep(eliminate, begin, len(index))
    return inverse, jnp.where(sign > 0, logdet, np.nan)


@invert_with_logdet.defjvp
def _invert_with_logdet_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (inverse, logdet), (change,) = invert_with_logdet(primals[0]), tangents
    of_inverse = -product(product(inverse, change), inverse)
    return (inverse, logdet), (of_inverse, jnp.sum(inverse.mT * change, (-2, -1)))


def slogdet(matrices: Array) -> tuple[Array, Array]:
    """Signs and log absolute determinants of a stack, by elimination with row pivoting."""
    if isinstance(matrices, np.ndarray):
        return tuple(np.linalg.slogdet(matrices))
    *stack, size, _ = matrices.shape
    if size > SMALL:
        return tuple(jnp.linalg.slogdet(matrices))
    if len(stack) > 1:
        signs, logs = slogdet(matrices.reshape(-1, size, size))
        return signs.reshape(stack), logs.reshape(stack)
    index = np.arange(size)[:, None]

    def eliminate(k: int | Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, sign, logdet = state
        magnitude = jnp.where(index >= k, jnp.abs(_take(table, k, 1)), -1.0)
        best = jnp.min(jnp.where(magnitude == magnitude.max(axis=0), index, size), axis=0)
        chosen = (index == best)[:, None]
        row = jnp.sum(jnp.where(chosen, table, 0.0), axis=0)
        table = jnp.where(chosen, _take(table, k), table)
        pivot = _take(row, k)
        table = table - _take(table, k, 1)[:, None] * (row / jnp.where(pivot == 0, 1.0, pivot))
        sign = sign * jnp.sign(pivot) * jnp.where(best == k, 1.0, -1.0)
        return table, sign, logdet + jnp.log(jnp.abs(pivot))

    # The stack goes last, where the processor's vector lanes run.
    start = jnp.moveaxis(matrices, 0, -1), jnp.ones(stack), jnp.zeros(stack)
    return lax.fori_loop(0, size, eliminate, start)[1:]
