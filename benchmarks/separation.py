"""Firth intervals on random separated designs, against a search from many starts in NumPy.

An end is short if, with the coefficient held there, some start climbs above the cut-off.
"""

import argparse
import warnings

import numpy as np
from scipy.special import chdtri, expit, log_expit

import hola
from hola import Array
from hola.models.logistic_regression import model

_STARTS = 400


def separated(rng: np.random.Generator, count: int, rows: int, size: int) -> tuple[Array, Array]:
    X = np.round(rng.normal(size=(count, rows, size)), 1)
    X[..., 0] = 1
    X[::2, :, -1] = X[::2, :, -1] > 0  # half have a binary covariate
    scores = np.einsum("dnp,dp->dn", X[..., 1:], rng.normal(size=(count, size - 1)))
    y = 1.0 * (scores > np.quantile(scores, rng.uniform(0.3, 0.7), axis=1, keepdims=True))
    usable = np.linalg.matrix_rank(X) == size
    return X[usable], y[usable]


def penalised(X: Array, y: Array, beta: Array) -> tuple[Array, Array, Array]:
    """Firth's criterion, its gradient and the information, for each row of `beta`."""
    logits = beta @ X.T
    weights = expit(logits) * expit(-logits)
    information = (X.T * weights[:, None]) @ X + 1e-14 * np.eye(X.shape[1])
    leverages = weights * np.sum(X @ np.linalg.inv(information) * X, axis=2)
    loglik = log_expit(logits * (2 * y - 1)).sum(axis=1)
    score = (y - expit(logits) + leverages * (0.5 - expit(logits))) @ X
    return loglik + np.linalg.slogdet(information)[1] / 2, score, information


def highest(X: Array, y: Array, k: int, value: float, rng: np.random.Generator) -> float:
    """The most that scoring reaches from random starts, with coefficient `k` at `value`."""
    free = np.arange(X.shape[1]) != k
    beta = rng.normal(size=(_STARTS, X.shape[1])) * (1 + abs(value)) * rng.random((_STARTS, 1))
    beta[:, k], length = value, np.ones((_STARTS, 1))
    here = penalised(X, y, beta)
    for _ in range(60):
        step = np.linalg.solve(here[2][:, free][:, :, free], here[1][:, free, None])[..., 0]
        trial = beta.copy()
        trial[:, free] += length * step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 5, 1)
        there = penalised(X, y, trial)
        up = there[0] > here[0]
        for old, new in zip((beta, *here), (trial, *there), strict=True):
            old[up] = new[up]
        length = np.where(up[:, None], np.minimum(2 * length, 2), length / 4)
    return float(here[0].max())


def short_ends(seed: int, count: int, rows: int, size: int) -> tuple[int, int, int]:
    """How many ends there were, how many were short under a sound status, and how many unsound."""
    rng = np.random.default_rng(seed)
    X, y = separated(rng, count, rows, size)
    ends = short = unsound = 0
    with warnings.catch_warnings(action="ignore", category=hola.HolaWarning):
        fit = model.fit_many({"y": y, "X": X}, ["y", "X"], "mean")
        intervals = {k: fit.confint(f"beta[{k}]") for k in (1, size - 1)}
    for d, beta in enumerate(fit.params["beta"]):
        cut = penalised(X[d], y[d], beta[None])[0][0] - chdtri(1, 0.05) / 2
        for k, found in intervals.items():
            for end, status in (found.lower, found.lower_status), (found.upper, found.upper_status):
                sound, ends = hola.Status(int(status[d])).sound, ends + 1
                unsound += not sound
                short += sound and highest(X[d], y[d], k, end[d], rng) > cut + 1e-5
    return ends, short, unsound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=100, help="a shape; a fifth at 10 terms")
    count = parser.parse_args().designs
    for seed, (rows, size) in enumerate([(10, 3), (15, 4), (25, 4), (20, 6), (40, 6), (40, 10)]):
        ends, short, unsound = short_ends(seed, count if size < 10 else -(-count // 5), rows, size)
        print(f"{rows} rows, {size} terms: {ends} ends, {short} short, {unsound} not sound")


if __name__ == "__main__":
    main()
