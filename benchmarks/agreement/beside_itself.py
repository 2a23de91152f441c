"""Where hola differs from itself, after a change that must not matter."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import hola
from benchmarks.agreement.case import Case
from hola import Array
from hola._tables.reader import Source

SAME = 1e-5  # of a log-likelihood or a p-value: ten times what a search's tolerance leaves
_ERRORS = 4  # Monte Carlo ones, since the rows' order decides which random numbers each gets
_POSITIVE = "gamma", "lognormal", "weibull"
# In a p-value. The restricted likelihood's penalty is fitted along a covariance matrix's entries,
# which the origin of a random slope's covariate mixes.
_WITH_A_SLOPE = 0.005
_SCREENED = "normal", "poisson", "negative_binomial", "gamma"


def _in_polars(rows: pd.DataFrame) -> pl.DataFrame:
    factors = rows.select_dtypes("category")
    types = {name: pl.Enum(list(factors[name].cat.categories)) for name in factors}
    return pl.from_pandas(rows).cast(types)  # type: ignore[arg-type]


CONTAINERS = {
    "Arrow": pa.Table.from_pandas,
    "Polars": _in_polars,
    "a dict": lambda rows: {name: rows[name] for name in rows},
}


def changed(case: Case, rows: pd.DataFrame, rng: np.random.Generator) -> tuple[Source, float, str]:
    """The data, the factor on their response, and the changes in words."""
    rows, factor = rows.sample(frac=1, random_state=rng, ignore_index=True), 1.0
    said = ["the order", container := str(rng.choice(list(CONTAINERS)))]
    bare = re.split(r"[\s*+/:]+", case.fixed)
    additive = not re.search(r"[*/:^]|0 \+|- 1", case.fixed) and "||" not in case.random
    for name in rows[case.used].select_dtypes("number"):
        if bare.count(name) == case.fixed.count(name):  # it is in no function
            rows[name] = (rows[name] + additive * 10 * rows[name].std()) * 10 ** rng.uniform(-4, 4)
            said.append(f"the unit{' and origin' * additive} of {name}")
    if "ar1" in case.random:
        rows["visit"] = 730_000 + 91 * rows["visit"]
        said.append("the unit of time")
    through_zero = re.search(r"0 \+|- 1", case.fixed)  # so a log link cannot take up a factor
    if case.family in ("normal", "t") or case.family in _POSITIVE and not through_zero:
        rows[case.response] = rows[case.response] * (factor := 10 ** rng.uniform(-3, 3))
        said.append("the unit of the response")
    return CONTAINERS[container](rows), factor, ", ".join(said)


def _apart(first: hola.Test, pvalue: Array | float, error: Array) -> float:
    """By how much more than chance allows. NaN agrees only with NaN."""
    gap = abs(np.nan_to_num(first.pvalue, nan=9) - np.nan_to_num(pvalue, nan=9))
    return float(gap - _ERRORS * np.nan_to_num(np.hypot(first.mc_error, error)))


def own_faults(
    fit: hola.Regression, case: Case, rows: pd.DataFrame, rng: np.random.Generator
) -> list[str]:
    """The default test is that of the last coefficient, which no such change makes another."""
    data, factor, said = changed(case, rows, rng)
    again, last = case.fitted(data), fit.labels[len(fit.params["beta"]) - 1]
    loglik = again.loglik + len(rows) * np.log(factor)
    gaps = {f"the log-likelihood, after {said},": float(abs(loglik - fit.loglik))}
    if not (case.random and case.family != "normal" or fit.aliased):  # whose draws are costly
        test, other = fit.test(last), again.test(last)
        allowed = _WITH_A_SLOPE * any(name.startswith("cov(") for name in fit.params)
        gap = _apart(test, other.pvalue, other.mc_error) - allowed
        gaps[f"the default test, after {said},"] = gap
        if case.family in _SCREENED and not (case.weights or case.random):
            gaps["the screen"] = _apart(test, _screened(case, rows, last, rng), test.mc_error)
    return [f"{name} by {gap:.2g}" for name, gap in gaps.items() if not gap < SAME]


def _screened(case: Case, rows: pd.DataFrame, term: str, rng: np.random.Generator) -> float:
    """The response's p-value, from among two shuffled copies of it."""
    y, samples = rows[case.response].to_numpy(), rows.drop(columns=case.response)
    responses = np.column_stack([rng.permutation(y), y, rng.permutation(y)])
    options = {"term": term, "link": case.link, "sizes": None, "intervals": False}
    found = hola.screen(f"~ {case.fixed}", samples, responses, case.family, **options)  # type: ignore[arg-type]
    return float(found.pvalue[1])
