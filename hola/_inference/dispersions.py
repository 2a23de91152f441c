"""Which parameters are dispersions: those that do not move the centre of the response."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.effort import Effort
from hola._base.types import Array, Arrays, Vector
from hola._core.estimate import Estimate
from hola._core.interest import FIRST
from hola._core.problem import Problem
from hola._core.sampling import draw_blocks
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation.jackknife import BINS

_ROUNDING = 1e-9  # of the centre's relative change
_ASIDE = 0.01  # from a start, where a coefficient of 0 could hide what another one does
_STEP = 2.0  # standard errors, by which a parameter is moved to see the draws follow
# The squared move of the draws' means, in their standard deviations, for a move of one standard
# error. It is 1 for a normal mean, 0.5 for the centre of t on 3 df, and 0.1 for a Weibull shape.
_OF_A_BOUNDED, _OF_A_REAL = 0.3, 0.03


def dispersions(estimate: Estimate) -> np.ndarray:
    """A mask of the coordinates. It belongs to the model, so one member settles it for all."""
    known = vars(estimate.problem.likelihood)
    if "dispersions" not in known and estimate.usable.any():
        known["dispersions"] = _found(estimate)
    return known.get("dispersions", np.zeros(estimate.parameters, bool))


def _found(estimate: Estimate) -> np.ndarray:
    first = estimate.take(np.array([np.argmin(estimate.optimum.status)]))
    if (centre := estimate.problem.likelihood.centre) is None:
        return _by_the_draws(first)
    arguments = first.optimum.theta, np.abs(first.optimum.information.diagonal(0, 1, 2)) ** -0.5
    return np.asarray(first.problem.run(_unmoved, *arguments, effort=Effort.LEAST, centre=centre))[
        0
    ]


def _unmoved(
    data: Arrays, hat: Vector, errors: Vector, *, likelihood: Likelihood, centre: Traced[Array]
) -> Array:
    """At a start as well as at the estimate, where a separated mean has stopped moving."""
    starts, layout = likelihood.starts(data), likelihood.layout
    points = jnp.stack([starts[jnp.isfinite(starts).all(axis=1).argmax()], hat])
    inwards = np.where(np.isfinite(layout.upper), -1, 1) * np.linspace(1, 2, layout.size)
    sizes = jnp.abs(points) + jnp.where(layout.locations | (points == 0), errors.clip(max=1), 0.0)

    def moves(theta: Vector, size: Vector) -> Array:
        slopes, values = jax.jacfwd(lambda x: (centre(data, x).ravel(),) * 2, has_aux=True)(theta)
        return jnp.any(jnp.abs(slopes) * size > _ROUNDING * jnp.abs(values)[:, None], axis=0)

    return ~jnp.any(jax.vmap(moves)(points + _ASIDE * inwards * sizes, sizes), axis=0)


def _by_the_draws(estimate: Estimate) -> np.ndarray:
    """For a model that does not say what its mean is. The draws share their random numbers."""
    layout, hat = estimate.problem.layout, estimate.optimum
    theta, errors = hat.theta[0], np.abs(hat.information[0].diagonal()) ** -0.5
    steps = np.fmin(_STEP * errors, (layout.upper - theta) / 2)
    moments = functools.partial(_moments, estimate.problem)
    mean, variance = moments(theta)

    def effect(k: int) -> float:
        moved, spread = moments(theta + steps[k] * (np.arange(layout.size) == k))
        squares = np.nan_to_num((moved - mean) ** 2 / np.maximum(spread, variance))
        return float(squares.sum() * (errors[k] / steps[k]) ** 2)

    effects = np.array([effect(k) for k in range(layout.size)])
    return effects < np.where(layout.locations, _OF_A_REAL, _OF_A_BOUNDED)


def _moments(problem: Problem, theta: Vector) -> tuple[Array, Array]:
    blocks = problem.take(FIRST.repeat(BINS))
    drawn = draw_blocks(blocks, theta[None], np.arange(BINS))
    rows = [drawn[name].reshape(BINS * problem.block, -1) for name in problem.likelihood.random]
    return np.hstack(rows).mean(axis=0), np.hstack(rows).var(axis=0)
