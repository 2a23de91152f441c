"""The parametric bootstrap of r, or of W, under the constrained estimate."""

from collections.abc import Callable, Iterator

import numpy as np

from hola._base.effort import Effort
from hola._base.status import Status, flag
from hola._base.streams import Purpose
from hola._base.types import Batch
from hola._core.estimate import Estimate
from hola._core.problem import VERY_MANY
from hola._execution.progress import doing
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.fixed_start_weights import one_by_one
from hola._inference.identities import simulate
from hola._inference.posing import redrawn
from hola._statistics.evaluation import Evaluation, Method, Statistic
from hola._statistics.methods import METHODS, joint_test
from hola._statistics.ratio import RATIO, joint_ratio, ratio

REPLICATES = 1999
_TIE = 1e-7  # r is known to about this; a tie counts in both tails
_HELD = 2**21  # simulated values at once
FEW_FAILURES = 0.01  # the share of replicates that may fail without a flag


def refits(
    fit: Estimate, truth: Batch, live: np.ndarray, replicates: int
) -> Iterator[tuple[Estimate, np.ndarray]]:
    """In blocks: fits to data drawn at `truth` for each `live` member, and whose each one is."""
    whole, total = one_by_one(fit.problem), len(live) * replicates
    effort = Effort.SOME if fit.problem.model.simulate or fit.problem.model.latent else Effort.MOST
    block = max(_HELD // whole.values, 1)
    # For fewer replicates, the lanes would save less than they take to compile.
    if whole.alone and replicates < VERY_MANY:
        block = min(block, VERY_MANY - 1)
    with doing("bootstrapping") as text:
        for start in range(0, total, block):
            text[0] = f"bootstrapping, {start:,} of {total:,} replicates"
            place, index = np.divmod(np.arange(start, min(start + block, total)), replicates)
            members = live[place]
            problem = whole.take(members)
            drawn = problem.run(
                simulate, truth[members], problem.stream(Purpose.BOOTSTRAP, index), effort=effort
            )
            again = redrawn(problem, drawn, index)
            yield estimate_with_enough_draws(again, fit.solver.estimator), members


def with_tails(
    found: Evaluation,
    fit: Estimate,
    null: Batch,
    statistic: Callable[[Estimate, np.ndarray], Batch],
    replicates: int,
) -> Evaluation:
    """(1 + count) / (1 + B) in each tail, where `statistic(refit, members)` is NaN on failure.

    The draws do not depend on the value tested, so p-values vary smoothly along an interval.
    """
    observed = found.statistic
    counts = np.zeros((3, len(observed)))
    for refit, members in refits(fit, null, np.flatnonzero(np.isfinite(observed)), replicates):
        gap = statistic(refit, members) - observed[members]
        counts += [
            np.bincount(members, hit, len(observed))
            for hit in (gap <= _TIE, gap >= -_TIE, np.isnan(gap))
        ]
    failed = counts[2]
    usable = np.where(np.isfinite(observed) & (failed < replicates), replicates - failed, np.nan)
    less, greater = (1 + counts[:2]) / (1 + usable)
    status = found.status | flag(failed > FEW_FAILURES * replicates, Status.REPLICATES_FAILED)
    return found._replace(less=less, greater=greater, failed=failed, status=status)


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    fit, interest = statistic.estimate, statistic.interest
    at = ratio(fit, interest, values)
    again = lambda refit, k: Statistic(refit, interest.take(k), METHODS["r"])(values[k]).r
    return with_tails(
        at.evaluation(), fit, at.tilde.optimum.theta, again, statistic.method.replicates
    )


def _jointly(values: Batch, fit: Estimate, indices: list[int], method: Method) -> Evaluation:
    plain, _, tilde = joint_ratio(values, fit, indices)
    again = lambda refit, k: joint_test(refit, indices, RATIO, values[k]).statistic
    return with_tails(plain, fit, tilde.theta, again, method.replicates)


BOOTSTRAP = Method("bootstrap", _evaluate, _jointly)
