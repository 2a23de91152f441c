"""p-values that allow for the number of tests in a family."""

from typing import NamedTuple

import numpy as np

from hola._base.special import normal_below, normal_quantile
from hola._base.types import Array

_DRAWS = 40_000  # with which an adjusted p-value is good to about 0.3% of itself
_EXACT_DRAWS = 2**20  # times the contrasts, where the tests are exact and so deserve more
_SCALES = 400  # nodes, over the distribution of an estimated standard deviation
_CUTS = np.r_[np.arange(0, 5, 0.2), 5, 6, 8, 12, 20, 37]


def holm(pvalues: Array) -> Array:
    """Holm's (1979) adjustment. A test that failed still counts among their number."""
    order = np.argsort(pvalues)
    stepped = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(stepped, 1.0)[np.argsort(order)]


def qvalues(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's (1995): the least false discovery rate at which each is rejected.

    A missing p-value counts as no test. SciPy's function takes a second to import.
    """
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    rates = pvalues[order] * len(order) / np.arange(1, len(order) + 1)
    found = np.full(len(pvalues), np.nan)
    found[order] = np.minimum.accumulate(rates[::-1])[::-1]
    return found


class Largest:
    """The largest |Z| among correlated standard normals (Hothorn, Bretz and Westfall, 2008).

    Draw Z given that one entry, picked at random, is past the cut, and count how many are. The
    chance that any is, is Bonferroni's bound times the mean of 1 / count (Owen, Maximov and
    Chertkov, 2019). SciPy's integral has an absolute error, which would swamp a small p-value.

    On finite degrees of freedom it is the largest |t|, and that chance is averaged over the scale.
    """

    def __init__(self, L: Array, covariance: Array, df: float = np.inf) -> None:
        """For the rows of `L`, times estimates that have this covariance."""
        from scipy.interpolate import PchipInterpolator

        scale = np.sqrt(covariance.diagonal())
        sizes, axes = np.linalg.eigh(covariance / scale / scale[:, None])
        # The symmetric root, since in a balanced design rounding decides how the axes lie.
        root = L * scale @ (axes * np.sqrt(np.abs(sizes))) @ axes.T
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        draws = max(_DRAWS, _EXACT_DRAWS // len(L) ** 2 * len(L) * int(np.isfinite(df)))
        rng, picked = np.random.default_rng(0), np.arange(draws) % len(L)
        along = (root @ root.T)[picked].astype(np.float32)
        Z = (rng.normal(size=(draws, len(axes))) @ root.T).astype(np.float32)
        across = Z - along * Z[np.arange(draws), picked, None]
        shares = (np.arange(draws) + 0.5) / draws

        def log_factor(cut: float) -> float:
            past = -normal_quantile(shares * normal_below(np.array(-cut))).astype(np.float32)
            counts = np.count_nonzero(np.abs(across + along * past[:, None]) >= cut, axis=1)
            return np.log(len(L) * np.mean(1 / np.maximum(counts, 1)))

        self._df = df
        self._log_factor = PchipInterpolator(_CUTS, [*map(log_factor, _CUTS)])

    def adjusted(self, pvalues: Array) -> Array:
        factor = lambda cuts: np.exp(self._log_factor(np.minimum(cuts, _CUTS[-1])))
        if np.isinf(self._df):
            return np.minimum(pvalues * factor(-normal_quantile(pvalues / 2)), 1.0)
        from scipy.special import chdtri, erfcx, stdtrit

        # Given |Z| > t s, the scale s is a small one. The nodes are those of such a scale.
        t, df = -stdtrit(self._df, np.maximum(pvalues, 1e-100) / 2)[..., None], self._df
        squares = chdtri(df, (np.arange(_SCALES) + 0.5) / _SCALES) / (df + t**2)
        cuts = t * np.sqrt(squares)
        weights = erfcx(cuts / np.sqrt(2))
        return np.minimum(pvalues * (weights * factor(cuts)).sum(-1) / weights.sum(-1), 1.0)

    def level_of_each(self, level: float) -> float:
        """At which all the intervals together have `level`."""
        from scipy.optimize import brentq

        excess = lambda log_p: self.adjusted(np.exp(np.array(log_p))) - (1 - level)
        return float(-np.expm1(brentq(excess, np.log(1 - level) - 10, np.log(1 - level) + 1e-9)))


class Range(NamedTuple):
    """Tukey's studentised range, for all pairs of so many means. Kramer (1956) lets them differ."""

    means: int
    df: float

    def adjusted(self, pvalues: Array) -> Array:
        from scipy.special import stdtrit
        from scipy.stats import studentized_range

        found = studentized_range.sf(-np.sqrt(2) * stdtrit(self.df, pvalues / 2), *self)
        # The integral's error is absolute, and these bounds are close where that would show.
        return np.clip(found, pvalues, pvalues * self.means * (self.means - 1) / 2)

    def level_of_each(self, level: float) -> float:
        from scipy.special import stdtr
        from scipy.stats import studentized_range

        return float(1 - 2 * stdtr(self.df, -studentized_range.ppf(level, *self) / np.sqrt(2)))
