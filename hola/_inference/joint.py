"""Tests of several coordinates at once, on the χ² scale."""

import numpy as np

from hola._expectation import jackknife_error
from hola._inference import bootstrap
from hola._inference.bartlett import bartlett_factor
from hola._inference.constrain import hold
from hola._inference.estimate import Estimate
from hola._inference.ratio import deviance
from hola._inference.records import invert, put, quadratic
from hola._inference.rstar import as_maximum
from hola._inference.statistic import Evaluation, Method, adjusted, evaluation
from hola._kernels.joint import log_gamma
from hola._kernels.newton import Optimum
from hola._random import Purpose
from hola._status import FAILED, Status, flag, has
from hola._types import Array


def joint(estimate: Estimate, indices: list[int], values: Array, method: Method) -> Evaluation:
    """`values` has a row for each member. The field `r` holds W, and errors are of its root."""
    usable, blank = estimate.usable(), evaluation(estimate.optimum.status)
    if not usable.size:
        return blank
    return put(blank, usable, _joint(estimate.take(usable), indices, values[usable], method))


def _joint(estimate: Estimate, indices: list[int], values: Array, method: Method) -> Evaluation:
    optimum = estimate.optimum
    tested = np.isin(np.arange(optimum.theta.shape[1]), indices)[None]
    if method.name == "wald":
        precision = invert(estimate.covariance[:, indices][:, :, indices])
        w = quadratic(precision, optimum.theta[:, indices] - values)
        w[optimum.diverging[:, indices].any(axis=1)] = np.nan
        return _explained(optimum.status, w[:, None])
    tilde = hold(estimate, indices, values)
    if method.name == "score":
        theta = np.where(np.isfinite(tilde.theta), tilde.theta, optimum.theta)
        inverse = invert(estimate.expected_information(theta))
        w = quadratic(inverse, (tilde.gradient * tested)[:, None])
        return _explained(optimum.status | tilde.status, w)
    w, status, hat = deviance(estimate, tilde)
    plain = evaluation(status, statistic=w, r=w)
    if method.name == "bartlett":
        normals = np.tile(np.eye(tested.size)[indices], (len(w), 1, 1))
        factor, error = bartlett_factor(estimate, normals)
        return adjusted(plain, w / factor, np.sqrt(w / factor) * error / (2 * factor))
    if method.name == "rstar":
        root = _adjusted_root(estimate, hat, tilde, tested, w)
        root[has(status, Status.INFINITE_ESTIMATE)] = np.nan
        return adjusted(plain, root[:, 0] ** 2, jackknife_error(root))
    if method.name == "bootstrap":

        def replicated(refit: Estimate, members: Array) -> Array:
            return joint(refit, indices, values[members], method._replace(name="r")).statistic

        tails = bootstrap.tails(estimate, tilde.theta, w, replicated, method.replicates)
        return plain._replace(
            greater=tails.greater, failed=tails.failed, status=status | tails.status
        )
    return plain


def _explained(status: Array, w: Array) -> Evaluation:
    w[has(status, FAILED)] = np.nan
    unexplained = np.isnan(w[:, 0]) & ~has(status, FAILED | Status.INFINITE_ESTIMATE)
    status = status | flag(unexplained, Status.SINGULAR_INFORMATION)
    return evaluation(status, statistic=w[:, 0], mc_error=jackknife_error(np.sqrt(w)))


def _adjusted_root(
    estimate: Estimate, hat: Optimum, tilde: Optimum, tested: Array, w: Array
) -> Array:
    """√w* = √w − log γ / √w. On a bound log γ does not vanish with w, so it is faded out there."""
    problem, normal = estimate.problem, tested.astype(float)
    maxima = as_maximum(hat, normal), as_maximum(tilde, normal)
    arguments = tilde.gradient, w, problem.stream(Purpose.EXPECTATION), estimate.rounds
    logs = problem.run(log_gamma, *maxima, *arguments, draws=problem.block)
    fade = np.where(maxima[0].irregular | maxima[1].irregular, np.minimum(w, 1), 1)[:, None]
    root = np.sqrt(w)[:, None]
    return np.where(root < 1e-3, root, np.maximum(root - fade * logs / np.maximum(root, 1e-3), 0))
