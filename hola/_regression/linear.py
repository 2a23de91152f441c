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
from hola._core.problem import Restated
from hola._core.sampling import keeps_scores
from hola._declaration.reml import REML
from hola._inference import flat
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.least_squares import covariance_root, residual_df
from hola._inference.posing import redrawn
from hola._regression.exact import NormalLinear
from hola._regression.families import Kind
from hola._regression.frame import ENTRIES, Frame
from hola._regression.links import LINKS

_HELD = 2**22  # entries of the changed matrices at once
_HUGE = 1e6  # times the largest variance


class Fitted(NamedTuple):
    fit: Fit
    frame: Frame
    kind: Kind
    link: str
    response: str  # the formula's left side

    @property
    def covariance(self) -> Array:
        """Of θ. Along a direction in which the data say nothing it is huge, but finite."""
        estimate = self.fit._estimate
        found = flat.covariance(estimate)[0]
        if directions := flat.flat_directions(estimate):
            along = directions.directions[0]
            found = found + _HUGE * found.diagonal().max() * along.T @ along
        return found

    def is_exact(self, method: How) -> bool:
        """Whether that method is the exact test of a normal linear model."""
        linear = isinstance(self.fit._estimate.problem.model, NormalLinear)
        return linear and method in (None, "exact") and self.fit.estimator in ("ml", REML)

    def parameter(self, part: str) -> slice:
        """The places in θ of one formula's coefficients."""
        name = {"mean": "beta", "zero": "zero"}.get(part, f"log_{self.kind.spread}")
        return self.fit._estimate.problem.layout.slices.get(name, slice(0, 0))


