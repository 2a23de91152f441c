"""Inverses and quadratic forms for a stack of informations or covariances, in NumPy or JAX."""

import numpy as np

from hola._base.types import Batch
from hola._core.batch import namespace


def invert(matrices: Batch) -> Batch:
    """Inverses of a stack, in any units; NaN where a matrix is not positive definite."""
    xp, (scaled, scale, good) = namespace(matrices), _on_a_unit_diagonal(matrices)
    inverses = xp.linalg.inv(xp.where(good, scaled, np.eye(matrices.shape[-1])))
    return xp.where(good, inverses * scale, np.nan)


def is_definite(matrices: Batch) -> Batch:
    """For each of a stack, with two axes of length 1."""
    return _on_a_unit_diagonal(matrices)[2]


def _on_a_unit_diagonal(matrices: Batch) -> tuple[Batch, Batch, Batch]:
    xp, identity = namespace(matrices), np.eye(matrices.shape[-1])
    diagonal = matrices.diagonal(0, -2, -1)
    good = xp.isfinite(matrices).all(axis=(-2, -1)) & (diagonal > 0).all(axis=-1)
    scale = xp.where(good[..., None], diagonal, 1.0) ** -0.5
    scale = scale[..., :, None] * scale[..., None, :]
    scaled = xp.where(good[..., None, None], matrices, identity) * scale
    scaled = (scaled + scaled.mT) / 2
    return scaled, scale, (good & (xp.linalg.eigvalsh(scaled)[..., 0] > 1e-13))[..., None, None]


def solve(matrices: Batch, right: Batch) -> Batch:
    """NaN where a matrix is singular. NumPy itself would fail for the whole stack."""
    xp = namespace(matrices, right)
    regular = xp.isfinite(xp.linalg.slogdet(matrices)[1])[..., None, None]
    safe = xp.where(regular, matrices, np.eye(matrices.shape[-1]))
    return xp.where(regular, xp.linalg.solve(safe, right), np.nan)


def without(marked: Batch, matrices: Batch) -> Batch:
    """With the identity in the rows and columns of the `marked` coordinates."""
    either = marked[..., :, None] | marked[..., None, :]
    return namespace(marked, matrices).where(either, np.eye(marked.shape[-1]), matrices)


def quadratic(matrix: Batch, vector: Batch) -> Batch:
    """vᵀMv for each member. Entries of M that v does not touch may be NaN."""
    weights = vector[..., :, None] * vector[..., None, :]
    return (namespace(matrix, vector).where(weights == 0, 0.0, matrix) * weights).sum((-2, -1))
