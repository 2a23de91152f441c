"""Elliott, Müller and Watson's (2015) nearly optimal test of a location, beside one nuisance.

On a grid of the nuisance parameter, with f_j the density under the hypothesis at its jth value,

    T = log g − log Σ λ_j f_j,

where g is a mixture of alternatives. The λ_j make the test T > 0 have a size of 5% wherever it can
use it. The p-value, the largest P_j(T ≥ observed), is valid at any level. None of this depends on
the tested value or on y, so it is solved once for each design.

A grid must end. Where the estimate is so far from the bound that the bound no longer matters, the
distribution of r is free of the nuisance parameter. There the test is r, against that distribution.
"""

import collections
import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.special import normal_quantile
from hola._base.status import Status, flag
from hola._base.streams import Purpose, streams
from hola._base.types import Array, Arrays, Batch, Scalar
from hola._core.estimate import Estimate, estimate
from hola._core.interest import FIRST, Interest
from hola._core.moments import expected_information
from hola._core.problem import Problem
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import WEIGHTS
from hola._execution.progress import doing
from hola._inference.identities import simulate
from hola._inference.posing import redrawn
from hola._statistics.evaluation import Evaluation, Method, Statistic, evaluation
from hola._statistics.ratio import RATIO

_SHIFTS = np.array([0, -2, 2, -3, 3, -5, 5, -10, 10])  # the hypothesis, then g, in standard errors
_SHARES = np.repeat([0.25, 0.55, 0.15, 0.05], 2) / 2
_SIZE = 0.05
_STEPS, _RATE = 400, 4.0  # log λ_j moves by this multiple of its size's excess
_DRAWS = 3200  # at each value of the grid, half of them from g

# The grid is even in Fisher's distance, whose unit is a standard error of the nuisance parameter.
_SPACING = 0.7
_FAR = 40  # from the bound, at which r takes over in any case
_SCALE_FREE = 0.985  # or where that distance grows at this share of its final rate in the logarithm
_MARGIN = 10  # by which the grid goes on past that
_TRIALS = 10.0 ** np.arange(-24, 24, 0.125)  # distances from the bound, in unknown units
_ROOT_DRAWS, _VERY_FAR = 100_000, 1e6  # and at how many times the distance at which r takes over
_KEPT = 256  # designs


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    grid: np.ndarray  # rows of the nuisance parameter and the location's standard error
    log_weights: np.ndarray  # λ
    statistics: np.ndarray  # rising values of T
    pvalues: np.ndarray
    switch: float  # the estimate from which r takes over
    roots: list[np.ndarray] = dataclasses.field(default_factory=list)  # draws of |r|, once made


_solved: collections.OrderedDict[object, Solution] = collections.OrderedDict()
_lock = threading.Lock()


def _refuse(cause: str) -> HolaError:
    return HolaError(
        'method="near_optimal" tests a location beside one nuisance parameter with a closed bound, '
        f'as beta beside tau2; but {cause}. Use method="rstar".'
    )


def _prepare(fit: Estimate, interest: Interest) -> tuple[Batch]:
    """Each member's solution."""
    problem, layout, k = fit.problem, fit.problem.layout, interest.index
    if layout.size != 2:
        raise _refuse(f"this model has {layout.size} parameters")
    if not isinstance(k, int) or layout.bounded[k]:
        raise _refuse(f"{interest.label!r} is not an unbounded parameter")
    if not (layout.closed[1 - k] and np.isfinite(layout.lower[1 - k])):
        raise _refuse(f"{layout.names[1 - k]!r} has none")
    if WEIGHTS in problem.data:
        raise _refuse("these data have weights")
    design = [x for name, x in problem.data.items() if name not in problem.likelihood.random]
    varying = [x.reshape(len(x), -1) for x in design if len(x) > 1]
    codes = np.unique(np.hstack(varying), axis=0, return_inverse=True)[1] if varying else 0
    solutions = np.full(problem.count, None)
    for code in np.unique(codes):
        if (members := np.flatnonzero((codes == code) & fit.usable)).size:
            key = problem.likelihood, k, *(x[members[0] % len(x)].tobytes() for x in design)
            with _lock, doing("solving for the nearly optimal test"):
                _solved[key] = found = _solved.pop(key, None) or _solve(
                    problem.take(members[:1]), k
                )
                if len(_solved) > _KEPT:
                    _solved.popitem(last=False)
            solutions[members] = found
    return (solutions,)