class Linear:
    """The rows of a matrix with all the design's columns, times the coefficients."""

    def __init__(self, fitted: Fitted, L: Array, method: How) -> None:
        self._fitted, self._fit, self._method = fitted, fitted.fit, method
        if self._fit._estimate.solver.own:
            raise HolaError(
                "With an estimator of your own, ask fit.confint for a function instead."
            )
        self.L, self.estimable = fitted.frame.designs["mean"].fitted_part(np.asarray(L))
        self.estimable &= ~self._are_indeterminate()
        self._zero = ~self.L.any(axis=1)  # as at the origin of a model with no intercept
        self._asked = self.estimable & ~self._zero
        warn_if_unsound("The estimate", ~self.estimable * int(Status.NOT_ESTIMABLE))
        step = max(_HELD // self._fit._estimate.problem.data["X"].size, 1)
        rows = self.L[self._asked] if self._asked.any() else np.ones_like(self.L[:1])
        self._blocks = np.split(rows, range(step, len(rows), step))
        self._first = _as_first_coefficients(fitted, self._blocks[0])

    def _are_indeterminate(self) -> Array:
        """As the ratio of two means is, when both are 0. Its estimate is finite by chance."""
        estimate, found = self._fit._estimate, np.zeros(len(self.L), bool)
        if not estimate.optimum.diverging[0, : self.L.shape[1]].any():
            return found
        usual = np.sum((self.L @ np.linalg.pinv(estimate.problem.data["X"][0])) ** 2, axis=1)
        if (vague := self.se**2 > _HUGE * usual).any():
            fits = _as_first_coefficients(self._fitted, self.L[vague])
            found[vague] = np.isfinite(fits._theta[:, 0])
        return found

    def _each(self, ask: Callable[[Fit], object], names: Sequence[str]) -> tuple[object, Arrays]:
        """One answer, and all their fields of these names with an entry for each row."""
        later = (_as_first_coefficients(self._fitted, block) for block in self._blocks[1:])
        answers, fields = [ask(fits) for fits in itertools.chain([self._first], later)], {}
        for name in names:
            found = np.concatenate([getattr(answer, name) for answer in answers])
            blank = int(Status.NOT_ESTIMABLE) if name.endswith("status") else np.nan
            blank = found[0] if name == "methods" else blank
            fields[name] = np.full((len(self.L), *found.shape[1:]), blank, found.dtype)
            fields[name][self._asked] = found[: self._asked.sum()]
            fields[name][self._zero & self.estimable] = blank if name in ("gaps", "methods") else 0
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

    def with_covariance(self) -> tuple[Array, Array]:
        """`L` and the coefficients' covariance, for orthogonal columns, which lose no digits."""
        fitted, size = self._fitted, self.L.shape[1]
        if self._fit._estimate.optimum.diverging.any():
            return self.L, fitted.covariance[:size, :size]
        R = np.linalg.qr(self._fit._estimate.problem.data["X"][0]).R
        fitted = fitted._replace(fit=restated(fitted, "mean", R[None]))
        return np.linalg.solve(R.T, self.L.T).T, fitted.covariance[:size, :size]

    @property
    def df(self) -> float:
        """Of the residuals, if the tests are exact. Otherwise their scale is the normal."""
        exact = self._fitted.is_exact(self._method)
        return float(residual_df(self._fit._estimate)[0]) if exact else np.inf

    @property
    def se(self) -> Array:
        estimate, size = self._fit._estimate, self.L.shape[1]
        if self._fitted.is_exact(self._method):
            errors = np.linalg.norm(self.L @ covariance_root(estimate)[0], axis=1)
            return np.where(self.estimable, errors, np.nan)
        variances = quadratic(flat.covariance(estimate)[0, :size, :size], self.L)
        if directions := flat.flat_directions(estimate):
            normals = np.pad(self.L, [(0, 0), (0, estimate.parameters - size)])[:, None]
            variances = np.where(directions.identifies(normals), variances, np.inf)
        return np.where(self.estimable, np.sqrt(variances), np.nan)


def _as_first_coefficients(fitted: Fitted, L: Array) -> Fit:
    """Each row of `L` goes above all but one of the unit vectors."""
    X, unit = fitted.fit._estimate.problem.data["X"][0], np.eye(L.shape[1])
    replaced = np.abs(L / np.linalg.norm(X, axis=0)).argmax(axis=1)
    pairs = zip(L, replaced, strict=True)
    return restated(fitted, "mean", np.array([[row, *np.delete(unit, k, 0)] for row, k in pairs]))


@np.errstate(divide="ignore")
def restated(fitted: Fitted, part: str, M: Array) -> Fit:
    """The fit with each of the matrices `M` times one formula's coefficients in their place.

    It is the same model, since X β = X M⁻¹ (M β).
    """
    fit, own, entry = fitted.fit, fitted.parameter(part), ENTRIES[part]
    estimate, inverse = fit._estimate, np.linalg.inv(M)
    start = np.where(np.isinf(fit._theta), np.nan, fit._theta).repeat(len(M), axis=0)
    start[:, own] = M @ start[0, own]
    basis = np.tile(np.eye(estimate.parameters), (len(M), 1, 1))
    basis[:, own, own] = inverse
    changed = {entry: estimate.problem.data[entry] @ inverse}
    problem = redrawn(estimate.problem, changed, np.zeros(len(M), np.int64))
    if keeps_scores(estimate.problem):
        errors = np.abs(estimate.optimum.information.diagonal(0, 1, 2)) ** -0.5
        original = Restated(estimate.problem, estimate.optimum.theta, errors, basis)
        problem = dataclasses.replace(problem, restated=original)
    found = estimate_with_enough_draws(dataclasses.replace(problem, start=start), fit.estimator)
    return Fit(found, False, tuple(problem.layout.names))


def containing(large: Fitted, small: Fitted) -> Fit:
    """The larger fit, with the smaller's columns as its first ones if it spans them."""
    ours, theirs = (x.frame.designs["mean"] for x in (large, small))
    if set(theirs.labels) <= set(ours.labels) or len(theirs.labels) >= len(ours.labels):
        return large.fit
    within = np.linalg.lstsq(ours.X, theirs.X)[0]
    if not np.allclose(ours.X @ within, theirs.X, 0, 1e-9 * np.abs(theirs.X).max(axis=0)):
        return large.fit
    rest = np.linalg.qr(within, "complete")[0][:, within.shape[1] :]
    labels = [*theirs.labels, *(f"departure {k + 1}" for k in range(rest.shape[1]))]
    found = restated(large, "mean", np.linalg.inv(np.c_[within, rest])[None])
    return Fit(found._estimate, True, (*labels, *large.fit.labels[len(labels) :]))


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
