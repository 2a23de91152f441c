"""Read's (2002) CLs: an upper limit that never excludes a signal which the data could not show.

CLs(ψ) = P(r ≤ observed | ψ) / P(r ≤ observed | no signal), where r is the signed root at ψ, no
signal is the interest's lower bound, and the other parameters are at their constrained estimates.
Half the replicates are drawn under each. All count towards both chances, weighted by their
likelihood ratio (Hesterberg, 1995), so that a small tail needs no more of them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError
from hola._base.special import normal_below
from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Array, Batch
from hola._core.batch import concatenate
from hola._core.constrain import constrain
from hola._inference.bootstrap import FEW_FAILURES, TIE, are_few_distinct, refits
from hola._inference.identities import loglik
from hola._intervals.ends import Ends
from hola._statistics.evaluation import Evaluation, Method, Statistic
from hola._statistics.methods import METHODS
from hola._statistics.ratio import ratio

BAND = normal_below(np.arange(-2.0, 3.0))  # the quantiles of the limits expected with no signal
_MORE_IF_DISCRETE = 20  # times the replicates, where they repeat themselves and so cost few fits
_PRECISION = 0.003  # of a limit, to its distance from no signal
_MOST_STEPS = 40


class _Replicates(NamedTuple):
    r: Array  # NaN where a fit failed
    with_signal: Array  # weights
    without: Array
    times: Array  # that each was drawn


class _Reading(NamedTuple):
    """Of one data set at one value."""

    cls: Array  # for the data, and then for those at each quantile of the `BAND`
    error: float  # the first's, in simulation
    evaluation: Evaluation


def _replicates(statistic: Statistic, value: float, truths: Batch) -> _Replicates:
    """`truths` has θ with the signal, and without."""
    fit, count = statistic.estimate, statistic.method.replicates

    def drawn(numbers: range) -> list[_Replicates]:
        found = []
        for refit, _, times in refits(fit.take(np.zeros(2, int)), truths, np.arange(2), numbers):
            r = Statistic(refit, statistic.interest, METHODS["r"])(np.full(len(times), value)).r
            signal, none = (refit.problem.run(loglik, x[None], effort=Effort.SOME) for x in truths)
            share = np.exp(signal - np.logaddexp(signal, none))
            found.append(_Replicates(r + 0 * share, times * share, times * (1 - share), times))
        return found

    first = concatenate(drawn(range(count)))
    if not are_few_distinct(len(first.times), 2 * count):
        return first
    return concatenate([first, *drawn(range(count, _MORE_IF_DISCRETE * count))])


def _read(statistic: Statistic, value: float) -> _Reading:
    fit, interest = statistic.estimate, statistic.interest
    at, none = ratio(fit, interest, np.array([value])), np.array([interest.range.lower])
    background = constrain(fit, interest, none).optimum
    if has(background.status[0], FAILED):  # the data cannot arise with no signal
        background = background._replace(theta=np.where(at.normal != 0, none, at.hat.theta))
    if np.isnan(at.r[0]):
        return _Reading(np.full(1 + len(BAND), np.nan), np.nan, at.evaluation())
    every = _replicates(statistic, value, np.r_[at.tilde.optimum.theta, background.theta])
    order = np.argsort(every.r)[: np.count_nonzero(~np.isnan(every.r))]
    r, signal, without, times = (x[order] for x in every)
    below = [np.r_[0, np.cumsum(x)] / x.sum() for x in (signal, without)]
    cuts = np.r_[at.r, r[np.searchsorted(below[1][1:], BAND)]]
    # Below every replicate, the lowest one's likelihood ratio is the most that CLs can be.
    counts = np.maximum(np.searchsorted(r, cuts + TIE), 1)
    cls, tail = np.minimum(below[0][counts] / below[1][counts], 1.0), np.s_[: counts[0]]
    parts = (signal[tail] / signal[tail].sum() - without[tail] / without[tail].sum()) ** 2
    drawn, failed = np.array([[every.times.sum()], [every.times.sum() - times.sum()]], float)
    status = at.status & ~int(Status.INFINITE_ESTIMATE)
    found = at.evaluation(less=cls[:1], replicates=drawn, failed=failed)._replace(
        status=status | flag(failed > FEW_FAILURES * drawn, Status.REPLICATES_FAILED)
    )
    return _Reading(cls, cls[0] * np.sqrt(np.sum(parts / times[tail])), found)


def _each_alone(statistic: Statistic) -> list[Statistic]:
    if statistic.interest.index is None or np.isinf(statistic.interest.range.lower):
        raise HolaError(
            'method="cls" needs a parameter whose lower bound means no signal. Declare it as '
            "hola.nonnegative()."
        )
    return [statistic.take(k) for k in np.arange(statistic.estimate.count)[:, None]]


@np.errstate(all="ignore")
def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    readings = map(_read, _each_alone(statistic), values)
    return concatenate([x.evaluation._replace(mc_error=np.array([x.error])) for x in readings])


def _crossing(height: Callable[[float], float], seen: list[float], first: float) -> float:
    """Where a falling `height` of the distance from no signal is 0. It is positive at 0 itself.

    `seen` are the distances that cost nothing. Past the last that is accepted, it doubles.
    """
    for step in range(_MOST_STEPS):
        high = min((x for x in seen if not height(x) > 0), default=np.inf)
        low = max((x for x in seen if x < high), default=0.0)
        if high == np.inf:
            height(2 * low or first)
            continue
        share = height(low) / (height(low) - height(high))
        if np.isnan(share) or high - low < _PRECISION * high:
            return low + share * (high - low)
        point = low + (np.clip(share, 0.02, 0.98) if step % 3 < 2 else 0.5) * (high - low)
        if abs(height(point)) < _PRECISION:
            return point
    return np.inf


def _limits(statistic: Statistic, tail: float) -> Ends:
    """For one data set. The observed limit and the expected ones share their readings."""
    limits, own = statistic.interest.range, statistic.estimate.optimum.status[0]
    readings: dict[float, _Reading] = {}
    seen: list[float] = []

    def height(k: int, distance: float) -> float:
        if distance and distance not in readings:
            readings[distance] = _read(statistic, min(limits.lower + distance, limits.upper))
            seen.append(distance)
        return float(np.log(max(readings[distance].cls[k] if distance else 1.0, 1e-300) / tail))

    first = float(statistic.centre[0] - limits.lower + 2 * statistic.scale[0])
    curves = (functools.partial(height, k) for k in range(1 + len(BAND)))
    found = np.array([_crossing(curve, seen, first) for curve in curves] if first > 0 else np.nan)
    found = np.broadcast_to(np.minimum(limits.lower + found, limits.upper), 1 + len(BAND))
    nearest = readings.get(min(seen, key=lambda x: abs(limits.lower + x - found[0]), default=0))
    status = own if nearest is None else nearest.evaluation.status[0]
    status |= flag(found[0] == np.inf, Status.UNBOUNDED)
    error = 0.0 if nearest is None else nearest.error
    ends = np.array([[limits.lower, found[0]]]), np.array([[own, status]]), np.array([[0, error]])
    return Ends.plain(*ends, statistic)._replace(expected=found[None, 1:])


@np.errstate(all="ignore")
def upper_limits(statistic: Statistic, tail: float) -> Ends:
    return concatenate([_limits(one, tail) for one in _each_alone(statistic)])


CLS = Method("cls", _evaluate, None, can_hold=False)
