"""Where a fit differs from R's."""

import functools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

import hola
from benchmarks.agreement.case import Case

# Both sides iterate. R's lmer and glm.nb stop the soonest, at about 10⁻⁶ of an estimate.
CLOSE = 1e-4
EXACT, DUNNETT = 1e-6, 1e-3  # for a normal linear model. Dunnett's test is simulated on both sides
_ON_A_SCALE = "prediction", "observation", "means"
TINY = 1e-300  # a ratio may underflow on both sides


def design_fault(X: np.ndarray, case: Case) -> str:
    """The columns may come in another order. Where R's are redundant, they need only span R's."""
    expected = np.reshape(case.X, (len(case.X), -1))
    if X.shape != (len(expected), case.rank):
        return f"the design is {X.shape}, and R's is {expected.shape} of rank {case.rank}"
    sizes = np.abs(expected).max(axis=0) + 1e-300
    if case.rank < expected.shape[1]:
        unit = X / np.abs(X).max(axis=0)
        left = expected / sizes - unit @ np.linalg.lstsq(unit, expected / sizes)[0]
        return "the design's span" * bool(np.abs(left).max() > 1e-6)
    gaps = np.abs(expected[:, :, None] - X[:, None]).max(axis=0).min(axis=1)
    return "the design's columns" * bool(np.any(gaps > 1e-9 * sizes))


def fit_faults(fit: hola.Regression, case: Case, rows: pd.DataFrame) -> list[str]:
    gaps = (plain_gaps if case.predictor is None else likelihood_gaps)(fit, case, rows)
    worst = {name: np.abs(gap).max(initial=0) for name, gap in gaps.items()}
    return [f"{name} by {gap:.2g}" for name, gap in worst.items() if not gap < CLOSE]