def _points(location: Array | float, nuisance: Array, k: int) -> Array:
    xp = jnp if isinstance(location, jax.Array) else np
    return xp.stack(xp.broadcast_arrays(location, nuisance)[:: 1 - 2 * k], axis=-1)


def _log_densities(
    data: Arrays, value: Scalar, grid: Array, *, likelihood: Likelihood, k: int
) -> tuple[Array, Scalar]:
    """Of each f_j, and of g."""

    def at(nuisance: Scalar, error: Scalar) -> Array:
        loglik = lambda shift: likelihood.loglik(_points(value + shift * error, nuisance, k), data)
        return jax.vmap(loglik)(_SHIFTS)

    logs = jax.vmap(at)(*grid.T)
    logs = jnp.where(jnp.isnan(logs), -np.inf, logs)
    return logs[:, 0], jax.nn.logsumexp(logs[:, 1:] + np.log(_SHARES / len(grid)))


def _densities(problem: Problem, values: Batch, grid: np.ndarray, k: int) -> tuple[Batch, Batch]:
    return problem.run(_log_densities, values, grid[None], effort=Effort.SOME, k=k)


def _grid(problem: Problem, k: int) -> tuple[np.ndarray, float]:
    lower, upper = problem.layout.lower[1 - k], problem.layout.upper[1 - k]
    gaps = np.r_[0, _TRIALS / (1 + _TRIALS / (upper - lower))]
    gaps = np.unique(lower + gaps) - lower

    def information(gaps: np.ndarray) -> np.ndarray:
        copies = problem.take(np.zeros(len(gaps), int))
        found = expected_information(copies, _points(0.0, lower + gaps, k), np.ones(len(gaps), int))
        return np.asarray(found[:, 0].diagonal(0, 1, 2))

    speed = np.sqrt(np.nan_to_num(information(gaps)[:, 1 - k], posinf=0).clip(0))
    distance = np.r_[0, np.cumsum(np.diff(gaps) * (speed[1:] + speed[:-1]) / 2)]
    rate = speed * gaps
    free = (rate >= _SCALE_FREE * rate[-1]) & (rate[-1] > 0) & np.isinf(upper)
    switch = min(distance[free].min(initial=np.inf), _FAR)
    length = min(switch + _MARGIN, distance[-1])
    count = 8 * int(np.ceil((length / _SPACING + 1) / 8))  # few sizes, so few compilations
    nuisance = np.interp(np.linspace(0, length, count), distance, gaps)
    errors = information(nuisance)[:, k] ** -0.5
    if not (length > 0 and np.isfinite(errors).all()):
        raise _refuse("the information is not finite and positive along the nuisance's range")
    return np.c_[lower + nuisance, errors], lower + np.interp(switch, distance, gaps, right=np.inf)


def _drawn(problem: Problem, location: Array | float, nuisance: Array, k: int) -> Problem:
    index = np.arange(len(nuisance))
    theta, keys = _points(location, nuisance, k), streams(0, Purpose.EXPECTATION, index)
    return redrawn(
        problem, problem.run(simulate, theta, keys, effort=Effort.SOME), FIRST.repeat(len(index))
    )


def _check_location(problem: Problem, grid: np.ndarray, k: int) -> None:
    """The same random numbers must give the same likelihood ratios about any true value."""

    def ratios(location: Array) -> np.ndarray:
        null, g = _densities(_drawn(problem, location, grid[:, 0], k), location, grid, k)
        return np.asarray(null.diagonal() - g)

    if not np.allclose(ratios(0 * grid[:, 1]), ratios(3 * grid[:, 1]), 1e-6, 1e-6):
        raise _refuse(f"{problem.layout.names[k]!r} does more than shift the data")


