"""The parametric bootstrap of r, or of W, under the constrained estimate."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hola._base.effort import Effort
from hola._base.special import normal_below, normal_quantile
from hola._base.status import Status, flag
from hola._base.streams import Purpose
from hola._base.types import Arrays, Batch
from hola._core.batch import take
from hola._core.estimate import Estimate
from hola._core.problem import VERY_MANY
from hola._declaration.tracing import MASK
from hola._execution.progress import doing
from hola._inference.draws import estimate_with_enough_draws
from hola._inference.fixed_start_weights import one_by_one
from hola._inference.identities import simulate
from hola._inference.null_point import null_point
from hola._inference.posing import redrawn
from hola._statistics.evaluation import Evaluation, Method, Statistic
from hola._statistics.methods import METHODS, joint_test
from hola._statistics.ratio import RATIO, joint_ratio, ratio

REPLICATES = 1999
TIE = 1e-7  # r is known to about this; a tie counts in both tails
_HELD = 2**21  # simulated values at once
_FOR_TILES = 30_000  # replicates
FEW_FAILURES = 0.01  # the share of replicates that may fail without a flag
# The default's replicates come in stages. A batch and a costly integral stop early. The
# last is for discrete data alone, whose draws repeat themselves and so need few more fits.
_STAGES, _COSTLY = (39, 99, 399, REPLICATES, 19_999), 399
_FEW_FITS = 32  # in a batch that is treated as a lone fit is
_DISTINCT = 0.75  # the share of such draws that may differ, at most
_PLAINLY_ACCEPTED, _PLAINLY_REJECTED = 0.2, 1e-5  # tails at which no further stage is needed
_ENOUGH_IN_A_BATCH = 12  # replicates in the smaller tail, which show that as well


class Refits(NamedTuple):
    """Fits to simulated data. Data that were drawn several times are fitted once."""

    estimate: Estimate
    members: np.ndarray  # whose each one is
    times: np.ndarray


def refits(fit: Estimate, truth: Batch, live: np.ndarray, numbers: range) -> Iterator[Refits]:
    """In blocks: the replicates with those `numbers`, drawn at `truth` for each `live` member."""
    whole, total = one_by_one(fit.problem), len(live) * len(numbers)
    effort = Effort.SOME if fit.problem.model.simulate or fit.problem.model.latent else Effort.MOST
    block = max(_HELD // sum(math.prod(x.shape) for x in whole.likelihood.random.values()), 1)
    # For fewer replicates, tiles would save less than they take to compile.
    if total < _FOR_TILES and not whole.in_tiles:
        block = min(block, VERY_MANY - 1)
    with doing("bootstrapping") as text:
        for start in range(0, total, block):
            text[0] = f"bootstrapping, {start:,} of {total:,} replicates"
            place, index = np.divmod(np.arange(start, min(start + block, total)), len(numbers))
            members, index = live[place], index + numbers.start
            problem = whole.take(members)
            drawn = problem.run(
                simulate, truth[members], problem.stream(Purpose.BOOTSTRAP, index), effort=effort
            )
            kept, times = _distinct(drawn, problem.data.get(MASK), members)
            again = redrawn(problem.take(kept), take(dict(drawn), kept), index[kept])
            again = dataclasses.replace(again, rows=max(len(kept), fit.problem.rows))
            yield Refits(
                estimate_with_enough_draws(again, fit.solver.estimator), members[kept], times
            )


def _distinct(
    drawn: Arrays, mask: Batch | None, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The place of each different data set, and how often it was drawn. A random sum names it."""
    rng, sums = np.random.default_rng(0), np.zeros(len(members))
    for x in drawn.values():
        counted = x if mask is None or x.shape[1:2] != mask.shape[1:] else (x.T * mask.T).T
        rows = np.nan_to_num(counted).reshape(len(members), -1)
        sums += (rows * rng.uniform(1, 2, rows.shape[1])).sum(axis=1)
    return np.unique(members + 1j * sums, return_index=True, return_counts=True)[1:]


def are_few_distinct(fitted: Batch | int, drawn: Batch | int) -> Batch | bool:
    return fitted < _DISTINCT * drawn


