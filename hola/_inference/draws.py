"""How many draws a simulated K gets: more, until the statistic's error is small."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Batch
from hola._core.batch import put, take
from hola._core.estimate import Estimate, estimate, fitted
from hola._core.problem import ROUND, Problem
from hola._execution.progress import doing
from hola._intervals.ends import Ends
from hola._statistics.evaluation import Evaluation

TARGET_ERROR = 0.01
MAX_ROUNDS = 200
_AIM = 0.85  # of that. The error is an estimate, and a lucky one would flatter it
_MOST_GROWTH, _HALFWAY = 40, 8  # factors by which the draws grow in one step
_BIAS_ERROR = 0.025  # standard errors; third cumulants need far more draws than covariances
_BIAS_DRAWS = (4000, 32_000, 256_000)
_REPEATS = 10

Result = TypeVar("Result", Evaluation, Ends)


@np.errstate(all="ignore")
def estimate_with_enough_draws(problem: Problem, estimator: str) -> Estimate:
    """A bias adjustment by simulation is repeated with other draws, to measure its error.

    The repeats have few draws. The error falls with the root of their number, and that tells how
    many the estimate itself needs.
    """
    if estimator == "ml" or not problem.simulated:
        return estimate(problem, estimator)
    fewest = problem.draws or _BIAS_DRAWS[0]
    with doing(f"simulating, {fewest:,} draws"):
        first = estimate(problem, estimator, fewest)
        others = [dataclasses.replace(first.solver, repeat=1 + k) for k in range(_REPEATS)]
        repeats = tuple(Estimate(x, fitted(x, first.optimum.theta), first.rounds) for x in others)
    found = dataclasses.replace(first, repeats=repeats)
    wanted = fewest * (np.nan_to_num(found.mc_error).max() / _BIAS_ERROR) ** 2
    if problem.draws or wanted <= fewest:
        return found
    draws = next((count for count in _BIAS_DRAWS if count >= wanted), _BIAS_DRAWS[-1])
    average = np.mean([each.optimum.theta for each in (first, *repeats)], axis=0)
    guess = np.where(np.isnan(average), first.optimum.theta, average)
    with doing(f"simulating, {draws:,} draws"):
        found = dataclasses.replace(estimate(problem, estimator, draws, guess), repeats=repeats)
    status = found.optimum.status | flag(found.mc_error > _BIAS_ERROR, Status.MONTE_CARLO_CAP)
    return dataclasses.replace(found, optimum=found.optimum._replace(status=status))


@np.errstate(all="ignore")
def with_enough_draws(
    estimate: Estimate, compute: Callable[[Estimate, np.ndarray, Result | None], Result]
) -> Result:
    """`compute(estimate, members, earlier)`, a record with `mc_error` and `status` for each member.

    A noisy member is computed afresh with more draws, so a profile never mixes two sets of them.
    """
    problem = estimate.problem
    with doing("simulating" if problem.simulated else "computing"):
        found = compute(estimate, np.arange(estimate.count), None)
    if not problem.simulated or problem.draws is not None:
        return found
    rounds, most = np.array(estimate.rounds), MAX_ROUNDS * ROUND // problem.round
    while True:
        # An error that cannot be told (a jackknife replicate is NaN) calls for more draws too.
        error = np.where(
            np.isnan(found.mc_error) & ~has(found.status, FAILED), 0.03, found.mc_error
        )
        error = np.nan_to_num(error).reshape(estimate.count, -1).max(axis=1)
        noisy = np.flatnonzero((error > TARGET_ERROR) & (rounds < most))
        if not noisy.size:
            capped = (error > TARGET_ERROR).reshape((-1,) + (1,) * (found.status.ndim - 1))
            return found._replace(status=found.status | flag(capped, Status.MONTE_CARLO_CAP))
        wanted = rounds[noisy] * _growth(error[noisy])
        rounds[noisy] = np.minimum(np.ceil(wanted), most)
        part = dataclasses.replace(estimate.take(noisy), rounds=rounds[noisy])
        with doing(f"simulating, {problem.round * rounds.max():,} draws"):
            found = put(found, noisy, compute(part, noisy, take(found, noisy)))


def _growth(error: Batch) -> Batch:
    """A large error is itself rough, so a step halfway measures it before many draws are spent."""
    factor = (error / (_AIM * TARGET_ERROR)) ** 2
    return np.where(factor > _MOST_GROWTH, np.maximum(factor / _MOST_GROWTH, _HALFWAY), factor)
