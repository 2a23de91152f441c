"""Wald's test: (ψ̂ − ψ) / se, and for several coordinates (ψ̂ − ψ)ᵀ V⁻¹ (ψ̂ − ψ)."""

import numpy as np

from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Batch
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.matrices import invert, quadratic
from hola._statistics.evaluation import Evaluation, Method, Statistic, evaluation


def _prepare(estimate: Estimate, interest: Interest) -> tuple[Batch, Batch, Batch]:
    """The estimate, its standard error and their status."""
    optimum, xp = estimate.optimum, estimate.problem.xp
    centre, normal = interest.at(estimate.problem, optimum.theta)
    error = xp.sqrt(quadratic(estimate.covariance, normal))
    running = (optimum.diverging * normal != 0).any(axis=1)
    error = xp.where((error > 0) & ~running & ~estimate.degenerate, error, np.nan)
    unexplained = xp.isnan(error) & ~running & estimate.usable
    return centre, error, optimum.status | flag(unexplained, Status.SINGULAR_INFORMATION)


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    centre, error, status = statistic.prepared
    return evaluation(status, statistic=(centre - values) / error)


def _jointly(values: Batch, estimate: Estimate, indices: list[int], _: Method) -> Evaluation:
    optimum, xp = estimate.optimum, estimate.problem.xp
    precision = invert(estimate.covariance[:, indices][:, :, indices])
    w = quadratic(precision, optimum.theta[:, indices] - values)
    w = xp.where(optimum.diverging[:, indices].any(axis=1), np.nan, w)
    unexplained = xp.isnan(w) & ~has(optimum.status, FAILED | Status.INFINITE_ESTIMATE)
    return evaluation(optimum.status | flag(unexplained, Status.SINGULAR_INFORMATION), statistic=w)


WALD = Method("wald", _evaluate, _jointly, _prepare)
