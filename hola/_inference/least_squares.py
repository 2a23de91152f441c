"""What a normal linear model's fit needs to become that of least squares."""

import numpy as np

from hola._base.types import Batch
from hola._core.estimate import Estimate
from hola._core.matrices import solve
from hola._declaration.tracing import MASK, WEIGHTS
from hola._inference.posing import observations


def residual_df(estimate: Estimate) -> Batch:
    return observations(estimate.problem) - (estimate.parameters - 1)


def unbiased(estimate: Estimate) -> Batch:
    """The factor that turns the fit's variance, and its covariance, into those of least squares."""
    if estimate.solver.estimator != "ml":
        return np.ones(estimate.count)
    df = residual_df(estimate)
    return observations(estimate.problem) / np.where(df > 0, df, np.nan)


@np.errstate(all="ignore")
def covariance_root(estimate: Estimate) -> Batch:
    """T, where T Tᵀ is the coefficients' covariance by least squares.

    It comes from the QR decomposition of X. The information has lost twice as many digits.
    """
    data = estimate.problem.data
    weights = np.asarray(data.get(MASK, 1.0) * data.get(WEIGHTS, 1.0) * data.get("precision", 1.0))
    R = np.asarray(np.linalg.qr(data["X"] * np.sqrt(weights)[..., None], mode="r"))
    variance = estimate.optimum.theta[:, -1] * unbiased(estimate)
    variance = np.where(np.isnan(estimate.covariance[:, 0, 0]), np.nan, variance)
    inverse = solve(R, np.broadcast_to(np.eye(R.shape[-1]), R.shape))
    return inverse * np.sqrt(variance)[:, None, None]
