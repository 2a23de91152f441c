"""Tests that resample one data set: permutation, residual and double resampling, and the score."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._execution.tasks import stop_if_abandoned
from hola._intervals.roots import find_roots
from hola.meta._methods.classical import Data, dersimonian_laird, hartung_knapp, weighted

_EXACT = 5040  # rearrangements, up to which all are listed


class Rearranged(NamedTuple):
    """The Hartung–Knapp t of rearranged data, as a function of the value under test."""

    statistics: Callable[[float], np.ndarray]  # the first is that of the data as they are
    exact: bool

    def pvalue(self, value: float, alternative: str) -> float:
        t = self.statistics(value)
        t = np.abs(t) if alternative == "two-sided" else t if alternative == "greater" else -t
        return float(np.mean(~(t < t[0] - 1e-9 * min(abs(t[0]), 1e9))))

    def end(self, centre: float, step: float, alpha: float, alternative: str) -> float:
        """Where, going from `centre` by `step`, the p-value first falls to `alpha`."""
        inner = centre - 8 * step * (alternative != "two-sided")
        for outer in centre + step * np.array([2, 4, 8, 32, 1e3, 1e6]):
            if self.pvalue(outer, alternative) <= alpha:
                sign = lambda x, _: np.array(
                    [1.0 if self.pvalue(x[0], alternative) <= alpha else -1.0]
                )
                return find_roots(
                    sign, np.array([[inner, outer]]), np.array([[-1, np.nan]]), 0, 1e-4
                )[0]
            inner = outer
        return math.copysign(math.inf, step)


def _t(data: Data, term: int) -> np.ndarray:
    stop_if_abandoned()
    estimate, error, factor, _ = hartung_knapp(data, term)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(estimate / (error * factor), posinf=1e300, neginf=-1e300)


@functools.lru_cache(maxsize=4)
def _all_orders(size: int) -> np.ndarray:
    return np.array(list(itertools.permutations(range(size))))


def _orders(size: int, replicates: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    if size <= 10 and math.factorial(size) <= max(_EXACT, replicates):
        return _all_orders(size), True
    identity = np.arange(size)
    return np.vstack([identity, rng.permuted(np.tile(identity, (replicates, 1)), axis=1)]), False


def _signs(size: int, replicates: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    if 2**size <= max(_EXACT, replicates):
        return 1 - 2 * (np.arange(2**size)[:, None] >> np.arange(size) & 1), True
    return np.vstack([np.ones(size), rng.choice((1, -1), (replicates, size))]), False


def can_rearrange(X: np.ndarray, term: int) -> bool:
    """Signs test a lone intercept; reordered rows test a slope, given an intercept."""
    others, ones = np.delete(X, term, axis=1), np.ones(len(X))
    if not others.size:
        return bool(np.ptp(X) == 0)
    basis = np.linalg.qr(others)[0]
    return bool(np.allclose(basis @ (basis.T @ ones), ones))


def permutation(
    data: Data, X: np.ndarray, term: int, replicates: int, rng: np.random.Generator
) -> Rearranged:
    """Follmann and Proschan's (1999) signs, or Higgins and Thompson's (2004) design rows."""
    if X.shape[1] == 1:
        signs, exact = _signs(len(X), replicates, rng)
    else:
        orders, exact = _orders(len(X), replicates, rng)
        data, signs = data._replace(basis=data.basis[0][orders]), np.ones(1)
    return Rearranged(
        lambda value: _t(data._replace(y=signs * (data.y - value * X[:, term])), term), exact
    )


def residual_resampling(
    data: Data, X: np.ndarray, term: int, replicates: int, rng: np.random.Generator
) -> Rearranged:
    """Huizenga, Visser and Dolan (2011): null residuals, reordered with their variances.

    Reordering cannot test a lone intercept, so there they change sign, as in `permutation`.
    """
    if X.shape[1] == 1:
        return permutation(data, X, term, replicates, rng)
    orders, exact = _orders(len(X), replicates, rng)
    reduced = Data.of(data.y, data.v, np.delete(X, term, axis=1)[None])

    def statistics(value: float) -> np.ndarray:
        null = reduced._replace(y=data.y - value * X[:, term])
        residuals = weighted(null, dersimonian_laird(null)).residuals[0]
        return _t(data._replace(y=residuals[orders], v=data.v[0][orders]), term)

    return Rearranged(statistics, exact)


def _simulated(
    data: Data, tau2: np.ndarray | float, replicates: int, rng: np.random.Generator
) -> Data:
    return data._replace(
        y=rng.standard_normal((replicates, data.y.shape[1])) * np.sqrt(data.v + tau2)
    )


def double_resampling(
    data: Data, term: int, replicates: int, rng: np.random.Generator
) -> np.ndarray:
    """Zeng and Lin (2015): the estimate's standard errors under resampled values of τ².

    Their second round of draws is normal given τ², so its distribution is taken exactly.
    """
    tau2 = dersimonian_laird(_simulated(data, dersimonian_laird(data), replicates, rng))
    return np.sqrt(weighted(data, tau2).covariance[:, term, term])


def score_test(data: Data, replicates: int, rng: np.random.Generator) -> tuple[float, float, float]:
    """Guolo and Varin's (2012) bootstrap test of τ² = 0: z, and its p one-sided and squared."""

    def statistic(data: Data) -> np.ndarray:
        fit = weighted(data)
        excess = np.sum((fit.weights * fit.residuals) ** 2 - fit.weights, axis=1)
        return excess / np.sqrt(2 * np.sum(fit.weights**2, axis=1))

    z = statistic(data)[0]
    blocks = np.array_split(np.arange(replicates), 1 + replicates * data.y.size // 10**6)
    null = np.concatenate([statistic(_simulated(data, 0.0, len(block), rng)) for block in blocks])
    one_sided, squared = (1 + np.sum([null >= z, null**2 >= z**2], axis=1)) / (1 + replicates)
    return z, one_sided, squared
