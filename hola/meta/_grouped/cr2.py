"""The cluster-robust CR2 test, with Satterthwaite's degrees of freedom (Tipton, 2015)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_DIGITS = 25  # e-folds of accuracy, that the polynomials in `condensed` are to reach


class Cluster(NamedTuple):
    y: np.ndarray
    X: np.ndarray
    V: np.ndarray  # the fitted covariance of y


def condensed(y: np.ndarray, X: np.ndarray, diagonal: np.ndarray, loadings: np.ndarray) -> Cluster:
    """A cluster of few rows, with the same CR2 as one whose covariance is D + U Uᵀ.

    CR2 applies smooth functions of V to X. Their results are functions of D times the columns of
    X and U, so they lie in the span of Chebyshev's polynomials in log D times those columns.
    Projecting on that span takes time in proportion to the rows, where CR2 itself takes their cube.
    """
    logs, columns = np.log(diagonal), np.c_[X, loadings]
    width = np.ptp(logs)
    # Those functions have no singularity within π/2 of real log D. That sets the degree.
    degree = int(np.ceil(_DIGITS / np.arcsinh(np.pi / width))) if width else 0
    if (degree + 1) * columns.shape[1] >= len(y):
        return Cluster(y, X, np.diag(diagonal) + loadings @ loadings.T)
    places = 2 * (logs - logs.min()) / (width or 1) - 1
    spanning = np.polynomial.chebyshev.chebvander(places, degree)[..., None] * columns[:, None]
    basis = np.linalg.qr(spanning.reshape(len(y), -1))[0].T
    shared = basis @ loadings
    return Cluster(basis @ y, basis @ X, (basis * diagonal) @ basis.T + shared @ shared.T)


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
