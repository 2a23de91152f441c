"""The Bartlett factor at the estimate, with its Monte Carlo error."""

from typing import Any

import numpy as np

from hola._errors import HolaError
from hola._inference.estimate import Estimate
from hola._inference.problem import ROUND
from hola._inference.records import shared_or
from hola._kernels import bartlett
from hola._random import Purpose, streams
from hola._status import Status, has
from hola._types import Array

_REPEATS = 10  # independent values in a round, where K is simulated


def bartlett_factor(
    estimate: Estimate, normals: Array, function: Any = None
) -> tuple[Array, Array]:
    """1 + (ε_full − ε_nuisance) / d, for interests with the gradients `normals` (count × d × p).

    NaN where there is none: the estimate failed or is infinite, or the factor is not positive.
    """
    problem, (count, tested, size) = estimate.problem, normals.shape
    if size > bartlett.MAX_PARAMETERS:
        raise HolaError(
            f"Bartlett's correction takes at most {bartlett.MAX_PARAMETERS} parameters, as its "
            f'cost grows with their cube; this model has {size}. Use method="rstar".'
        )
    factor, error = np.full((2, count), np.nan)
    members = estimate.usable()
    members = members[~has(estimate.optimum.status[members], Status.INFINITE_ESTIMATE)]
    members = members[~estimate.degenerate[members]]
    if not members.size:
        return factor, error
    repeats = (
        _REPEATS * int(estimate.rounds.max()) if problem.simulated and not problem.draws else 1
    )
    repeats = max(repeats, _REPEATS) if problem.simulated else 1
    each, index = np.repeat(members, repeats), np.tile(np.arange(repeats), len(members))
    shift = (
        problem.take(each)
        .run(
            bartlett.lawley,
            estimate.optimum.theta[each],
            np.repeat(
                _directions(estimate.optimum.information[members], normals[members]), repeats, 0
            ),
            (np.arange(size) < size - tested)[None],
            streams(problem.seed, Purpose.EXPECTATION, shared_or(problem.replicate, each), index),
            draws=(problem.draws or ROUND) * problem.simulated,
            function=function,
        )
        .reshape(-1, repeats)
        / tested
    )
    factor[members] = 1 + shift.mean(axis=1)
    error[members] = shift.std(axis=1) / np.sqrt(max(repeats - 1, 1))
    return np.where(factor > 0, factor, np.nan), error


def _directions(information: Array, normals: Array) -> Array:
    """Rows that span the parameters, those that leave the interest unchanged first."""
    curvature = np.abs(np.diagonal(information, axis1=1, axis2=2))
    scale = np.where(curvature > 0, curvature, 1.0)[:, None] ** -0.5
    return np.linalg.svd(np.nan_to_num(normals * scale))[2][:, ::-1] * scale
