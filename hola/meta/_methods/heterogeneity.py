"""How much the studies differ: Q, I², intervals for τ², and the bootstrap score test."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from hola import Status
from hola._base.display import Shown, Summary, number, percent, probability
from hola.meta._methods import classical
from hola.meta._methods.catalogue import Batch
from hola.meta._methods.resampling import score_test

_SCORE_REPLICATES = 9999
_SCORE_STUDIES = 2000
_NAMES = {
    "q_profile": "Paule-Mandel, Q profile",
    "ml": "ML, profile",
    "mean": "Mean-penalised (REML)",
    "median": "Median-penalised",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Heterogeneity(Shown):
    """With covariates, what they leave unexplained.

    Attributes:
        I2: 100 (Q − df) / Q, in percent.
        tau2_intervals: by method, the estimate of τ², the ends of its interval and a status.
        score_pvalue: one-sided. `score_pvalue_squared` is metaLik's two-sided test. Both are NaN
            beyond 2,000 studies.
    """

    Q: float
    df: int
    pvalue: float
    I2: float
    level: float
    tau2_intervals: Mapping[str, tuple[float, float, float, Status]]
    score: float
    score_pvalue: float
    score_pvalue_squared: float

    def to_dict(self) -> dict[str, Any]:
        intervals = {
            name: {"estimate": estimate, "lower": lower, "upper": upper, "status": str(status)}
            for name, (estimate, lower, upper, status) in self.tau2_intervals.items()
        }
        return {**vars(self), "tau2_intervals": intervals}

    def _table(self) -> Summary:
        title = (
            f"Heterogeneity: Q = {number(self.Q)} on {self.df} df, "
            f"p = {probability(self.pvalue)}; I2 = {self.I2:.1f}%"
        ).replace("= <", "< ")
        if self.score == self.score:
            title += (
                f"\nBootstrap score test of tau2 = 0: p = {probability(self.score_pvalue)} "
                f"one-sided, {probability(self.score_pvalue_squared)} squared"
            )
        rows = [
            [_NAMES[name] + ("" if status.sound else f" ({status})"), *map(number, numbers)]
            for name, (*numbers, status) in self.tau2_intervals.items()
        ]
        return Summary.of(
            title, [f"{percent(self.level)} intervals", "tau2", "lower", "upper"], rows
        )


def cochran(data: classical.Data) -> dict[str, Any]:
    from scipy.special import chdtrc

    q = classical.weighted(data).q
    return {
        "Q": q,
        "df": data.df,
        "pvalue": chdtrc(data.df, q),
        "I2": 100 * (1 - data.df / np.maximum(q, data.df)),
    }


def heterogeneity(batch: Batch, estimators: list[str]) -> Heterogeneity:
    from scipy.special import chdtri

    data, level = batch.data, batch.question.level
    targets = data.df, *(chdtri(data.df, (1 + side * level) / 2) for side in (-1, 1))
    intervals: dict[str, Any] = {
        "q_profile": (*(classical.tau2_where_q_is(data, q)[0] for q in targets), Status.OK)
    }
    for estimator in estimators:
        ends = batch.fit(estimator).confint("tau2", level, "r")
        intervals[estimator] = ends.estimate, ends.lower, ends.upper, ends.status
    score = (np.nan,) * 3
    if data.y.size <= _SCORE_STUDIES:
        score = score_test(data, _SCORE_REPLICATES, batch.random(0, 1))
    q, df, pvalue, share = (value.item() for value in cochran(data).values())
    return Heterogeneity(q, df, pvalue, share, level, intervals, *score)
