"""The maximum past the interest's own bound (Fraser, Reid and Wong, 2004).

On its bound the score of the interest is not zero, and r* has no basis. But a bound such as
μ ≥ 0 in Poisson(6.7 + μ) is often the user's, and the likelihood goes on smoothly past it. r* from
the maximum out there is as accurate as anywhere.
"""

import copy

import numpy as np

from hola._base.special import magnitude
from hola._base.status import Status, flag
from hola._base.types import Arrays, Batch, Vector
from hola._core.batch import choose, only
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.problem import Problem
from hola._declaration.likelihood import Likelihood
from hola._search.newton import Optimum, climb, derivatives, no_optimum

_ROUNDING = 1e-12  # the share of the interest's variance that free coordinates may still have
_PATIENCE = 50  # evaluations; needing more means that the likelihood has no maximum there


def continued(estimate: Estimate, interest: Interest) -> tuple[Estimate, Batch | None]:
    """The estimate past the bound, and its gain: 0 off the bound, and NaN with no such maximum."""
    problem, hat, xp = estimate.problem, estimate.optimum, estimate.problem.xp
    bounded = problem.layout.closed | problem.layout.in_region
    if not np.any(bounded if interest.index is None else bounded[interest.index]):
        return estimate, None
    normal = interest.at(problem, hat.theta)[1]
    curvature = magnitude(hat.information.diagonal(0, 1, 2))
    shares = normal**2 / xp.where(curvature > 0, curvature, 1.0)
    moving = shares > _ROUNDING * shares.sum(axis=1, keepdims=True)
    pinned = moving.any(axis=1) & (hat.on_bound | ~moving).all(axis=1)
    if not problem.traced and not pinned.any():
        return estimate, None

    def search(problem: Problem, theta: Batch, held: Batch) -> Optimum:
        return problem.search(_without_bounds, theta, held)

    held, in_region = hat.on_bound & ~moving, (problem.layout.in_region & hat.on_bound).any(axis=1)
    found = only(pinned & ~in_region, search, hat, problem, hat.theta, held)
    inside = (found.theta >= problem.layout.lower) & (found.theta <= problem.layout.upper)
    regular = pinned & (found.status == 0) & (inside | moving).all(axis=1)
    regular &= ~in_region
    found = found._replace(on_bound=held, status=flag(held.any(axis=1), Status.BOUNDARY))
    found = estimate.solver.differentiable(found, np.zeros((1, held.shape[1]), bool), found.theta)
    moved = estimate.changed(optimum=choose(regular, found, hat))
    return moved, xp.where(regular, found.value - hat.value, xp.where(pinned, np.nan, 0.0))


def _without_bounds(
    data: Arrays, theta: Vector, held: Vector, *, likelihood: Likelihood
) -> Optimum:
    layout = copy.copy(likelihood.layout)
    layout.lower, layout.upper = (np.full(layout.size, end) for end in (-np.inf, np.inf))
    layout.bounded = np.zeros(layout.size, bool)
    objective = derivatives(lambda x: likelihood.loglik(x, data))
    return climb(objective, layout, held, theta, no_optimum(theta), _PATIENCE)
