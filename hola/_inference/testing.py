"""From a statistic to a p-value or an interval, with enough draws and honest errors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from hola._errors import HolaError
from hola._inference.draws import with_enough_draws
from hola._inference.estimate import Estimate
from hola._inference.interest import Interest
from hola._inference.interval import Ends, find_ends
from hola._inference.statistic import Evaluation, Method, Statistic
from hola._status import Status, flag
from hola._types import Array

_FURTHER = np.array([0.3, 0.7, 1.2])  # standard errors beyond the value, to look for a spike in r*


def normal_pvalue(z: Array, alternative: str) -> Array:
    from scipy.special import ndtr

    return combine_tails(ndtr(z), ndtr(-z), alternative)


def combine_tails(less: Array, greater: Array, alternative: str) -> Array:
    if alternative == "two-sided":
        return np.minimum(2 * np.minimum(less, greater), 1.0)
    return less if alternative == "less" else greater


def pvalue(found: Evaluation, method: Method, alternative: str, df: int = 1) -> tuple[Array, Array]:
    """The p-value, and the Monte Carlo error: the statistic's, or for a bootstrap the p-value's."""
    if method.name == "bootstrap":
        p = found.greater if df > 1 else combine_tails(found.less, found.greater, alternative)
        sides = 2 if df == 1 and alternative == "two-sided" else 1
        return p, np.sqrt(p * (sides - p) / np.maximum(method.replicates - found.failed, 1))
    if df == 1:
        return normal_pvalue(found.statistic, alternative), found.mc_error
    from scipy.special import chdtrc

    return chdtrc(df, found.statistic), 2 * np.sqrt(found.statistic) * found.mc_error


def evaluate(estimate: Estimate, compute: Callable[[Estimate, Any], Evaluation]) -> Evaluation:
    """`compute(estimate, members)`, with any error that simulation left in the estimate itself."""
    found = with_enough_draws(estimate, compute)
    if not estimate.repeats:
        return found
    others = [compute(repeat, slice(None)).statistic for repeat in estimate.repeats]
    return found._replace(mc_error=np.std([found.statistic, *others], axis=0, ddof=1))


def test(estimate: Estimate, interest: Interest, method: Method, values: Array) -> Evaluation:
    def compute(part: Estimate, members: Any) -> Evaluation:
        statistic = Statistic(part, interest, method)
        found = statistic(values[members])
        return _with_spikes(statistic, values[members], found) if method.name == "rstar" else found

    return evaluate(estimate, compute)


def _with_spikes(statistic: Statistic, values: Array, found: Evaluation) -> Evaluation:
    """Flag a rejection that is the adjustment's doing, and that does not last further out.

    On a flat or two-peaked likelihood, r* can be 5 where r is 0.4. A sound adjustment can be as
    large, with many nuisance parameters, but it changes slowly.
    """
    size = np.abs(found.statistic)
    suspects = np.flatnonzero(size > np.maximum(np.sign(found.statistic) * found.r + 0.5, 1.5))
    if not suspects.size:
        return found
    some = dataclasses.replace(statistic, estimate=statistic.estimate.take(suspects))
    start, side = values[suspects, None], np.sign(found.statistic[suspects, None])
    limits = (start + some.interest.range.lower) / 2, (start + some.interest.range.upper) / 2
    points = np.clip(start - side * some.scale[:, None] * _FURTHER, *limits)
    members = np.repeat(np.arange(len(suspects)), len(_FURTHER))
    further = side * some(points.ravel(), members).statistic.reshape(points.shape)
    path, status = np.c_[size[suspects], further], found.status.copy()
    falls = np.any(path < np.fmax.accumulate(path, axis=1) - 0.1, axis=1)
    status[suspects] |= flag(falls, Status.ERRATIC)
    return found._replace(status=status)


def interval(
    estimate: Estimate, interest: Interest, level: float, method: Method, alternative: str
) -> Ends:
    from scipy.special import ndtri

    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    if method.name == "bootstrap" and tail * (method.replicates + 1) <= 1:
        raise HolaError(f"A {level:.4g} interval needs over {1 / tail:.0f} bootstrap replicates.")
    cut = -float(ndtri(tail))
    ends = with_enough_draws(
        estimate, lambda part, _: find_ends(Statistic(part, interest, method), cut)
    )
    if alternative != "two-sided":
        side = int(alternative == "greater")
        ends.value[:, side] = (interest.range.lower, interest.range.upper)[side]
        ends.status[:, side] = estimate.optimum.status | int(Status.UNBOUNDED)
    return ends
