"""The score test: the profile's slope at θ̃ times √(ĩ^ψψ); for several coordinates, Uᵀ ĩ⁻¹ U.

For a mean or median fit without a penalty it is the adjusted score's, [ĩ⁻¹(U + A)]_ψ / √(ĩ^ψψ).
"""

import numpy as np

from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Batch
from hola._core.batch import namespace
from hola._core.constrain import constrain, hold
from hola._core.estimate import Estimate
from hola._core.matrices import invert, quadratic
from hola._core.moments import expected_information
from hola._expectation.jackknife import jackknife_error
from hola._statistics.evaluation import Evaluation, Method, Statistic, evaluation


def _inverse_information(estimate: Estimate, theta: Batch) -> Batch:
    """Members × (the estimate, then any jackknife replicates) × p × p."""
    xp = estimate.problem.xp
    theta = xp.where(xp.isfinite(theta), theta, estimate.optimum.theta)
    return invert(expected_information(estimate.problem, theta, estimate.rounds))


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    estimate, xp = statistic.estimate, statistic.estimate.problem.xp
    tilde, normal, slope, reached = constrain(estimate, statistic.interest, values)
    if estimate.solver.maximises:
        variance = quadratic(_inverse_information(estimate, tilde.theta), normal[:, None])
        z = slope[:, None] * xp.sqrt(variance)
    else:  # the score of a parameter that is held on its bound is no evidence
        inverse, score = (
            invert(tilde.information),
            tilde.gradient * (~tilde.on_bound | (normal != 0)),
        )
        z = (normal[:, None] @ inverse @ score[..., None])[:, 0]
        z = z / xp.sqrt(quadratic(inverse, normal))[:, None]
    found = _explained(estimate.optimum.status | tilde.status, z, FAILED)
    return found._replace(mc_error=jackknife_error(z), reached=reached)


def _jointly(values: Batch, estimate: Estimate, indices: list[int], _: Method) -> Evaluation:
    tilde = hold(estimate, indices, values)
    score = tilde.gradient * np.isin(np.arange(tilde.theta.shape[1]), indices)
    w = quadratic(_inverse_information(estimate, tilde.theta), score[:, None])
    found = _explained(estimate.optimum.status | tilde.status, w, FAILED | Status.INFINITE_ESTIMATE)
    return found._replace(mc_error=jackknife_error(w**0.5))


def _explained(status: Batch, stack: Batch, known_causes: int) -> Evaluation:
    xp = namespace(stack)
    statistic = xp.where(has(status, FAILED), np.nan, stack[:, 0])
    unexplained = xp.isnan(statistic) & ~has(status, known_causes)
    return evaluation(status | flag(unexplained, Status.SINGULAR_INFORMATION), statistic=statistic)


SCORE = Method("score", _evaluate, _jointly)
