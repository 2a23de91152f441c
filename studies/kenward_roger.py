"""Kenward and Roger's (1997) test of one coefficient, as a yardstick for the grouped models."""

import numpy as np


def kenward_roger(
    X: np.ndarray, V: np.ndarray, slopes: np.ndarray, term: int
) -> tuple[np.ndarray, np.ndarray]:
    """The standard error and df. V is replicates × n × n, and linear with these `slopes`."""
    inverse = np.linalg.inv(V)
    weighted = inverse @ X
    plain = np.linalg.inv(X.T @ weighted)
    moved = (inverse - weighted @ plain @ weighted.mT)[:, None] @ slopes
    W = np.linalg.inv(np.einsum("rimn,rjnm->rij", moved, moved) / 2)  # of the REML variances
    column = weighted @ plain[..., term, None]
    pulls = (slopes @ column[:, None])[..., 0]
    extra = np.einsum("rij,rim,rjm->r", W, (moved @ column[:, None])[..., 0], pulls)
    gradient, variance = (pulls @ column)[..., 0], plain[:, term, term]
    return np.sqrt(variance + 2 * extra), 2 * variance**2 / np.einsum(
        "rij,ri,rj->r", W, gradient, gradient
    )
