"""Predictions given the fitted effects, and their intervals.

With few groups the variances are so rough that an interval at their estimates is far too short.
So a value is accepted if it is near enough to the prediction at any plausible θ: its squared
distance in standard errors, and the deviance of that θ, must together stay under the cut.
"""

from typing import NamedTuple

import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.status import FAILED, has
from hola._base.types import Array, Arrays, Batch, Vector
from hola._core.batch import concatenate, take
from hola._core.constrain import constrain, step_size
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.matrices import invert, quadratic, without
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._inference.default import by_maximum_likelihood
from hola._inference.dispersions import dispersions
from hola._inference.posing import observations
from hola._inference.prediction import Feature, NewData
from hola._latent.marginal import Given
from hola._search.newton import Optimum

GIVEN_THE_EFFECTS = (
    "These are given the fitted effects. Their intervals allow for the uncertainty of the effects, "
    "of the coefficients and of the variances."
)
_STEPS = np.array([-1.0, -0.5, 0.25, 0.5, 1.0, 2.0, 4.0])  # standard errors, along a profile
_BLOCK = 64  # new rows for which the mode is found once


def check_has_effects(estimate: Estimate) -> None:
    if not estimate.problem.likelihood.effects:
        raise HolaError("effects=True is for a model with random terms or latent effects.")


class Plausible(NamedTuple):
    """Values of θ for one data set: its estimate, and then points of the dispersions' profiles."""

    theta: Batch
    covariance: Batch  # of what is still estimated there
    room: Batch  # the squared standard errors that its deviance leaves of the cut

    def ends(self, values: Batch, variances: Batch) -> Array:
        """From the prediction and its variance at each of them."""
        reach = np.sqrt(variances * self.room[:, None])
        return np.column_stack([np.fmin.reduce(values - reach), np.fmax.reduce(values + reach)])


@np.errstate(all="ignore")
def plausible(estimate: Estimate, level: float) -> Plausible:
    from scipy.special import stdtrit

    ml = estimate if estimate.solver.estimator == "ml" else by_maximum_likelihood(estimate)
    marked, hat = dispersions(ml), estimate.optimum
    fits = concatenate([ml.optimum, *(_along(ml, k) for k in np.flatnonzero(marked).tolist())])
    apart = marked | fits.on_bound | (fits.diverging != 0)
    information = without(apart, fits.information)
    # As in REML, it allows for the coefficients.
    deviance = np.linalg.slogdet(without(marked | apart[0], fits.information))[1] - 2 * fits.value
    deviance = np.where(has(fits.status, FAILED), np.inf, deviance)
    residual_df = max(observations(estimate.problem)[0] - np.count_nonzero(~marked), 1)
    cut = stdtrit(residual_df, (1 + level) / 2) ** 2
    room = cut - deviance + np.fmin.reduce(deviance)
    others = Plausible(fits.theta, invert(information) * ~apart[:, None] * ~apart[..., None], room)
    free = ~hat.on_bound[:, None] & ~hat.on_bound[..., None]
    first = Plausible(hat.theta, estimate.covariance * free, np.array([cut]))
    return concatenate([first, take(others, np.flatnonzero(room > 0))])


def _along(estimate: Estimate, k: int) -> Optimum:
    """The fits with that coordinate held. An open bound is approached only halfway."""
    limits, centre = estimate.problem.layout.ranges[k], estimate.optimum.theta[0, k]
    interest, ends = Interest("", limits, k), np.array([limits.lower, limits.upper])
    values = centre + _STEPS * step_size(estimate, interest)
    values = np.unique(values.clip(*(ends if limits.closed else (centre + ends) / 2)))
    return constrain(estimate.take(np.zeros(len(values), int)), interest, values).optimum


def given_the_effects(
    estimate: Estimate, points: Plausible, new: NewData, feature: Feature
) -> tuple[Batch, Batch]:
    """At each point, the feature of each new value and its variance (Kass and Steffey, 1989).

    That is the variance given the data with θ known, and the part that comes from θ's own error.
    """
    problem, effects = estimate.problem, estimate.problem.likelihood.effects

    def flat(p: Arrays, data: Arrays, *values: Array) -> Array:
        named = {effect.name: x for effect, x in zip(effects, values, strict=True)}
        return feature(problem.model, {**p, **named}, data).ravel()

    function = new.traced(flat, _BLOCK, *(np.zeros(effect.shape) for effect in effects))
    blocks, count = new.in_blocks(_BLOCK), new.feature.length

    def at(theta: Vector, covariance: Array) -> tuple[Array, Array]:
        found = problem.run(_given, theta[None], blocks, effort=Effort.SOME, function=function)
        values, slopes, variances = (x.reshape(-1, *x.shape[2:])[:count] for x in found)
        return values, variances + quadratic(covariance[None], slopes)

    values, variances = np.stack([*map(at, points.theta, points.covariance)], axis=1)
    return values, variances


def _given(
    data: Arrays, theta: Vector, rows: Arrays, *, likelihood: Likelihood, function: Traced[Array]
) -> Given:
    at = lambda theta, u: function(
        {**data, **rows}, theta, *(u[x.name] for x in likelihood.effects)
    )
    return likelihood.marginal.with_its_error(at, theta, data)
