"""Intervals and tests for linear functions of a regression's coefficients.

Each function is made the first coefficient of a model whose X is changed to suit. That model has
the fit's own kernels, so nothing is compiled, and r* is the same on either scale.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from hola._api.answers import Test
from hola._api.band import Band
from hola._api.fit import Fit
from hola._base.errors import HolaError
from hola._base.types import Array, How
from hola._core.matrices import quadratic
from hola._core.moments import keeps_scores
from hola._core.problem import Restated
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.posing import redrawn
from hola._regression.families import Kind
from hola._regression.frame import Frame
from hola._regression.links import LINKS

_HELD = 2**22  # entries of the changed matrices at once
_BY_POINT = "estimate", "lower", "upper", "lower_status", "upper_status", "mc_error", "gaps"


class Fitted(NamedTuple):
    fit: Fit
    frame: Frame
    kind: Kind
    link: str


class Linear(NamedTuple):
    """On the scale of the linear predictor."""

    band: Band
    se: Array
    tests: list[Test]  # of 0, a block of functions in each


def linear_functions(fit: Fit, L: Array, level: float, method: How, test: bool) -> Linear:
    """For each row of `L`, times the coefficients."""
    if fit._estimate.solver.own:
        raise HolaError("With an estimator of your own, ask fit.confint for a function instead.")
    known = np.count_nonzero(L, axis=1) == 0  # as at the origin of a model with no intercept
    if test and known.any():
        raise HolaError("That value does not depend on any coefficient, so it has no test.")
    size, step = L.shape[1], max(_HELD // fit._estimate.problem.data["X"].size, 1)
    intervals, tests = [], []
    for block in np.split(L + known[:, None], range(step, len(L), step)):
        fits = _as_first_coefficients(fit, block)
        intervals.append(fits.confint("beta[0]", level, method))
        tests += [fits.test("beta[0]", 0.0, method)] if test else []
    joined = {name: np.concatenate([getattr(x, name) for x in intervals]) for name in _BY_POINT}
    for name, values in joined.items():
        values[known] = np.nan if name == "gaps" else 0
    se = np.sqrt(quadratic(fit._estimate.covariance[:, :size, :size], L))
    return Linear(Band.like(intervals[0], joined), se, tests)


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


def through(link: str, band: Band, offset: Array | float = 0.0) -> Band:
    """A band for the linear predictor less `offset`, on the scale of the mean."""
    inverse, shift = LINKS[link].inverse, np.reshape(offset, (-1, 1, 1))
    centre, lower, upper = (x + offset for x in (band.estimate, band.lower, band.upper))
    statuses, gaps = (band.lower_status, band.upper_status), band.gaps + shift
    with np.errstate(all="ignore"):
        if link == "inverse":  # it falls, and past a predictor of 0 the mean has no upper limit
            lower, upper = (np.where(x * centre < 0, 0 * centre, x) for x in (upper, lower))
            statuses, gaps = statuses[::-1], gaps[..., ::-1, ::-1]
        elif link == "sqrt":
            lower = np.maximum(lower, 0)
        found = [np.asarray(inverse(x)) for x in (centre, lower, upper, gaps)]
    names = "estimate", "lower", "upper", "gaps", "lower_status", "upper_status"
    return Band.like(band, dict(zip(names, [*found, *statuses], strict=True)))
