"""The sampling covariances of a study's several outcomes."""

from collections.abc import Mapping, Sequence

import numpy as np

from hola import HolaError
from hola._base.errors import quoted, warn
from hola.meta._reading.studies import Studies

_ROUNDED = (
    0.02  # by which two printings of one covariance may differ, as a share of the errors' product
)


def sampling_covariances(
    studies: Studies,
    data: Mapping[str, np.ndarray],
    cluster: str,
    rho: float | None,
    columns: str | Sequence[str] | None,
) -> tuple[np.ndarray, str]:
    """A matrix for each study of `data`, and a sentence on where they came from."""
    if rho is not None and columns:
        raise HolaError("Give the sampling covariances by rho or by columns, and not by both.")
    table, rows, present = studies.table, data["row"].astype(int), data["present"] > 0
    errors, identity = np.sqrt(studies.v[rows]), np.eye(rows.shape[1])
    scale, both = errors[..., None] * errors[:, None], present[..., None] & present[:, None]
    usual = [table.find(f"v{k + 1}i") for k in range(data["Z"].shape[-1])]
    if not columns and rho is None and all(usual):
        columns = [name for name in usual if name]
    if columns:
        names = [
            table.named(x.strip())
            for x in (columns.split(",") if isinstance(columns, str) else columns)
        ]
        cells = np.transpose([table.numbers(name) for name in names])[rows]
        correlations = _from_columns(cells, data["Z"], scale, both, names)
        said = f"Sampling covariances were read from {quoted(names)}."
    else:
        correlations = np.full(scale.shape, rho or 0.0)
        said = f"Sampling errors in a study were taken to have a correlation of {rho or 0:g}."
        if rho is None and present.sum(axis=1).max() > 1:
            warn(said := f"{said} If they share participants, give --rho or --covariances.")
    correlations = np.where(both & (identity == 0), (correlations + correlations.mT) / 2, identity)
    bad = ~(np.linalg.eigvalsh(np.nan_to_num(correlations, nan=2.0))[:, 0] > 1e-10)
    if bad.any():
        raise HolaError(
            f"The sampling covariances of {cluster} "
            f"{table.texts(cluster)[rows[bad.argmax(), 0]]!r} "
            "are missing, or are those of no covariance matrix."
        )
    return correlations * scale, said


def _from_columns(
    cells: np.ndarray, Z: np.ndarray, scale: np.ndarray, both: np.ndarray, names: list[str]
) -> np.ndarray:
    """Column j is for the jth outcome, or for a study's jth row. The variances tell which."""
    size, identity = Z.shape[1], np.eye(Z.shape[1])
    readings = []
    if len(names) == 1 and size <= 2:
        alone = np.fmax.reduce(np.where(both[:, 0], cells[..., 0], np.nan), axis=1)[:, None, None]
        readings.append(np.where(identity, scale, np.where(np.isnan(cells), alone, cells)))
    if len(names) == Z.shape[-1]:
        readings.append(np.take_along_axis(cells, Z.argmax(axis=-1)[:, None], axis=2))
    if len(names) >= size:
        readings.append(cells[..., :size])
    for found in (reading / scale for reading in readings):
        wrong = (np.abs(found - found.mT) > _ROUNDED) | (identity * np.abs(found - 1) > _ROUNDED)
        if not (wrong & both).any():
            return found
    raise HolaError(
        f"The columns {quoted(names)} are not each row's covariances with the {Z.shape[-1]} "
        "outcomes, in the order of the file: they must be symmetric, and hold its variance."
    )
