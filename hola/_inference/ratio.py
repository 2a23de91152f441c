"""The signed likelihood ratio r that every likelihood test builds on."""

from typing import NamedTuple

import numpy as np

from hola._inference.constrain import constrain
from hola._inference.estimate import Estimate, fitted
from hola._inference.interest import Interest
from hola._inference.records import put
from hola._kernels.maximise import Constrained
from hola._kernels.newton import Optimum
from hola._status import FAILED, Status, has
from hola._types import Array


class Ratio(NamedTuple):
    r: Array
    status: Array
    hat: Optimum
    centre: Array  # the interest at hat
    normal: Array  # its gradient there
    tilde: Constrained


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
