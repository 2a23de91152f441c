"""How many draws a simulated K gets: more, until the statistic's error is small."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from hola._inference.estimate import Estimate
from hola._inference.records import put
from hola._status import FAILED, Status, flag, has

TARGET_ERROR = 0.01
MAX_ROUNDS = 200


def with_enough_draws(estimate: Estimate, compute: Callable[[Estimate, Any], Any]) -> Any:
    """`compute(estimate, members)`, a record with `mc_error` and `status` for each member.

    A noisy member is computed afresh with more draws, so a profile or an interval never mixes two
    sets of them.
    """
    found = compute(estimate, slice(None))
    problem = estimate.problem
    if not problem.simulated or problem.draws is not None:
        return found
    rounds = np.broadcast_to(estimate.rounds, estimate.count).copy()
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
        found = put(found, noisy, compute(part, noisy))
