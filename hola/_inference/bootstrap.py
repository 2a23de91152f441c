"""The parametric bootstrap under the constrained estimate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._inference.estimate import Estimate, estimate
from hola._kernels.simulation import simulate
from hola._random import Purpose
from hola._status import Status, flag
from hola._types import Array

REPLICATES = 1999
_TIE = 1e-7  # r is known to about this; a tie counts in both tails
_HELD = 2**21  # simulated values at once


class Tails(NamedTuple):
    less: Array
    greater: Array
    failed: Array
    status: Array


def tails(
    fit: Estimate,
    null: Array,
    observed: Array,
    statistic: Callable[[Estimate, Array], Array],
    replicates: int,
) -> Tails:
    """(1 + count) / (1 + B) in each tail, where `statistic(refit, members)` is NaN on failure.

    The draws do not depend on the value tested, so p-values vary smoothly along an interval.
    """
    counts = np.zeros((3, len(observed)))
    live = np.flatnonzero(np.isfinite(observed))
    total = len(live) * replicates
    block = max(_HELD // sum(value[0].size for value in fit.problem.data.values()), 1)
    for start in range(0, total, block):
        place, index = np.divmod(np.arange(start, min(start + block, total)), replicates)
        members = live[place]
        problem = fit.problem.take(members)
        drawn = problem.run(simulate, null[members], problem.stream(Purpose.BOOTSTRAP, index))
        refit = estimate(problem.redrawn(drawn, index), fit.solver.estimator)
        gap = statistic(refit, members) - observed[members]
        counts += [
            np.bincount(members, hit, len(observed))
            for hit in (gap <= _TIE, gap >= -_TIE, np.isnan(gap))
        ]
    failed = counts[2]
    usable = np.where(np.isfinite(observed) & (failed < replicates), replicates - failed, np.nan)
    less, greater = (1 + counts[:2]) / (1 + usable)
    return Tails(less, greater, failed, flag(failed > 0.01 * replicates, Status.REPLICATES_FAILED))
