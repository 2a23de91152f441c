"""Linear algebra with I + HV, where H is the effects' information and V their covariance.

No observation involves two levels of a tier (structure.py), so the innermost tier's part of H has a
small block A for each level. Eliminating those leaves the same form, with one tier less:

    H = [A  B]     |I + HV| = |I + A V₁| · |I + (C − Bᵀ G B) V₂|,     G = V₁ (I + A V₁)⁻¹.
        [Bᵀ C]

So nested factors cost time in proportion to their levels (Bates et al., 2015). Nothing divides by a
variance, and all of it is smooth through a variance of 0.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.linalg import SMALL, diagonal, invert_with_logdet, product
from hola._base.types import Array
from hola._latent.kalman import Filter, Series

# Each of these has an array for each tier, with a row for each of its levels.
Split: TypeAlias = tuple[Array, ...]  # a number for each effect
Covariance: TypeAlias = tuple[Array | Series, ...]  # a matrix, or if that is diagonal its diagonal
Information: TypeAlias = tuple[Array, ...]  # its effects × those and the ones that it lies within


def plus(x: Split, y: Split, times: float = 1.0) -> Split:
    return tuple(a + times * b for a, b in zip(x, y, strict=True))


def times(V: Covariance, x: Split) -> Split:
    return tuple(map(_times, V, x))


def by_row(values: Array, like: Array) -> Array:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def scaled(V: Covariance, shares: Split) -> Covariance:
    """By a number for each level."""
    pairs = zip(V, shares, strict=True)
    return tuple(x.scaled(s) if isinstance(x, Series) else by_row(s, x) * x for x, s in pairs)


def diagonals(V: Covariance) -> Split:
    own = lambda x: x if x.ndim == 2 else diagonal(x)
    return tuple(x.var[..., 0].T.reshape(-1, 1) if isinstance(x, Series) else own(x) for x in V)


def sums_by(level: Array, count: int, values: Array) -> Array:
    """Of the rows of `values`, for each of `count` levels."""
    if count == 1:
        return values.sum(axis=0, keepdims=True)
    return jax.ops.segment_sum(values, level, count, mode="promise_in_bounds")


def rows_at(level: Array, values: Array) -> Array:
    if len(values) == 1:
        return jnp.broadcast_to(values, (len(level), *values.shape[1:]))
    return jnp.asarray(values).at[level].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Nesting(NamedTuple):
    counts: tuple[int, ...]  # of each tier's levels
    above: tuple[Array, ...]  # for each tier but the last: each level's in the next tier
    run: int = 1  # how many of the last tier's levels make a unit, as the times of a series do

    def level_in(self, outer: int, inner: int) -> Array:
        """For each level of the inner tier."""
        level = self.above[inner]
        for k in range(inner + 1, outer):
            level = rows_at(level, self.above[k])
        return level

    def up(self, values: Array, inner: int, outer: int) -> Array:
        return sums_by(self.level_in(outer, inner), self.counts[outer], values)

    def down(self, values: Array, outer: int, inner: int) -> Array:
        return values if outer == inner else rows_at(self.level_in(outer, inner), values)

    def by_units(self, of_levels: Sequence[Array]) -> Array:
        """The sum in each unit, of a number for each level of each tier."""
        total = of_levels[0]
        for k, own in enumerate(of_levels[1:]):
            total = own + self.up(total, k, k + 1)
        return self.in_runs(total)

    def in_runs(self, of_levels: Array) -> Array:
        if self.run == 1:
            return of_levels
        return of_levels.reshape(-1, self.run, *of_levels.shape[1:]).sum(axis=1)

    def to_levels(self, of_units: Array) -> tuple[Array, ...]:
        last = len(self.above)
        of_units = of_units if self.run == 1 else of_units.repeat(self.run, axis=0)
        return tuple(self.down(of_units, last, k) for k in range(last + 1))

    def dot(self, x: Split, y: Split) -> Array:
        return self.by_units([jnp.sum(a * b, axis=1) for a, b in zip(x, y, strict=True)])

    def dots(self, *pairs: tuple[Split, Split]) -> tuple[Array, ...]:
        """Several in one pass."""
        own = lambda k: jnp.stack([jnp.sum(x[k] * y[k], axis=1) for x, y in pairs], axis=1)
        return jnp.unstack(self.by_units([*map(own, range(len(self.counts)))]), axis=1)


class _Eliminated(NamedTuple):
    """One tier, once those inside it have been eliminated."""

    matrix: Array  # I + A V
    inverse: Array | Filter
    B: tuple[Array, ...]  # for each tier further out


class Factored(NamedTuple):
    nesting: Nesting
    V: Covariance
    tiers: tuple[_Eliminated, ...]
    logdet: Array  # log |I + HV| by units; NaN where it is not positive

    @classmethod
    def of(cls, H: Information, V: Covariance, nesting: Nesting) -> "Factored":
        left, widths, tiers, logdets = list(H), [x.shape[1] for x in H], [], []
        for k in range(len(H)):
            A, *B = jax.lax.split(left[k], widths[k:], 2)
            tier, logdet, GB = _eliminated(A, tuple(B), V[k])
            tiers.append(tier)
            logdets.append(logdet)
            for j, outer in enumerate(range(k + 1, len(H))):
                level, count = nesting.level_in(outer, k), nesting.counts[outer]
                left[outer] -= _products_by(level, count, B[j], jnp.concatenate(GB[j:], axis=2))
        return cls(nesting, V, tuple(tiers), nesting.by_units(logdets))

    def solve(self, right: Split, once: bool = False) -> Split:
        """(I + HV)⁻¹ right. If that is wanted just `once`, a large inverse is never computed."""
        left, nesting = list(right), self.nesting
        for k, tier in enumerate(self.tiers[:-1]):
            pulled = _times(self.V[k], _times(tier.inverse, left[k]))
            for outer, B in enumerate(tier.B, k + 1):
                left[outer] -= nesting.up(_times(B.mT, pulled), k, outer)
        for k, tier in reversed(list(enumerate(self.tiers))):
            for outer, B in enumerate(tier.B, k + 1):
                left[k] -= _times(B, nesting.down(_times(self.V[outer], left[outer]), outer, k))
            if once and not tier.B and left[k].shape[1] > SMALL:
                left[k] = jnp.linalg.solve(tier.matrix, left[k][..., None])[..., 0]
            else:
                left[k] = _times(tier.inverse, left[k])
        return tuple(left)


def _eliminated(
    A: Array, B: tuple[Array, ...], V: Array | Series
) -> tuple[_Eliminated, Array, list[Array]]:
    """With log |I + AV| for each level, and G times each of B."""
    if isinstance(V, Series):
        found = V.filtered(A[:, 0, 0])
        return (
            _Eliminated(A, found, B),
            found.logdet,
            [V.times(found.times(x[:, 0]))[:, None] for x in B],
        )
    matrix = np.eye(A.shape[1]) + _after(A, V)
    inverse, logdet = invert_with_logdet(matrix)
    return _Eliminated(matrix, inverse, B), logdet, [product(product(V, inverse), x) for x in B]


def variances(H: Information, V: Covariance, nesting: Nesting) -> Split:
    """Of the effects given the data. V (I + HV)⁻¹ is the derivative of log |I + HV| in H."""
    slopes = jax.grad(lambda H: Factored.of(H, V, nesting).logdet.sum())(H)
    return tuple(diagonal(x[..., : x.shape[1]]) for x in slopes)


def _times(matrices: Array | Series | Filter, vectors: Array) -> Array:
    if isinstance(matrices, Series | Filter):
        return matrices.times(vectors)
    if matrices.ndim == 2:
        return matrices * vectors
    if min(matrices.shape[1:]) > SMALL:
        return (matrices @ vectors[..., None])[..., 0]
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _after(matrices: Array, V: Array) -> Array:
    return matrices * V[:, None] if V.ndim == 2 else product(matrices, V)


def _products_by(level: Array, count: int, left: Array, right: Array) -> Array:
    """The sums of leftᵀ right. For a few wide levels one large product needs far less memory."""
    if count >= left.shape[2]:
        return sums_by(level, count, product(left.mT, right))
    own = (level[:, None] == np.arange(count))[:, None, :, None] if count > 1 else 1.0
    return jnp.tensordot(own * left[:, :, None], right, axes=((0, 1), (0, 1)))
