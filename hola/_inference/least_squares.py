"""What a normal linear model's fit needs to become that of least squares."""

import numpy as np

from hola._base.types import Batch
from hola._core.estimate import Estimate
from hola._core.matrices import solve
from hola._declaration.tracing import MASK, WEIGHTS
from hola._inference.posing import observations


def residual_df(estimate: Estimate) -> Batch:
    return observations(estimate.problem) - np.count_nonzero(~_held(estimate), axis=1)


def _held(estimate: Estimate) -> Batch:
    """Marks the coefficients that take no part, as those of a level with no rows."""
    dropped = estimate.problem.dropped
    return np.zeros((1, estimate.parameters - 1), bool) if dropped is None else dropped[:, :-1]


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
    held = _held(estimate)[:, None]
    X = data["X"] * np.sqrt(weights)[..., None] * ~held
    apart = np.broadcast_to(held * np.eye(X.shape[2]), (len(X), X.shape[2], X.shape[2]))
    R = np.asarray(np.linalg.qr(np.concatenate([X, apart], axis=1), mode="r"))
    variance = estimate.optimum.theta[:, -1] * unbiased(estimate)
    variance = np.where(np.isnan(estimate.covariance[:, 0, 0]), np.nan, variance)
    inverse = solve(R, np.broadcast_to(np.eye(R.shape[-1]), R.shape))
    return inverse * ~held * np.sqrt(variance)[:, None, None]
