"""r*, made smooth through the estimate, where its adjustment is 0/0."""

import numpy as np

from hola._inference.constrain import step_size
from hola._inference.estimate import Estimate
from hola._inference.interest import Interest
from hola._inference.ratio import Ratio, ratio
from hola._inference.records import take
from hola._kernels.newton import Optimum
from hola._kernels.rstar import Adjustment, Maximum, adjust
from hola._random import Purpose
from hola._status import Status, has
from hola._types import Array

# Half the width of the interpolated gap, in standard errors. Simulation needs a wider one.
_GAP, _SIMULATED_GAP = 0.02, 0.15
_IRREGULAR = Status.BOUNDARY | Status.SINGULAR_INFORMATION


def as_maximum(optimum: Optimum, normal: Array) -> Maximum:
    irregular = has(optimum.status, _IRREGULAR)
    return Maximum(optimum.theta, optimum.information, normal, optimum.on_bound, irregular)


def _direct(estimate: Estimate, at: Ratio, boundary: str) -> Adjustment:
    problem = estimate.problem
    return problem.run(
        adjust,
        as_maximum(at.hat, at.normal),
        as_maximum(at.tilde.optimum, at.tilde.normal),
        at.r,
        np.array([boundary == "observed"]),
        problem.stream(Purpose.EXPECTATION),
        estimate.rounds,
        draws=problem.block,
    )


def adjustment(estimate: Estimate, interest: Interest, at: Ratio, boundary: str) -> Adjustment:
    found = _direct(estimate, at, boundary)
    gap = _SIMULATED_GAP if estimate.problem.simulated else _GAP
    near = np.flatnonzero(np.abs(at.r) < 5 * gap)
    if near.size:  # with the interest itself on its bound, r* is continuous as it stands
        near = near[np.any((at.normal[near] != 0) & ~at.hat.on_bound[near], axis=1)]
    if not near.size:
        return found
    half = gap * step_size(estimate.take(near), interest)
    offset = (at.tilde.reached[near] - at.centre[near]) / half
    near, half, offset = (x[np.abs(offset) < 1] for x in (near, half, offset))
    if not near.size:
        return found
    nodes = at.centre[near] + np.array([[-1], [1]]) * half
    inside = (nodes > interest.range.lower) & (nodes < interest.range.upper)
    nodes = np.where(inside, nodes, np.where(inside[::-1], nodes[::-1], at.centre[near]))
    twice = estimate.take(np.tile(near, 2))
    ends = _direct(twice, ratio(twice, interest, nodes.ravel()), boundary)
    left, right = (take(ends, part) for part in np.arange(2 * near.size).reshape(2, -1))
    for field in ("shift", "mc_error"):
        a, b = getattr(left, field), getattr(right, field)
        a, b = np.where(np.isnan(a), b, a), np.where(np.isnan(b), a, b)
        getattr(found, field)[near] = a + (b - a) * (offset + 1) / 2
    return found