@np.errstate(all="ignore")
def _solve(problem: Problem, k: int) -> Solution:
    """Every size is estimated from all the draws, by importance sampling."""
    from scipy.special import logsumexp

    grid, switch = _grid(problem, k)
    _check_location(problem, grid, k)
    shifts = np.repeat(_SHIFTS, np.rint(np.r_[1, _SHARES] * _DRAWS / 2).astype(int))
    nuisance, error = np.repeat(grid, len(shifts), axis=0).T
    draws = _drawn(problem, np.tile(shifts, len(grid)) * error, nuisance, k)
    null, g = _densities(draws, np.zeros(1), grid, k)

    pooled = np.logaddexp(logsumexp(null, axis=1) - np.log(len(grid)), g) - np.log(2)
    # A ratio that is too small to count would be slow, as a subnormal number.
    f = np.exp(np.maximum(null - pooled[:, None], -40)).astype(np.float32)
    chances, g = f / f.sum(axis=0, dtype=float).astype(np.float32), np.exp(g - pooled)
    log_weights, rejects = np.full(len(grid), -np.log(len(grid))), np.zeros(len(g), bool)
    sizes = np.zeros(len(grid))
    for _ in range(_STEPS):
        now = g > f @ np.exp(log_weights).astype(np.float32)
        changed = np.flatnonzero(now != rejects)
        sizes += np.where(now[changed], 1.0, -1.0) @ chances[changed]
        log_weights, rejects = np.maximum(log_weights + _RATE * (sizes - _SIZE), -40), now

    statistics = np.log(g) - np.log(f @ np.exp(log_weights))
    order = np.argsort(-statistics)
    pvalues = np.cumsum(chances[order], axis=0, dtype=float).max(axis=1).clip(1e-12, 1)
    kept = np.unique(np.geomspace(1, len(order), 4000).astype(int) - 1)[::-1]
    return Solution(grid, log_weights, statistics[order][kept], pvalues[kept], switch)


def _by_the_root(found: Solution, values: Batch, statistic: Statistic, k: int) -> np.ndarray:
    if not found.roots:
        layout = statistic.estimate.problem.layout
        lower, upper = layout.lower[1 - k], layout.upper[1 - k]
        far = min(lower + _VERY_FAR * (found.switch - lower), (found.switch + upper) / 2)
        problem, nuisance = (
            statistic.estimate.problem.take(FIRST),
            np.full(_ROOT_DRAWS, far),
        )
        null = Statistic(
            estimate(_drawn(problem, 0.0, nuisance, k), "ml"), statistic.interest, RATIO
        )
        roots = np.abs(null(np.zeros(_ROOT_DRAWS)).r)
        found.roots.append(np.sort(roots[~np.isnan(roots)]))
    roots, r = found.roots[0], Statistic(statistic.estimate, statistic.interest, RATIO)(values).r
    return np.interp(np.abs(r), roots, np.linspace(1, 1 / len(roots), len(roots)))


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    """The statistic is the normal score of the p-value."""
    from scipy.special import logsumexp

    fit, k, (solutions,) = statistic.estimate, statistic.interest.index, statistic.prepared
    assert isinstance(k, int)
    pvalues = np.ones(len(values))
    for found in set(solutions):
        far = fit.optimum.theta[:, 1 - k] > found.switch
        if (members := np.flatnonzero((solutions == found) & ~far)).size:
            null, g = _densities(fit.problem.take(members), values[members], found.grid, k)
            observed = g - logsumexp(null + found.log_weights, axis=1)
            pvalues[members] = np.interp(observed, found.statistics, found.pvalues)
        if (members := np.flatnonzero((solutions == found) & far)).size:
            pvalues[members] = _by_the_root(found, values[members], statistic.take(members), k)
    z = np.where(statistic.centre < values, 1, -1) * normal_quantile(pvalues / 2)
    return evaluation(flag(np.isnan(z), Status.NOT_CONVERGED), statistic=z)


NEAR_OPTIMAL = Method("near_optimal", _evaluate, None, _prepare, can_hold=False)
