"""How many draws a simulated K gets: more, until the statistic's error is small."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hola._core.batch import put, take
from hola._core.estimate import Estimate, estimate, fitted
from hola._core.evaluation import Evaluation
from hola._core.interval import Ends
from hola._core.problem import ROUND, Problem
from hola._execution.progress import doing
from hola._status import FAILED, Status, flag, has

TARGET_ERROR = 0.01
MAX_ROUNDS = 200
_BIAS_ERROR = 0.025  # standard errors; third cumulants need far more draws than covariances
_BIAS_DRAWS = (4000, 32_000, 256_000)
_REPEATS = 6

Result = TypeVar("Result", Evaluation, Ends)


@np.errstate(all="ignore")
def estimate_with_enough_draws(problem: Problem, estimator: str) -> Estimate:
    """A bias adjustment by simulation is repeated with other draws, to measure its error."""
    if estimator == "ml" or not problem.simulated:
        return estimate(problem, estimator)
    guess = None
    for draws in [problem.draws] if problem.draws else _BIAS_DRAWS:
        with doing(f"simulating, {draws:,} draws"):
            found = estimate(problem, estimator, draws, guess)
        guess = found.optimum.theta
        others = (dataclasses.replace(found.solver, repeat=1 + k) for k in range(_REPEATS))
        repeats = tuple(Estimate(other, fitted(other, guess), found.rounds) for other in others)
        found = dataclasses.replace(found, repeats=repeats)
        noisy = found.mc_error > _BIAS_ERROR
        if problem.draws or not noisy.any():
            return found
    status = found.optimum.status | flag(noisy, Status.MONTE_CARLO_CAP)
    return dataclasses.replace(found, optimum=found.optimum._replace(status=status))


@np.errstate(all="ignore")
def with_enough_draws(
    estimate: Estimate, compute: Callable[[Estimate, np.ndarray, Result | None], Result]
) -> Result:
    """`compute(estimate, members, earlier)`, a record with `mc_error` and `status` for each member.

    A noisy member is computed afresh with more draws, so a profile or an interval never mixes two
    sets of them.
    """
    problem = estimate.problem
    with doing("simulating" if problem.simulated else "computing"):
        found = compute(estimate, np.arange(estimate.count), None)
    if not problem.simulated or problem.draws is not None:
        return found
    rounds = np.array(estimate.rounds)
    while True:
        # An error that cannot be told (a jackknife replicate is NaN) calls for more draws too.
        error = np.where(
            np.isnan(found.mc_error) & ~has(found.status, FAILED), 0.03, found.mc_error
        )
        error = np.nan_to_num(error).reshape(estimate.count, -1).max(axis=1)
        noisy = np.flatnonzero((error > TARGET_ERROR) & (rounds < MAX_ROUNDS))
        if not noisy.size:
            capped = (error > TARGET_ERROR).reshape((-1,) + (1,) * (found.status.ndim - 1))
            return found._replace(status=found.status | flag(capped, Status.MONTE_CARLO_CAP))
        # Aim below the target: the error is an estimate, and a lucky one would flatter it.
        wanted = rounds[noisy] * np.minimum(error[noisy] / (0.8 * TARGET_ERROR), 100) ** 2
        rounds[noisy] = np.minimum(np.ceil(wanted), MAX_ROUNDS)
        part = dataclasses.replace(estimate.take(noisy), rounds=rounds[noisy])
        with doing(f"simulating, {ROUND * rounds.max():,} draws"):
            found = put(found, noisy, compute(part, noisy, take(found, noisy)))