def with_tails(
    found: Evaluation,
    fit: Estimate,
    null: Batch,
    statistic: Callable[[Estimate, np.ndarray], Batch],
    method: Method,
    squared: bool = False,
) -> Evaluation:
    """(1 + count) / (1 + B) in each tail, where `statistic(refit, members)` is NaN on failure.

    The draws do not depend on the value tested, so p-values vary smoothly along an interval. The
    default stops early where the answer is plain (Besag and Clifford, 1991).
    """
    observed, count = found.statistic, len(found.statistic)
    if method.in_a_batch:
        fit = _with_draws_of_their_own(fit)
    tallies, extremes = np.zeros((5, count)), np.full((2, count), -np.inf)
    (_, _, failed, drawn, fitted), going, done = tallies, np.isfinite(observed), 0
    for total in _stages(method):
        going &= are_few_distinct(fitted, drawn) | (total != _STAGES[-1]) | (not method.is_default)
        for refit, members, times in refits(fit, null, np.flatnonzero(going), range(done, total)):
            again = statistic(refit, members)
            gap = again - observed[members]
            hits = gap <= TIE, gap >= -TIE, np.isnan(gap), True, 1 / times
            tallies += [np.bincount(members, hit * times, count) for hit in hits]
            for extreme, side in zip(extremes, (-1, 1), strict=True):
                np.fmax.at(extreme, members, side * again)
        tails = (1 + tallies[:2]) / (1 + np.where(failed < drawn, drawn - failed, np.nan))
        if method.is_default:
            tails = _past_the_replicates(tails, np.array([-observed, observed]), extremes, squared)
        smaller, done = tails[1] if squared else tails.min(axis=0), total
        accepted = _ENOUGH_IN_A_BATCH / total if method.in_a_batch else _PLAINLY_ACCEPTED
        going &= (smaller < accepted) & ((smaller > _PLAINLY_REJECTED) | (total == _STAGES[0]))
    status = found.status | flag(failed > FEW_FAILURES * drawn, Status.REPLICATES_FAILED)
    return found._replace(
        less=tails[0], greater=tails[1], replicates=drawn, failed=failed, status=status
    )


def sequential(fit: Estimate, most: int) -> Method:
    """The bootstrap as the default takes it, with at `most` so many replicates if that is given."""
    in_a_batch = max(fit.count, fit.problem.rows) > _FEW_FITS and not fit.problem.alone
    usual = _COSTLY if in_a_batch or fit.problem.likelihood.is_approximate else _STAGES[-1]
    in_a_batch &= not most
    return BOOTSTRAP._replace(is_default=True, replicates=most or usual, in_a_batch=in_a_batch)


def _with_draws_of_their_own(fit: Estimate) -> Estimate:
    """Shared draws would err alike for all members, and so move the share that is rejected."""
    problem = fit.problem
    if len(problem.replicate) > 1:
        return fit
    places = np.arange(fit.count) if problem.origin is None else problem.origin
    problem = dataclasses.replace(problem, replicate=problem.replicate + places)
    return dataclasses.replace(fit, solver=dataclasses.replace(fit.solver, problem=problem))


def _stages(method: Method) -> list[int]:
    """The first ones are too rough to report, where more can be afforded."""
    skipped = 0 if method.in_a_batch else 1 + (method.replicates > _COSTLY)
    earlier = _STAGES[skipped:] if method.is_default else ()
    return [*(total for total in earlier if total < method.replicates), method.replicates]


@np.errstate(all="ignore")
def _past_the_replicates(tails: Batch, observed: Batch, extremes: Batch, squared: bool) -> Batch:
    """Beyond the furthest of them a tail falls on as a normal one, and never faster than r's own.

    Otherwise overwhelming evidence would have the p-value 2 / (1 + B), which is lost in a screen.
    """
    observed, extremes = (np.sqrt(x) if squared else x for x in (observed, extremes))
    last = -normal_quantile(tails)
    further = last + (observed - extremes) * last / np.maximum(extremes, last)
    return np.where(observed > extremes + TIE, normal_below(-further), tails)


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    fit, interest = statistic.estimate, statistic.interest
    at = ratio(fit, interest, values)
    again = lambda refit, k: Statistic(refit, interest.take(k), METHODS["r"])(values[k]).r
    null = at.tilde.optimum.theta
    if statistic.method.is_default and interest.index is not None:
        null = null_point(fit, at.tilde.optimum, interest.marks(fit.parameters))
    found = with_tails(at.evaluation(), fit, null, again, statistic.method)
    if not statistic.method.is_default:
        return found
    return found._replace(statistic=statistic.normal_score(found))  # on the scale of r*


def _jointly(values: Batch, fit: Estimate, indices: list[int], method: Method) -> Evaluation:
    plain, _, tilde = joint_ratio(values, fit, indices)
    again = lambda refit, k: joint_test(refit, indices, RATIO, values[k]).statistic
    fixed = np.isin(np.arange(fit.parameters), indices)[None]
    null = null_point(fit, tilde, fixed) if method.is_default else tilde.theta
    return with_tails(plain, fit, null, again, method, squared=True)


BOOTSTRAP = Method("bootstrap", _evaluate, _jointly)
