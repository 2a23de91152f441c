"""Predictions given the fitted effects, with a first-order variance (Kass and Steffey, 1989).

It is the variance given the data with θ known, and the part that comes from θ's own error.
"""

import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.types import Array, Arrays, Vector
from hola._core.estimate import Estimate
from hola._core.matrices import quadratic
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._inference.prediction import Feature, NewData
from hola._latent.marginal import Given

FIRST_ORDER = (
    "These are given the fitted effects. Their intervals allow for the uncertainty of the effects "
    "and of the parameters, and are of the first order."
)
_BLOCK = 64  # new rows for which the mode is found once


def check_has_effects(estimate: Estimate) -> None:
    if not estimate.problem.likelihood.effects:
        raise HolaError("effects=True is for a model with random terms or latent effects.")


def given_the_effects(estimate: Estimate, new: NewData, feature: Feature) -> tuple[Array, Array]:
    """The feature of each new value, and its variance. The estimate is of one data set."""
    problem, hat, effects = estimate.problem, estimate.optimum, estimate.problem.likelihood.effects

    def flat(p: Arrays, data: Arrays, *values: Array) -> Array:
        named = {effect.name: x for effect, x in zip(effects, values, strict=True)}
        return feature(problem.model, {**p, **named}, data).ravel()

    function = new.traced(flat, _BLOCK, *(np.zeros(effect.shape) for effect in effects))
    found = problem.run(
        _given, hat.theta, new.in_blocks(_BLOCK), effort=Effort.SOME, function=function
    )
    values, slopes, variances = (x.reshape(-1, *x.shape[2:])[: new.feature.length] for x in found)
    return values, variances + quadratic(estimate.covariance, slopes * ~hat.on_bound)


def _given(
    data: Arrays, theta: Vector, rows: Arrays, *, likelihood: Likelihood, function: Traced[Array]
) -> Given:
    at = lambda theta, u: function(
        {**data, **rows}, theta, *(u[x.name] for x in likelihood.effects)
    )
    return likelihood.marginal.with_its_error(at, theta, data)
