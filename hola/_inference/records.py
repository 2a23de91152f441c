"""Named tuples of arrays that have one row for each member of a batch."""

from typing import Any, TypeVar

import numpy as np

from hola._types import Array

Record = TypeVar("Record", bound=tuple)


def _map(function: Any, *records: Any) -> Any:
    if isinstance(records[0], tuple):
        return type(records[0])(*(_map(function, *parts) for parts in zip(*records, strict=True)))
    return function(*records)


def take(record: Record, members: Array) -> Record:
    return _map(lambda field: field[members], record)


def put(record: Record, members: Array, part: Record) -> Record:
    """A copy of `record` with `part` in the rows of `members`."""

    def replace(field: Array, new: Array) -> Array:
        field = field.copy()
        field[members] = new
        return field

    return _map(replace, record, part)


def concatenate(records: list[Record]) -> Record:
    return _map(lambda *fields: np.concatenate(fields), *records)


def shared_or(array: Array, members: Array) -> Array:
    return array if len(array) == 1 else array[members]


def invert(matrices: Array) -> Array:
    """Inverses of a stack, in any units; NaN where a matrix is not positive definite."""
    identity = np.eye(matrices.shape[-1])
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    good = np.isfinite(matrices).all(axis=(-2, -1)) & (diagonal > 0).all(axis=-1)
    scale = np.where(good[..., None], diagonal, 1.0) ** -0.5
    scale = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(np.where(good[..., None, None], matrices, identity) * scale)
    values = np.where(good[..., None] & (values[..., :1] > 1e-13), values, np.nan)
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2) * scale


def quadratic(matrix: Array, vector: Array) -> Array:
    """vᵀMv for each member. Entries of M that v does not touch may be NaN."""
    weights = vector[..., :, None] * vector[..., None, :]
    return np.sum(np.where(weights == 0, 0.0, matrix) * weights, axis=(-2, -1))
