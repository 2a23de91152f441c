"""What a normal linear model's fit needs to become that of least squares."""

import numpy as np

from hola._base.types import Batch
from hola._core.estimate import Estimate
from hola._inference.posing import observations


def residual_df(estimate: Estimate) -> Batch:
    return observations(estimate.problem) - (estimate.parameters - 1)


def unbiased(estimate: Estimate) -> Batch:
    """The factor that turns the fit's variance, and its covariance, into those of least squares."""
    if estimate.solver.estimator != "ml":
        return np.ones(estimate.count)
    df = residual_df(estimate)
    return observations(estimate.problem) / np.where(df > 0, df, np.nan)
