"""Every method's answer for a grouped model."""

import dataclasses
import functools
import threading
from typing import NamedTuple

import numpy as np

from hola import Fit, Status
from hola._base.display import number
from hola.meta._grouped.cr2 import cr2
from hola.meta._grouped.setup import Component, Setup
from hola.meta._methods.answers import Methods, Question, Row, chosen, likelihood_row, symmetric_row

METHODS = {
    "reml": "REML",
    "reml_t": "REML, t",
    "cr2": "Cluster-robust CR2",
    "wald": "ML, Wald",
    "r": "Likelihood ratio r",
    "rstar": "Skovgaard's r*",
    "restricted": "Restricted r*",
    "bartlett": "Bartlett",
    "mean": "Mean-penalised ratio",
    "bootstrap": "Parametric bootstrap",
}
_ON_REML = ("reml", "reml_t", "cr2", "mean")
_SLOW = ("bartlett", "mean", "bootstrap")


class Variance(NamedTuple):
    """A variance or a correlation, by ML and by REML, with a profile likelihood interval.

    The interval is REML's where the model has that. A number that does not apply is NaN.
    """

    ml: float
    reml: float
    lower: float
    upper: float
    status: Status


def chosen_methods(setup: Setup, methods: Methods) -> list[str]:
    known = [key for key in METHODS if setup.df or key not in (*_ON_REML, "bartlett")]
    known = [key for key in known if setup.cluster or key != "cr2"]
    # With one term it equals r*. With two it differs little, and simulating it takes long.
    left_out = _SLOW if len(setup.terms) > (1 if setup.df else 2) else (*_SLOW, "restricted")
    return chosen(methods, known, [key for key in known if key not in left_out])


class Fitter:
    def __init__(self, setup: Setup, question: Question) -> None:
        self.setup, self.question = setup, question
        self._fits: dict[str, Fit] = {}
        self._locks = {"ml": threading.Lock(), "mean": threading.Lock()}
        self.row = functools.cache(self._row)

    def fit(self, estimator: str = "ml") -> Fit:
        setup = self.setup
        labels = {"beta": setup.terms} if setup.model.ranges.by_path["beta"].shape != () else None
        with self._locks[estimator]:
            if estimator not in self._fits:
                self._fits[estimator] = setup.model.fit(
                    setup.folded or setup.data, estimator, self.question.seed, labels=labels
                )
        return self._fits[estimator]

    def _row(self, method: str, term: int) -> Row:
        """A normal model's standard errors are from expected information, as metafor's are."""
        setup, question = self.setup, self.question
        fit = self.fit("mean" if method in _ON_REML else "ml")
        beta, tau2 = np.ravel(fit.params["beta"])[term, None], self._heterogeneity(fit)
        errors = fit.vcov("expected" if setup.df else None).diagonal() ** 0.5
        se, df, note = np.where(np.isinf(beta), np.nan, errors[term]), None, ""
        if method in ("r", "rstar", "restricted", *_SLOW):
            name = f"beta[{term}]" if np.ndim(fit.params["beta"]) else "beta"
            found = likelihood_row(fit, name, method.replace("mean", "r"), question, tau2=tau2)
            return dataclasses.replace(found.member(0), se=float(se[0]))
        if method == "cr2" and setup.cluster:
            estimates = fit.params
            clusters = [setup.cluster(estimates, k) for k in range(setup.groups)]
            beta, se, df = (x[None] for x in cr2(clusters, term))
            note = f"CR2 has {number(df[0], 3)} degrees of freedom"
            note += ": below 4 it is not to be relied on." if df[0] < 4 else "."
        elif method == "reml_t" and setup.df:
            df = np.array([setup.df(term)], float)
            note = f"REML's t test has {df[0]:.0f} degrees of freedom."
        found = symmetric_row(beta, se, tau2, question, df).member(0)
        unexplained = np.isnan(found.pvalue) and np.isfinite(found.estimate)
        status = int(fit.status) | (Status.SINGULAR_INFORMATION * unexplained)
        return dataclasses.replace(found, status=Status(int(status)), note=note)

    def _heterogeneity(self, fit: Fit) -> float:
        """One number, where the model has one."""
        p = fit.params
        if "between" in p:
            return float(p["between"] + p["within"])
        return float(np.ravel(p["tau2"])[0]) if "tau2" in p and np.size(p["tau2"]) == 1 else np.nan

    def variance(self, component: Component) -> Variance:
        fits = [self.fit(), *([self.fit("mean")] if self.setup.df else [])]
        with np.errstate(all="ignore"):
            ml, reml, *_ = (
                *(float(np.clip(component.value(f.params), *component.limits)) for f in fits),
                np.nan,
            )
        if np.isnan(reml if self.setup.df else ml):  # a correlation beside a variance of 0
            return Variance(ml, reml, *component.limits, Status.BOUNDARY)
        ends = fits[-1].confint(component.name or component.value, self.question.level, "r")
        lower, upper = np.clip(tuple(ends), *component.limits).tolist()
        return Variance(ml, reml, lower, upper, Status(int(ends.status)))
