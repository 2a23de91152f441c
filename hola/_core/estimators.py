"""The estimators that a user can ask for."""

from hola._base.errors import HolaError, check_choice
from hola._base.types import Estimator
from hola._declaration.likelihood import Likelihood
from hola._expectation.own import Own, OwnEstimator, name_of

ESTIMATORS = ("ml", "mean", "median", "reml")


def named(
    estimator: Estimator, likelihood: Likelihood, labels: tuple[str, ...], units: int | None = None
) -> str:
    """An estimator's name. That of a user's own carries the function too."""
    if not callable(estimator):
        check_choice("estimator", estimator, ESTIMATORS)
        return estimator
    name = OwnEstimator(name_of(estimator, ESTIMATORS))
    name.own = Own.of(estimator, likelihood, labels, units)
    if name.own.shape not in ((), (likelihood.layout.size,)):
        raise HolaError(
            "The estimator's function must return one number, as a penalty, or an adjustment to "
            f"the score of shape ({likelihood.layout.size},); not the shape {name.own.shape}."
        )
    return name
