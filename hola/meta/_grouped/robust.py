"""The cluster-robust CR2 test, with Satterthwaite's degrees of freedom (Tipton, 2015)."""

from collections.abc import Sequence

import numpy as np


def cr2(
    clusters: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], term: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A coefficient, its robust standard error and its df, from each cluster's y, X and fitted V.

    Each residual is stretched so that the variance would be unbiased if V were right. The arrays
    may have leading axes.
    """
    weighted = [np.linalg.solve(V, X) for _, X, V in clusters]
    pairs = list(zip(clusters, weighted, strict=True))
    bread = np.linalg.inv(sum(X.mT @ WX for (_, X, _), WX in pairs))
    beta = bread @ sum(WX.mT @ y[..., None] for (y, _, _), WX in pairs)
    variance = mean = squares = shared = np.zeros(())
    for (y, X, V), WX in pairs:
        root = np.linalg.cholesky(V)
        sizes, axes = np.linalg.eigh(root.mT @ (V - X @ bread @ X.mT) @ root)
        kept = sizes > 1e-12 * np.trace(V @ V, axis1=-2, axis2=-1)[..., None]
        stretch = root @ (axes * (kept / np.sqrt(np.where(kept, sizes, 1)))[..., None, :])
        g = stretch @ axes.mT @ root.mT @ WX @ bread[..., term, None]
        own, pull = g.mT @ V @ g, X.mT @ g
        lost = pull.mT @ bread @ pull
        variance = variance + (g.mT @ (y[..., None] - X @ beta)) ** 2
        mean, squares, shared = (
            mean + own - lost,
            squares + own * (own - 2 * lost),
            shared + pull @ pull.mT,
        )
    across = np.sum((bread @ shared) * (shared @ bread), axis=(-2, -1))
    df = mean[..., 0, 0] ** 2 / (squares[..., 0, 0] + across)
    return beta[..., term, 0], np.sqrt(variance[..., 0, 0]), df
