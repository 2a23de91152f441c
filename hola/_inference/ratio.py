"""The constrained fit, and the signed likelihood ratio r that every likelihood test builds on."""

from typing import NamedTuple

import numpy as np

from hola._inference.estimate import Estimate, fitted
from hola._inference.interest import Interest
from hola._inference.records import put, quadratic
from hola._kernels.maximise import Constrained
from hola._kernels.newton import Optimum
from hola._status import FAILED, Status, flag, has
from hola._types import Array


class Ratio(NamedTuple):
    r: Array
    status: Array
    hat: Optimum
    centre: Array  # the interest at hat
    normal: Array  # its gradient there
    tilde: Constrained


def standard_error(estimate: Estimate, normal: Array) -> Array:
    return np.sqrt(quadratic(estimate.covariance, normal))


def step_size(estimate: Estimate, interest: Interest) -> Array:
    """The interest's standard error, or a stand-in of its size where there is none."""
    optimum = estimate.optimum
    centre, normal = interest.at(estimate.problem, optimum.theta)
    error = standard_error(estimate, normal)
    running = np.any(optimum.diverging * normal != 0, axis=1)
    error = np.where(estimate.degenerate, 1e-3, error)  # it is 0, and the scan will widen this
    size = np.where(centre != 0, np.abs(centre) / 4, 1.0)
    return np.where((error > 0) & np.isfinite(error) & ~(running & (error > size)), error, size)


def constrain(estimate: Estimate, interest: Interest, values: Array) -> Constrained:
    guess, k = estimate.optimum.theta.copy(), interest.index
    if k is None:
        return _constrain_function(estimate, interest, values)
    guess[:, k] = values
    found = estimate.solver.solve(guess, (np.arange(guess.shape[1]) == k)[None])
    if interest.range.closed:
        found.on_bound[:, k] = (values == interest.range.lower) | (values == interest.range.upper)
        found.status[:] |= flag(found.on_bound[:, k], Status.BOUNDARY)
    return Constrained(found, interest.at(estimate.problem, guess)[1], found.gradient[:, k], values)


def _constrain_function(estimate: Estimate, interest: Interest, values: Array) -> Constrained:
    """From the estimate; and where that fails, from a point that already meets the constraint."""
    solve = lambda part, *start: part.solver.solve_subject_to(interest.function, *start)
    found = solve(estimate, estimate.optimum.theta, values, step_size(estimate, interest))
    stalled = np.flatnonzero(has(found.optimum.status, Status.NOT_CONVERGED))
    if not stalled.size:
        return found
    part, layout = estimate.take(stalled), estimate.problem.layout
    theta, variances = part.optimum.theta, np.diagonal(part.covariance, axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        for _ in range(40):  # Newton's method on the constraint alone
            level, normal = interest.at(part.problem, theta)
            variance = np.sum(variances * normal**2, axis=1)
            move = variances * normal * ((values[stalled] - level) / variance)[:, None]
            theta = np.clip(theta + move, (theta + layout.lower) / 2, (theta + layout.upper) / 2)
        met = np.flatnonzero(np.abs(values[stalled] - level) < 1e-3 * np.sqrt(variance))
    if not met.size:
        return found
    again = solve(part.take(met), theta[met], values[stalled[met]], np.sqrt(variance[met]) / 30)
    return put(found, stalled[met], again)


def deviance(estimate: Estimate, tilde: Optimum) -> tuple[Array, Array, Optimum]:
    """W, its status and the free maximum, which is refitted where the constrained one beats it."""
    hat, status = estimate.optimum, estimate.optimum.status | tilde.status
    margin = 1e-7 + 1e-13 * np.abs(hat.value)
    beaten = np.flatnonzero((tilde.value > hat.value + margin) & ~has(status, FAILED))
    if beaten.size:
        hat = put(hat, beaten, fitted(estimate.solver.take(beaten), tilde.theta[beaten]).optimum)
        status[beaten] = (hat.status | tilde.status)[beaten] | int(Status.LOCAL_MAXIMUM)
    w = np.maximum(2 * (hat.value - tilde.value), 0.0)
    return np.where(has(status, FAILED), np.nan, w), status, hat


def ratio(estimate: Estimate, interest: Interest, values: Array) -> Ratio:
    tilde = constrain(estimate, interest, values)
    w, status, hat = deviance(estimate, tilde.optimum)
    centre, normal = interest.at(estimate.problem, hat.theta)
    sign = np.sign(centre - values)
    if interest.index is not None and hat.diverging.any():
        sign = np.where(
            hat.diverging[:, interest.index] != 0, hat.diverging[:, interest.index], sign
        )
    return Ratio(sign * np.sqrt(w), status, hat, centre, normal, tilde)
