"""Weighted least squares and the moment estimators of τ², for a batch of data sets at once."""

from typing import NamedTuple

import numpy as np

from hola._intervals.roots import find_roots


class Data(NamedTuple):
    """Data sets × studies; any leading axis may be 1. A missing study has an infinite variance.

    The design is held as an orthonormal basis, so that years and raw doses lose no digits.
    """

    y: np.ndarray
    v: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray  # takes coefficients of the basis to those of the design
    df: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, v: np.ndarray, X: np.ndarray) -> "Data":
        present = np.isfinite(v)
        basis, triangle = np.linalg.qr(X * present[..., None] if not present.all() else X)
        return cls(y, v, basis, np.linalg.inv(triangle), present.sum(axis=1) - X.shape[-1])

    def take(self, members: np.ndarray) -> "Data":
        return Data(*(field if len(field) == 1 else field[members] for field in self))


class Weighted(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    q: np.ndarray  # the weighted sum of squared residuals
    leverage_weight: np.ndarray  # Σ w·h, with h the leverages


def weighted(data: Data, tau2: np.ndarray | float = 0.0) -> Weighted:
    weights = 1 / (data.v + np.reshape(tau2, (-1, 1)))
    scaled = weights[..., None] * data.basis
    gram = np.einsum("...ki,...kj->...ij", scaled, data.basis)
    covariance = 1 / gram if gram.shape[-1] == 1 else np.linalg.inv(gram)
    solved = np.einsum(
        "...ij,...j->...i", covariance, np.einsum("...ki,...k->...i", scaled, data.y)
    )
    residuals = data.y - np.einsum("...ki,...i->...k", data.basis, solved)
    return Weighted(
        np.einsum("...ij,...j->...i", data.inverse, solved),
        np.einsum(
            "...ij,...jk,...lk->...il",
            data.inverse,
            covariance,
            data.inverse,
            optimize=gram.shape[-1] > 3,
        ),
        weights,
        residuals,
        np.einsum("...k,...k,...k->...", weights, residuals, residuals),
        np.einsum("...ij,...ij->...", covariance, np.einsum("...ki,...kj->...ij", scaled, scaled)),
    )


def dersimonian_laird(data: Data) -> np.ndarray:
    fixed = weighted(data)
    return np.maximum(fixed.q - data.df, 0) / (fixed.weights.sum(axis=1) - fixed.leverage_weight)


def tau2_where_q_is(data: Data, target: np.ndarray) -> np.ndarray:
    """The τ² at which the generalised Q falls to `target`, or 0 if it starts below.

    With the degrees of freedom as the target this is Paule and Mandel's (1982) estimate; with χ²
    quantiles, the ends of Viechtbauer's (2007) interval.
    """
    fixed = weighted(data)
    target, tau2 = np.broadcast_to(target, fixed.q.shape), np.zeros(fixed.q.shape)
    members = np.flatnonzero(fixed.q > target)
    if members.size:
        part, goal = data.take(members), target[members]
        # 1/Q is almost linear in τ², and Q is at most the plain sum of squares over τ².
        top = 2 * np.sum(fixed.residuals**2 * (fixed.weights > 0), axis=1)[members] / goal
        excess = lambda x, which: goal[which] / weighted(part.take(which), x).q - 1
        values = np.c_[goal / fixed.q[members] - 1, excess(top, np.arange(len(top)))]
        tau2[members] = find_roots(excess, np.c_[0 * top, top], values, 1e-13, 1e-16)
    return tau2


def moment_estimate(data: Data, method: str) -> np.ndarray:
    """τ² under "fe", "dl" or "eb"."""
    if method == "fe":
        return np.zeros(len(data.y))
    return dersimonian_laird(data) if method == "dl" else tau2_where_q_is(data, data.df)


def hartung_knapp(data: Data, term: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The estimate, its DerSimonian–Laird standard error, the factor that rescales it, and τ²."""
    tau2 = dersimonian_laird(data)
    fit = weighted(data, tau2)
    return (
        fit.coefficients[:, term],
        np.sqrt(fit.covariance[:, term, term]),
        np.sqrt(fit.q / data.df),
        tau2,
    )
