"""Fraser and Reid's (1995) tangent exponential model, as one more K.

A pivot z(θ, y) has a distribution free of θ. Holding it fixed, the data move with the parameters
along V = −(∂z/∂y)⁻¹ ∂z/∂θ, taken at θ̂. Then K(a, b) = l(b; y + V (a − θ̂)). Its ∂a∂b K(θ̂, θ̂) is
not symmetric and is no expected information, so this K serves r* alone.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.effort import Effort
from hola._base.linalg import invert_small, product
from hola._base.types import Array, Arrays, Batch, Vector
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.moments import Covariances, Points
from hola._core.problem import Problem
from hola._declaration.likelihood import Likelihood
from hola._expectation.covariances import cross

Result = TypeVar("Result")

_DENSE = 2000  # observations, up to which one's pivot may depend on others, as in a time series
_ROUNDING = 1e-8


def directions(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> Array:
    """V, of y's shape × p. NaN where ∂z/∂y is singular."""
    y, size = data["y"], len(theta)
    pivot = lambda theta, y: likelihood.pivot(theta, {**data, "y": y})
    push = -jax.jacfwd(pivot)(theta, y)
    along = lambda move: jax.jvp(lambda y: pivot(theta, y), (y,), (move,))[1]

    # Usually each row's pivot reads that row alone, and ∂z/∂y is block diagonal.
    rows, width = (len(y), y[0].size) if y.ndim else (1, 1)
    one_column = lambda e: along(jnp.broadcast_to(e, (rows, width)).reshape(y.shape))
    blocks = jax.vmap(lambda e: one_column(e).reshape(rows, width), out_axes=2)(np.eye(width))
    found = product(invert_small(blocks)[0], push.reshape(rows, width, size)).reshape(push.shape)
    if likelihood.pivot_by_rows:
        return found

    def dense() -> Array:
        if y.size > _DENSE:
            return found * np.nan
        matrix = jax.vmap(lambda e: along(e.reshape(y.shape)).ravel())(jnp.eye(y.size)).T
        return jnp.linalg.solve(matrix, push.reshape(-1, size)).reshape(push.shape)

    back = jax.vmap(along, -1, -1)(found)
    right = jnp.abs(back - push) <= _ROUNDING * jnp.abs(push).reshape(-1, size).max(axis=0)
    return lax.cond(right.all(), lambda: found, dense)


def prepare(estimate: Estimate, _: Interest) -> tuple[Batch]:
    return (estimate.problem.run(directions, estimate.optimum.theta, effort=Effort.SOME),)


def from_the_tangent(
    formula: Callable[..., Result], problem: Problem, at: Points, V: Batch, *arguments: object
) -> Result:
    """As `moments.from_covariances`."""
    return problem.run(_applied, at, V, arguments, formula=formula)


def _applied(
    data: Arrays,
    at: Points,
    V: Array,
    arguments: tuple[object, ...],
    *,
    likelihood: Likelihood,
    formula: Callable[..., Result],
) -> Result:
    def expected(a: Vector, b: Vector) -> Array:
        return likelihood.loglik(b, {**data, "y": data["y"] + jnp.sum(V * (a - at.hat), axis=-1)})

    S, q, at_hat = cross(expected, at.hat, at.tilde)
    found = formula(Covariances(S, q, at_hat, at_hat * np.nan), *arguments)
    return jax.tree.map(lambda x: x[None], found)
