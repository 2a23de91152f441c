"""The tables of a fit."""

from typing import TYPE_CHECKING

import numpy as np

from hola._results.display import Summary, number, percent, probability, status_note
from hola._results.inference import method_name

if TYPE_CHECKING:
    from hola._results.fit import Fit

_TITLES = {"ml": "Maximum likelihood", "mean": "Mean bias-reduced", "median": "Median bias-reduced"}
_MANY = 30  # parameters, above which a summary uses Wald's quick intervals


def _title(fit: "Fit") -> str:
    return f"{_TITLES[fit.estimator]} fit, log-likelihood {number(fit.loglik, 6)}"


def estimates_table(fit: "Fit") -> Summary:
    if fit._single:
        columns = zip(fit.labels, fit._theta[0], fit._errors[0], strict=True)
        rows = [[label, number(value), number(error)] for label, value, error in columns]
        return Summary.of(_title(fit), ["", "estimate", "se"], rows, [status_note(fit.status)])
    usable = fit._theta[fit._estimate.usable()]
    quantiles = np.full((3, len(fit.labels)), np.nan)
    if len(usable):
        quantiles = np.quantile(usable, [0.05, 0.5, 0.95], axis=0, method="nearest")
    rows = [[label, *map(number, row)] for label, row in zip(fit.labels, quantiles.T, strict=True)]
    title = f"{_TITLES[fit.estimator]} fits of {len(fit._theta):,} data sets: quantiles of the estimates"
    return Summary.of(title, ["", "5%", "50%", "95%"], rows, [status_note(fit.status)])


def summary_table(fit: "Fit", method: str | None, level: float) -> Summary:
    problem = fit._estimate.problem
    if method is None and problem.layout.size > _MANY:
        method = "wald"
    elif method is None and not problem.likelihood.can_simulate:
        method = "r"
    rows, status, noise = [], fit.status, 0.0
    for k, label in enumerate(fit.labels):
        name = problem.layout.names[k]
        ends = fit.confint(name, level, method)
        row = [label, *map(number, (ends.estimate, fit._errors[0, k], *ends)), "", ""]
        status, noise = status | ends.status, max(noise, ends.mc_error)
        if problem.layout.lower[k] < 0 < problem.layout.upper[k]:
            test = fit.test(name, 0.0, method)
            row[-2:] = number(test.statistic), probability(test.pvalue)
            status |= test.status
        rows.append(row)
    header = ["", "estimate", "se", "lower", "upper", "statistic", "p-value"]
    how = f"{percent(level)} intervals and two-sided tests of 0 by {method_name(ends.method, fit.estimator)}."
    simulated = (
        f"Monte Carlo error of the statistic: about {number(noise, 1)}." if noise > 1e-9 else ""
    )
    return Summary.of(_title(fit), header, rows, [how, simulated, status_note(status)])
