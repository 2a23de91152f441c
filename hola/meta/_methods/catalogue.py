"""The methods of `hola meta`, for one data set or a batch. Likelihood ones call the engine."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from hola import Fit, Status
from hola._base.display import percent
from hola._base.streams import random_numbers
from hola._intervals.roots import find_roots
from hola.meta._methods import classical, rare_events, resampling
from hola.meta._methods.answers import (
    NUMBERS,
    Question,
    Row,
    combine_tails,
    likelihood_row,
    one_sided,
    symmetric_row,
)
from hola.meta._methods.pooled_counts import COUNT_METHODS
from hola.models import meta_analysis, meta_regression

EVERY_METHOD = {
    "fe": "Fixed effects",
    "dl": "DerSimonian-Laird",
    "eb": "Empirical Bayes",
    "reml": "REML",
    "hk": "Hartung-Knapp",
    "hk_truncated": "Hartung-Knapp, truncated",
    "wald": "ML, Wald",
    "r": "Likelihood ratio r",
    "rstar": "Skovgaard's r*",
    "restricted": "Restricted r*",
    "near_optimal": "Nearly optimal",
    "bartlett": "Bartlett",
    "mean": "Mean-penalised ratio",
    "median": "Median-penalised ratio",
    "bootstrap": "Parametric bootstrap",
    "permutation": "Permutation",
    "resampling": "Residual resampling",
    "double_resampling": "Double resampling",
}

# Those that run unasked. The nearly optimal test takes a few seconds to solve, and the restricted
# r* is for covariates.
METHODS = {k: x for k, x in EVERY_METHOD.items() if k not in ("near_optimal", "restricted")}
NAMES = EVERY_METHOD | COUNT_METHODS | {rare_events.KEY: rare_events.NAME}
RESAMPLING = ("bootstrap", "permutation", "resampling", "double_resampling")


def with_restricted(keys: Sequence[str], terms: Sequence[str]) -> list[str]:
    """A default list of methods. With covariates it has the restricted r* after Skovgaard's."""
    place = keys.index("rstar") + 1
    return [*keys[:place], *["restricted"] * (len(terms) > 1), *keys[place:]]


