"""Bartlett's correction: W is divided by 1 + (ε_full − ε_nuisance) / d, for d tested parameters.

Lawley's (1956) ε is taken at the estimate. In coordinates where i is the identity, with κ the
derivatives of K in b, and bracketed indices for derivatives along a = b,

    ε = Σ (κ_rrtt/4 − κ_rrt^(t) + κ_rt^(rt))
      + Σ [κ_rtv (κ_rtv/6 − κ_rv^(t)) + κ_rt^(v) κ_rv^(t)] + Σ_r (Σ_t κ_rtt/2 − κ_rt^(t))².
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.errors import HolaError
from hola._base.special import magnitude
from hola._base.status import Status, has
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays, Batch, Matrix, Scalar, Stream, Vector
from hola._core.batch import each, namespace
from hola._core.estimate import Estimate
from hola._core.interest import FIRST, Interest
from hola._core.problem import ROUND, Problem
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import Traced
from hola._expectation.forms import expectation, expected_information
from hola._search.lagrangian import Goal
from hola._statistics.evaluation import Evaluation, Method, Statistic, adjusted
from hola._statistics.ratio import Ratio, joint_ratio, ratio

MAX_PARAMETERS = 50
_REPEATS = 10  # independent values in a round, where K is simulated


def lawley(
    data: Arrays,
    theta: Vector,
    directions: Matrix,
    nuisance: Vector,
    goal: Goal,
    stream: Stream,
    *,
    likelihood: Likelihood,
    draws: int,
    function: Traced[Array] | None = None,
) -> Array:
    """ε_full − ε_nuisance at `theta`.

    The rows of `directions` span the parameters; the first, marked by `nuisance`, keep the
    interest fixed. ε is the same in any coordinates, and in those where i is the identity only p²
    of the p⁴ fourth derivatives count.
    """
    size = len(theta)
    expected = expectation(likelihood, data, theta, stream, draws, moves=False)
    basis = _orthonormal(directions, expected_information(expected, theta))
    chart = _chart(theta, basis, None if function is None else lambda x: goal.of(function, data, x))

    def h(z: Array) -> Array:  # a derivative in z[0] is a total one, along a = b
        return expected(chart(z[0]), chart(z[0] + z[1]))

    def cumulants(pair: Array) -> tuple[Array, Array]:
        r, t = (jnp.asarray(np.arange(size) == k, float) for k in jnp.divmod(pair, size))
        total, partial = np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]])

        def kappa_rt(z: Array) -> Array:
            return jax.jvp(lambda z: jax.jvp(h, (z,), (partial * r,))[1], (z,), (partial * t,))[1]

        def curve(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(jax.grad(kappa_rt), (jnp.zeros((2, size)),), (direction * r,))

        third, (total_r, partial_r) = jax.vmap(curve, out_axes=(None, 0))(
            np.stack([total, partial])
        )
        return jnp.sum((partial_r[1] / 4 - partial_r[0] + total_r[0]) * t), third

    fourth, third = lax.map(cumulants, np.arange(size * size))
    fourth, third = fourth.reshape(size, size), third.reshape(size, size, 2, size)
    moved, plain = third[:, :, 0], third[:, :, 1]  # κ_rt^(v) and κ_rtv

    def epsilon(keep: Array) -> Array:
        pairs = keep[:, None] * keep
        swapped = jnp.swapaxes(moved, 1, 2)
        plain_trace, moved_trace = (
            jnp.sum(x * np.eye(size) * keep, (1, 2)) for x in (plain, moved)
        )
        return (
            jnp.sum(pairs * fourth)
            + jnp.sum(pairs[..., None] * keep * (plain * (plain / 6 - swapped) + moved * swapped))
            + jnp.sum(keep * jnp.square(plain_trace / 2 - moved_trace))
        )

    return epsilon(np.ones(size)) - epsilon(nuisance.astype(float))


def _orthonormal(rows: Array, metric: Array) -> Array:
    """Gram–Schmidt in the given metric, which keeps the span of the leading rows."""
    index = np.arange(len(rows))[:, None]

    def sweep(k: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False)
        dual = jnp.sum(metric * row, axis=1)
        scale = lax.rsqrt(jnp.sum(row * dual))
        later = rows - jnp.sum(rows * dual, axis=1, keepdims=True) * row * scale**2
        return jnp.where(index > k, later, jnp.where(index == k, row * scale, rows))

    return lax.fori_loop(0, len(rows), sweep, rows)


def _chart(
    theta: Vector, basis: Matrix, interest: Callable[[Vector], Scalar] | None
) -> Callable[[Array], Array]:
    """Coordinates about `theta` in which only the last moves `interest`, to third order."""

    def flat(x: Array) -> Array:
        return theta + jnp.sum(x[:, None] * basis, axis=0)

    if interest is None:
        return flat
    level, slope = jax.jvp(interest, (theta,), (basis[-1],))

    def curved(x: Array) -> Array:
        point = flat(x)
        for _ in range(2):
            point -= basis[-1] * ((interest(point) - level) / slope - x[-1])
        return point

    return curved


def _factor(estimate: Estimate, normals: Batch, interest: Interest | None) -> tuple[Batch, Batch]:
    """The factor and its Monte Carlo error. `normals` (members × d × p) are the gradients.

    NaN where there is none: the estimate failed or is infinite, or the factor is not positive.
    """
    problem, xp, (count, tested, size) = estimate.problem, estimate.problem.xp, normals.shape
    if size > MAX_PARAMETERS:
        raise HolaError(
            f"Bartlett's correction takes at most {MAX_PARAMETERS} parameters, as its "
            f'cost grows with their cube; this model has {size}. Use method="rstar".'
        )

    def once(index: Batch, problem: Problem, theta: Batch, rows: Batch, goal: Goal) -> Batch:
        return problem.run(
            lawley,
            *(theta, rows, (np.arange(size) < size - tested)[None], goal),
            problem.stream(Purpose.EXPECTATION, index),
            draws=(problem.draws or ROUND) * problem.simulated,
            function=interest and interest.function,
        )

    optimum, rounds = estimate.optimum, 1 if problem.draws else int(estimate.rounds.max())
    repeats = _REPEATS * rounds if problem.simulated else 1
    regular = (
        estimate.usable & ~has(optimum.status, Status.INFINITE_ESTIMATE) & ~estimate.degenerate
    )
    index = xp.zeros((count, 1), int) + np.arange(repeats)
    zero = xp.zeros(count)
    goal = Goal(zero, zero, FIRST) if interest is None else interest.goal(zero, zero)
    goal = goal._replace(component=index[:, 0] + goal.component)
    context = problem, optimum.theta, _directions(optimum.information, normals), goal
    shifts = (
        each(regular[:, None] & (index >= 0), once, xp.full(count, np.nan), index, *context)
        / tested
    )
    factor = 1 + shifts.mean(axis=1)
    error = shifts.std(axis=1) / np.sqrt(repeats - 1) if repeats > 1 else 0 * factor
    return xp.where(factor > 0, factor, np.nan), error


def _directions(information: Batch, normals: Batch) -> Batch:
    """Rows that span the parameters, those that leave the interest unchanged first."""
    xp, curvature = namespace(information), magnitude(information.diagonal(0, 1, 2))
    scale = xp.where(curvature > 0, curvature, 1.0)[:, None] ** -0.5
    normals = xp.nan_to_num(normals * scale)
    if xp is np:
        return np.linalg.svd(normals)[2][:, ::-1] * scale
    # The basis is arbitrary, and has no derivative; only its being orthogonal to the normals has.
    rows = jnp.linalg.svd(lax.stop_gradient(normals))[2][:, ::-1]
    kept = (np.arange(rows.shape[1]) < rows.shape[1] - normals.shape[1])[:, None]
    return (
        rows - kept * (rows @ normals.mT @ jnp.linalg.solve(normals @ normals.mT, normals))
    ) * scale


def _prepare(estimate: Estimate, interest: Interest) -> tuple[Batch, Batch]:
    normal = interest.at(estimate.problem, estimate.optimum.theta)[1]
    return _factor(estimate, normal[:, None], interest)


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    return _from_ratio(ratio(statistic.estimate, statistic.interest, values), statistic)


def _from_ratio(at: Ratio, statistic: Statistic) -> Evaluation:
    (factor, error), plain = statistic.prepared, at.evaluation()
    corrected = plain.r / factor**0.5
    return adjusted(plain, corrected, magnitude(corrected) * error / (2 * factor))


def _jointly(values: Batch, estimate: Estimate, indices: list[int], _: Method) -> Evaluation:
    plain = joint_ratio(values, estimate, indices)[0]
    normals = np.tile(np.eye(estimate.problem.layout.size)[indices], (len(values), 1, 1))
    factor, error = _factor(estimate, normals, None)
    return adjusted(plain, plain.r / factor, (plain.r / factor) ** 0.5 * error / (2 * factor))


BARTLETT = Method("bartlett", _evaluate, _jointly, _prepare, formula=_from_ratio, can_hold=False)
