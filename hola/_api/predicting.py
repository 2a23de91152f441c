"""What `Fit.predict` gives: means, chances of categories, or intervals for new observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from hola._api.answers import Interval
from hola._api.asking import Asking
from hola._api.band import Band
from hola._base.errors import HolaError, check_choice, check_count, check_level
from hola._base.status import UNSOUND, Status, flag, has, warn_if_unsound
from hola._base.types import Array, Arrays, How
from hola._declaration.data import Data
from hola._declaration.specification import Specification
from hola._inference import new_observation
from hola._inference.given_effects import (
    GIVEN_THE_EFFECTS,
    Plausible,
    check_has_effects,
    given_the_effects,
    plausible,
)
from hola._inference.prediction import AT_ZERO, Feature, average, chances, new_data
from hola._inference.questions import choose_method

KINDS = "mean", "observation", "probabilities"
ONE_OBSERVATION = (
    "Each interval is for one new observation, and allows for the error of the estimates."
)
_BY_SIMULATION = "Its ends are found by simulation, and another seed moves them a little."
_NEW_GROUP = "It is from a new group, and the estimate is the mean at latent effects of zero."


class Request(NamedTuple):
    level: float
    method: How
    kind: str
    effects: bool
    replicates: int | None

    def check(self, fit: Asking) -> None:
        check_level(self.level)
        check_choice("kind of prediction", self.kind, KINDS)
        if self.replicates is not None:
            check_count("replicates", self.replicates, 20, 10**6)
        if self.effects:
            check_has_effects(fit._estimate)
        if self.effects and self.kind == "observation":
            raise HolaError(
                "A new observation's interval is for a new group, so it takes no effects."
            )
        if self.effects or self.kind == "observation":
            if not fit._single:
                raise HolaError("That prediction is for one data set: use fit[k].predict(...).")
            if self.method is not None:
                raise HolaError(
                    "That prediction has an interval of its own, so it takes no method."
                )


def predicted(fit: Asking, new: Data, asked: Request) -> Band:
    asked.check(fit)
    if asked.kind == "observation":
        return observations(fit, new, asked)
    if asked.kind == "probabilities":
        return feature_band(fit, new, asked, _logits).through(_logistic, "chance")
    return feature_band(fit, new, asked, average)


def feature_band(fit: Asking, new: Data, asked: Request, feature: Feature) -> Band:
    estimate = fit._estimate
    rows = new_data(estimate, new, fit.labels, feature)
    if asked.effects:
        points = plausible(estimate, asked.level)
        return given(fit, points, *given_the_effects(estimate, points, rows, feature), asked.level)
    how = choose_method(estimate, asked.method, "expected", labels=fit.labels)
    found: Interval = fit._interval(rows.feature, asked.level, how, "two-sided")
    return Band.of(found).noting(AT_ZERO * bool(estimate.problem.likelihood.effects))


def given(fit: Asking, points: Plausible, values: Array, variances: Array, level: float) -> Band:
    """The band given the effects, from the predictions and their variances at the `points`."""
    ends = points.ends(values, variances)
    status = fit._estimate.optimum.status + np.zeros(ends.shape, int)
    found = _band(fit, "mean", "r", level, values[0], ends, status, 0 * values[0])
    return found.noting(GIVEN_THE_EFFECTS)


def observations(fit: Asking, new: Data, asked: Request, centre: Feature = average) -> Band:
    estimate = fit._estimate
    rows = new_data(estimate, new, fit.labels, new_observation.spread)
    ends, error, status = new_observation.calibrated(estimate, rows, asked.level, asked.replicates)
    mean = new_data(estimate, new, fit.labels, centre).feature
    means = mean.one_each(np.arange(mean.length)).at(estimate.problem, estimate.optimum.theta)[0]
    found = _band(fit, "new observation", "calibrated", asked.level, means, ends, status, error)
    return found.noting(
        ONE_OBSERVATION, _BY_SIMULATION, _NEW_GROUP * bool(estimate.problem.likelihood.effects)
    )


def _band(
    fit: Asking,
    interest: str,
    method: str,
    level: float,
    values: Array,
    ends: Array,
    status: Array,
    error: Array,
) -> Band:
    status = fit._with_laplace_flag(status)
    status = status | flag(np.isnan(ends) & ~has(status, UNSOUND), Status.NOT_CONVERGED)
    warn_if_unsound("The prediction", status[:, 0] | status[:, 1])
    return Band(
        interest=interest,
        estimate=values,
        level=level,
        method=method,
        estimator=str(fit._estimate.solver.estimator),
        lower=ends[:, 0],
        upper=ends[:, 1],
        lower_status=status[:, 0],
        upper_status=status[:, 1],
        mc_error=error,
        methods=np.full(len(values), method, object),
        gaps=np.zeros((len(values), 0, 2)),
    )


def _logits(model: Specification, p: Arrays, data: Arrays) -> Array:
    found = chances(model, p, data)
    return jnp.log(found) - jnp.log1p(-found)


_logistic: Callable[[Array], Array] = lambda logit: np.exp(-np.logaddexp(0, -logit))
