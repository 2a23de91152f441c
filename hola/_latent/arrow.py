"""Linear algebra with I + HV, where H is the effects' information and V their covariance.

The factor with the most levels comes first. No observation involves two of its levels, so its part
of H has a small block for each. Only the Schur complement of the rest is dense (Bates et al.,
2015):

    H = [A  B]     |I + HV| = |I + A V₁| · |I + (C − Bᵀ G B) V₂|,     G = V₁ (I + A V₁)⁻¹.
        [Bᵀ C]

Nothing divides by a variance, so all of it is smooth through a variance of 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hola._base.linalg import SMALL, invert_with_logdet, product
from hola._base.types import Array


class Split(NamedTuple):
    """A number for each effect."""

    main: Array  # levels × q
    rest: Array  # R

    def plus(self, other: "Split", times: float = 1.0) -> "Split":
        return Split(self.main + times * other.main, self.rest + times * other.rest)

    def dot(self, other: "Split") -> Array:
        """By units: for each level if there is no rest, and otherwise one total."""
        return by_units(jnp.sum(self.main * other.main, axis=1), self.rest * other.rest)


def by_units(of_levels: Array, of_rest: Array) -> Array:
    return (of_levels.sum() + of_rest.sum())[None] if of_rest.size else of_levels


class Covariance(NamedTuple):
    main: Array  # levels × q × q
    rest: Array  # R × R; or where that is diagonal, its diagonal

    def times(self, x: Split) -> Split:
        return Split(_times(self.main, x.main), self.after(x.rest))

    def after(self, rows: Array) -> Array:
        """rows · V₂."""
        return rows * self.rest if self.rest.ndim == 1 else rows @ self.rest


class Information(NamedTuple):
    A: Array  # levels × q × q
    B: Array  # levels × q × R
    C: Array  # R × R


class Factored(NamedTuple):
    V: Covariance
    B: Array
    main_inverse: Array  # (I + A V₁)⁻¹
    G: Array
    rest: Array  # I + (C − Bᵀ G B) V₂
    rest_inverse: Array
    logdet: Array  # log |I + HV| by units; NaN where it is not positive

    @classmethod
    def of(cls, H: Information, V: Covariance) -> "Factored":
        main_inverse, logdet = invert_with_logdet(np.eye(H.A.shape[-1]) + product(H.A, V.main))
        G = product(V.main, main_inverse)
        if not H.C.size:
            return cls(V, H.B, main_inverse, G, H.C, H.C, logdet)
        schur = H.C - jnp.tensordot(H.B, _blocks_times(G, H.B), axes=((0, 1), (0, 1)))
        rest = np.eye(len(schur)) + V.after(schur)
        rest_inverse, rest_logdet = invert_with_logdet(rest)
        return cls(V, H.B, main_inverse, G, rest, rest_inverse, by_units(logdet, rest_logdet))

    def solve(self, right: Split, once: bool = False) -> Split:
        """(I + HV)⁻¹ right. If that is wanted just `once`, a large inverse is never computed."""
        if not right.rest.size:
            return Split(_times(self.main_inverse, right.main), right.rest)
        left = right.rest - jnp.tensordot(_times(self.G, right.main), self.B, axes=2)
        large = once and len(left) > SMALL
        rest = jnp.linalg.solve(self.rest, left) if large else self.rest_inverse @ left
        return Split(_times(self.main_inverse, right.main - self.B @ self.V.after(rest)), rest)

    def variances(self) -> Split:
        """Of the effects given the data: the diagonal of V (I + HV)⁻¹."""
        rest, pulled = self.V.after(self.rest_inverse.T), _blocks_times(self.G, self.B)
        main = jnp.diagonal(self.G, axis1=1, axis2=2) + jnp.sum(pulled @ rest * pulled, axis=2)
        return Split(main, jnp.diagonal(rest))


def _times(blocks: Array, vectors: Array) -> Array:
    return jnp.sum(blocks * vectors[:, None], axis=2)


def _blocks_times(blocks: Array, matrices: Array) -> Array:
    return blocks * matrices if blocks.shape[-1] == 1 else blocks @ matrices