def likelihood_gaps(fit: hola.Regression, case: Case, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """For a case from further.R. R stops within 10⁻⁴ of a peak, or 0.01 standard errors."""
    X, size = np.asarray(fit.data["X"]), len(fit.params["beta"])
    errors = np.sqrt(np.einsum("ij,jk,ik->i", X, fit.vcov()[:size, :size], X))
    ours, theirs = X @ fit.params["beta"], np.array(case.predictor)
    turned = bool(case.successes) and np.allclose(fit.data["y"], 1 - np.array(case.successes))  # type: ignore[arg-type]
    gaps = {
        "the log-likelihood": fit.loglik - np.array(case.loglik),
        "the linear predictor": ((-ours if turned else ours) - theirs) / (100 * errors.max()),
    }
    if case.restricted is not None:
        restricted = hola.regress(case.formula, rows, estimator="reml").restricted_loglik
        gaps["the restricted likelihood"] = np.array(restricted) - case.restricted
    return gaps


def is_above_r(fit: hola.Regression, case: Case, rows: pd.DataFrame) -> bool:
    """With a random slope lmer may stop on a lower peak. SciPy's density then confirms hola's."""
    if not (slope := re.fullmatch(r"\+ \((\S+) \| cluster\)", case.random)) or slope[1] == "1":
        return False
    Z, cluster = np.c_[np.ones(len(rows)), rows[slope[1]]], rows["cluster"].to_numpy()
    between = (Z @ fit.params["cov(cluster)"] @ Z.T) * (cluster[:, None] == cluster)
    mean = np.asarray(fit.data["X"]) @ fit.params["beta"]
    law = stats.multivariate_normal(mean, between + fit.params["var"] * np.eye(len(rows)))
    height = law.logpdf(rows[case.response])
    return bool(abs(height - fit.loglik) < CLOSE and height > np.array(case.loglik) + CLOSE)


def plain_gaps(fit: hola.Regression, case: Case, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    ratios = fit.anova("r").to_frame().likelihood_ratio.fillna(0).to_numpy()
    misses = np.abs(np.subtract.outer(case.ratios, ratios)) / np.maximum(ratios, 1)
    # hola may count the other level as the success, and then says so in a note.
    turned = bool(case.successes) and np.allclose(fit.data["y"], 1 - np.array(case.successes))  # type: ignore[arg-type]
    as_hola = lambda means: 1 - np.array(means) if turned else np.array(means)
    predictions = as_hola(case.predictions)
    unit = max(np.abs(predictions).max(), np.std(np.asarray(fit.data["y"])))  # they may all be 0
    gaps = {
        "the log-likelihood": fit.loglik - np.array(case.loglik),
        "the tests of terms": misses.min(axis=1),
        "the predictions": (fit.predict(rows, method="wald").estimate - predictions) / unit,
    }
    if case.factor:
        means = fit.means(case.factor, method="wald")
        expected = as_hola([case.means[x] for x in means.labels])
        gaps["the means"] = (means.estimate - expected) / unit
    gaps |= further_gaps(fit, case, rows, unit, -1 if turned else 1)
    return gaps | exact_gaps(fit, case, rows, unit)


def further_gaps(
    fit: hola.Regression, case: Case, rows: pd.DataFrame, unit: float, sign: int
) -> dict[str, np.ndarray]:
    """Each is divided by what makes `CLOSE` its tolerance. The order of levels may differ."""
    gaps, apart = {}, lambda ours, theirs: np.sort(ours) - np.sort(theirs)
    if case.factor and case.tukey:  # both sides simulate, R to 0.001 and hola to 0.3%
        found = fit.contrasts(case.factor, method="wald", adjust="tukey")
        gaps["Tukey's test"] = apart(found.pvalue, case.tukey) / 100
    if case.factor and case.covariate and case.slopes:
        found = fit.slopes(case.covariate, method="wald", by=case.factor)
        gaps["the slopes"] = apart(sign * found.estimate, case.slopes) / (10 * found.se.max())
    if case.within and case.deviations:  # a variance's peak is flat, so lmer stops further off
        within, deviations = fit.predict(rows, effects=True), fit.variances(method="wald")
        gaps["the fit within groups"] = np.subtract(within.estimate, case.within) / unit
        gaps["the deviations"] = np.subtract(deviations.estimate, case.deviations) / unit
        restricted = hola.regress(case.formula, rows, estimator="reml").restricted_loglik
        gaps["the restricted likelihood"] = np.array(restricted) - case.restricted
    if case.exponentials and case.rank == np.shape(case.X)[-1]:
        found = fit.ratios(method="wald")
        ours, theirs = (
            np.log(np.array(x, float).clip(TINY, 1 / TINY))  # R's JSON has infinity as text
            for x in (found.estimate, case.exponentials)
        )
        gaps["the ratios"] = apart(sign * ours, theirs) / (
            10 * np.nanmax(found.se / found.estimate)
        )
    return gaps


def exact_gaps(
    fit: hola.Regression, case: Case, rows: pd.DataFrame, unit: float
) -> dict[str, np.ndarray]:
    """The default's p-values and intervals in a normal linear model, in any order."""
    table = functools.cache(lambda: fit.summary().to_frame()[:-1])
    factor = case.factor or ""
    ours: dict[str, Callable[[], object]] = {
        "coefficients": lambda: table().pvalue,
        "ends": lambda: table()[["lower", "upper"]],
        "prediction": lambda: [*fit.predict(rows[:1])],
        "observation": lambda: [*fit.predict(rows[:1], kind="observation")],
        "type_2": lambda: fit.anova().to_frame().pvalue,
        "type_3": lambda: fit.anova(type=3).to_frame().pvalue,
        "means": lambda: [*fit.means(factor)],
        "tukey": lambda: fit.contrasts(factor, adjust="tukey").pvalue,
        "dunnett": lambda: fit.contrasts(factor, adjust="dunnett").pvalue,
    }
    gaps = {}
    for name, theirs in case.exact.items():
        if name in ("coefficients", "ends") and case.rank < np.shape(case.X)[-1]:
            continue  # each side may drop other columns
        size = np.abs(theirs).max() if name == "ends" else unit if name in _ON_A_SCALE else 1.0
        gap = (np.sort(np.ravel(np.asarray(ours[name]()))) - np.sort(theirs)) / size
        gaps[f"the exact {name}"] = gap * CLOSE / (DUNNETT if name == "dunnett" else EXACT)
    return gaps