@dataclasses.dataclass(eq=False)
class Batch:
    """Data sets × studies, where any leading axis may be 1, and the question put to each."""

    y: np.ndarray
    v: np.ndarray
    X: np.ndarray
    labels: list[str]
    question: Question
    mask: np.ndarray | None = None
    first: int = 0  # the first data set's index, which names its random numbers

    def __post_init__(self) -> None:
        self.term = self.labels.index(self.question.term)
        self.plain = self.labels == ["Intercept"]
        self.parameter = "beta" if self.plain else f"beta[{self.term}]"
        self._fits: dict[str, Fit] = {}
        self._locks = {name: threading.Lock() for name in ("ml", "mean", "median")}

    @functools.cached_property
    def data(self) -> classical.Data:
        v = self.v if self.mask is None else np.where(self.mask, self.v, np.inf)
        return classical.Data.of(self.y, v, self.X)

    def fit(self, estimator: str = "ml") -> Fit:
        model = (meta_analysis if self.plain else meta_regression).model
        data = {"y": self.y, "v": self.v} | ({} if self.plain else {"X": self.X})
        how: Any = {"estimator": estimator, "seed": self.question.seed}
        how["labels"] = None if self.plain else {"beta": self.labels}
        over = [name for name, value in data.items() if len(value) == len(self.y)]
        with self._locks[estimator]:
            if estimator not in self._fits and len(self.y) == 1 and self.mask is None:
                self._fits[estimator] = model.fit({k: x[0] for k, x in data.items()}, **how)
            elif estimator not in self._fits:
                data = {name: value if name in over else value[0] for name, value in data.items()}
                self._fits[estimator] = model.fit_many(data, over, mask=self.mask, **how)
        return self._fits[estimator]

    def random(self, member: int, use: int) -> np.random.Generator:
        return random_numbers(self.question.seed, self.first + member, use)

    def row(self, method: str) -> Row | None:
        """None if the method cannot test this term."""
        question = self.question
        if method in ("wald", "r", "rstar", "restricted", "bartlett", "bootstrap"):
            return likelihood_row(self.fit(), self.parameter, method, question)
        if method == "near_optimal":
            applies = self.X.shape[-1] == 1 and question.alternative == "two-sided"
            return likelihood_row(self.fit(), self.parameter, method, question) if applies else None
        if method in ("mean", "median"):
            return likelihood_row(self.fit(method), self.parameter, "r", question)
        if method == "reml":
            return likelihood_row(self.fit("mean"), self.parameter, "wald", question)
        if method in ("hk", "hk_truncated"):
            return self._hartung_knapp(truncated=method != "hk")
        if method in RESAMPLING:
            rows = [self._resampled(method, k) for k in range(len(self.y))]
            if len(rows) == 1 or None in rows:
                return None if None in rows else rows[0]
            fields: Any = {
                n: np.array([getattr(row, n) for row in rows]) for n in (*NUMBERS, "status")
            }
            return Row(**fields)
        tau2 = classical.moment_estimate(self.data, method)
        fit = classical.weighted(self.data, tau2)
        error = np.sqrt(fit.covariance[:, self.term, self.term])
        return symmetric_row(fit.coefficients[:, self.term], error, tau2, question)

    def _hartung_knapp(self, truncated: bool) -> Row:
        estimate, error, factor, tau2 = classical.hartung_knapp(self.data, self.term)
        factor = np.maximum(factor, 1) if truncated else np.where(factor > 1e-10, factor, np.nan)
        row = symmetric_row(estimate, error * factor, tau2, self.question, self.data.df)
        note = (
            "The Hartung-Knapp standard error is below Wald's, because the studies agree more "
            "than chance would have it. Its truncated variant (hk_truncated) does not allow that."
        )
        return (
            dataclasses.replace(row, note=note)
            if len(factor) == 1 and factor[0] < 0.95 and tau2[0] == 0
            else row
        )

    def _resampled(self, method: str, member: int) -> Row | None:
        y, v, X = (array[member % len(array)] for array in (self.y, self.v, self.X))
        if self.mask is not None:
            y, v, X = (array[self.mask[member]] for array in (y, v, X))
        question, data = self.question, classical.Data.of(y[None], v[None], X[None])
        centre, error, factor, tau2 = (x[0] for x in classical.hartung_knapp(data, self.term))
        rng, alpha = self.random(member, 0), 1 - question.level
        if method == "double_resampling":
            errors = resampling.double_resampling(data, self.term, question.replicates, rng)
            return _normal_mixture(centre, errors, tau2, question)
        if not resampling.can_rearrange(X, self.term):
            return None
        scheme = (
            resampling.permutation if method == "permutation" else resampling.residual_resampling
        )
        test = scheme(data, X, self.term, question.replicates, rng)
        test = test._replace(statistics=functools.lru_cache(1)(test.statistics))
        statistics, ends, note = test.statistics(question.null), [np.nan, np.nan], ""
        if question.intervals:
            steps = np.array([-1, 1]) * error * max(factor, 1)
            ends = [test.end(centre, step, alpha, question.alternative) for step in steps]
        least = (
            1 + (X.shape[1] == 1 and test.exact and question.alternative == "two-sided")
        ) / len(statistics)
        if least > alpha:
            note = (
                f"With {len(statistics):,} rearrangements a permutation p-value cannot be below "
                f"{least:.3g}, so {percent(alpha)} is out of reach and its interval has no ends."
            )
        status = (np.isinf(ends).all() and not note) * int(Status.UNBOUNDED)
        pvalue = test.pvalue(question.null, question.alternative)
        t = statistics[0] if factor > 1e-10 else np.nan
        return Row.of(
            centre,
            np.nan,
            tau2,
            t,
            pvalue,
            *one_sided(ends[0], ends[1], question),
            status,
            note=note,
        )


def _normal_mixture(centre: float, errors: np.ndarray, tau2: float, question: Question) -> Row:
    from scipy.special import ndtr, ndtri

    below = lambda x: ndtr(np.reshape(x, (-1, 1)) / errors).mean(axis=1)
    gap = centre - question.null
    pvalue = combine_tails(below(gap), below(-gap), question.alternative)[0]
    bracket = np.sort(-ndtri(question.tail) * np.array([[errors.min(), errors.max()]]))
    excess = lambda x, _: question.tail - below(-x)
    reach = find_roots(excess, bracket, excess(bracket, None)[None], 1e-12, 1e-12)[0]
    ends = one_sided(centre - reach, centre + reach, question)
    return Row.of(centre, np.sqrt(np.mean(errors**2)), tau2, np.nan, pvalue, *ends, 0)
