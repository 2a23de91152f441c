"""Intervals and tests for linear functions of a regression's coefficients.

Each function is made the first coefficient of a model whose X is changed to suit. That model has
the fit's own kernels, so nothing is compiled, and r* is the same on either scale.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from hola._api.answers import Interval
from hola._api.band import BY_POINT, Band
from hola._api.fit import Fit
from hola._base.errors import HolaError
from hola._base.status import Status, warn_if_unsound
from hola._base.types import Array, Arrays, How
from hola._core.matrices import quadratic
from hola._core.moments import keeps_scores
from hola._core.problem import Restated
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.posing import redrawn
from hola._regression.families import Kind
from hola._regression.frame import Frame
from hola._regression.links import LINKS

_HELD = 2**22  # entries of the changed matrices at once


class Fitted(NamedTuple):
    fit: Fit
    frame: Frame
    kind: Kind
    link: str
    response: str  # the formula's left side

    def method(self, asked: How) -> How:
        """With an infinite estimate there is no adjustment."""
        infinite = self.fit.estimator == "ml" and self.fit.status & Status.INFINITE_ESTIMATE
        return "r" if asked is None and infinite else asked


class Linear:
    """The rows of a matrix with all the design's columns, times the coefficients."""

    def __init__(self, fitted: Fitted, L: Array, method: How) -> None:
        self._fit, self._method = fitted.fit, fitted.method(method)
        if self._fit._estimate.solver.own:
            raise HolaError(
                "With an estimator of your own, ask fit.confint for a function instead."
            )
        self.L, self.estimable = fitted.frame.designs["mean"].fitted_part(np.asarray(L))
        self._zero = ~self.L.any(axis=1)  # as at the origin of a model with no intercept
        self._asked = self.estimable & ~self._zero
        warn_if_unsound("The estimate", ~self.estimable * int(Status.NOT_ESTIMABLE))
        step = max(_HELD // self._fit._estimate.problem.data["X"].size, 1)
        rows = self.L[self._asked] if self._asked.any() else np.ones_like(self.L[:1])
        self._blocks = np.split(rows, range(step, len(rows), step))
        self._first = _as_first_coefficients(self._fit, self._blocks[0])

    def _each(self, ask: Callable[[Fit], object], names: Sequence[str]) -> tuple[object, Arrays]:
        """One answer, and all their fields of these names with an entry for each row."""
        later = (_as_first_coefficients(self._fit, block) for block in self._blocks[1:])
        answers, fields = [ask(fits) for fits in itertools.chain([self._first], later)], {}
        for name in names:
            found = np.concatenate([getattr(answer, name) for answer in answers])
            blank = int(Status.NOT_ESTIMABLE) if name.endswith("status") else np.nan
            fields[name] = np.full((len(self.L), *found.shape[1:]), blank)
            fields[name][self._asked] = found[: self._asked.sum()]
            fields[name][self._zero & self.estimable] = np.nan if name == "gaps" else 0
        return answers[0], fields

    def band(self, level: float) -> Band:
        first, fields = self._each(
            lambda fits: fits.confint("beta[0]", level, self._method), BY_POINT
        )
        return Band.like(cast(Interval, first), fields)

    def tests(self) -> Arrays:
        """Of 0: the statistic, the p-value and the status."""
        if np.any(self._zero & self.estimable):
            raise HolaError("That value does not depend on any coefficient, so it has no test.")
        ask = lambda fits: fits.test("beta[0]", 0.0, self._method)
        return self._each(ask, ("statistic", "pvalue", "status"))[1]

    @property
    def covariance(self) -> Array:
        """Of the coefficients."""
        size = self.L.shape[1]
        return self._fit._estimate.covariance[0, :size, :size]

    @property
    def se(self) -> Array:
        return np.where(self.estimable, np.sqrt(quadratic(self.covariance, self.L)), np.nan)


@np.errstate(divide="ignore")
def _as_first_coefficients(fit: Fit, L: Array) -> Fit:
    """With M each row of `L` above all but one of the unit vectors, X β = X M⁻¹ (M β)."""
    estimate, size = fit._estimate, L.shape[1]
    X, theta = estimate.problem.data["X"], np.where(np.isinf(fit._theta), np.nan, fit._theta)
    replaced = np.abs(L / np.linalg.norm(X[0], axis=0)).argmax(axis=1)
    M = np.array(
        [[row, *np.delete(np.eye(size), k, 0)] for row, k in zip(L, replaced, strict=True)]
    )
    start = np.c_[M @ theta[0, :size], theta[:, size:].repeat(len(L), axis=0)]
    basis = np.tile(np.eye(theta.shape[1]), (len(L), 1, 1))
    basis[:, :size, :size] = np.linalg.inv(M)
    problem = redrawn(
        estimate.problem, {"X": X @ basis[:, :size, :size]}, np.zeros(len(L), np.int64)
    )
    if keeps_scores(estimate.problem):
        errors = np.abs(estimate.optimum.information.diagonal(0, 1, 2)) ** -0.5
        restated = Restated(estimate.problem, estimate.optimum.theta, errors, basis)
        problem = dataclasses.replace(problem, restated=restated)
    found = estimate_with_enough_draws(dataclasses.replace(problem, start=start), fit.estimator)
    return Fit(found, False, tuple(problem.layout.names))


def shifted(band: Band, offset: Array) -> Band:
    ends = {name: getattr(band, name) + offset for name in ("estimate", "lower", "upper")}
    return Band.like(band, ends | {"gaps": band.gaps + offset[:, None, None]})


def through(link: str, band: Band, name: str) -> Band:
    """A band for the linear predictor, on the scale of the mean."""
    lower, upper = band.lower, band.upper
    if link == "inverse":  # past a predictor of 0 the mean has no upper limit
        lower, upper = (
            np.where(x * band.estimate < 0, 0 * band.estimate, x) for x in (lower, upper)
        )
    elif link == "sqrt":
        lower = np.maximum(lower, 0)
    within = Band.like(band, {"lower": lower, "upper": upper})
    return within.through(LINKS[link].inverse, name, falls=link == "inverse")


@np.errstate(all="ignore")
def by_delta(function: Callable[[Array], Array], at: Array, se: Array) -> Array:
    """The standard error of a function of the estimates."""
    return np.abs(function(at + 1e-5 * se) - function(at - 1e-5 * se)) / 2e-5
