"""Severini's (1998) modified profile likelihood, l_M(ψ) = l(θ̃) + ½ log |j̃_λλ| − log |S_λλ|.

Its maximiser ψ_M is the estimate, and sign(ψ_M − ψ) √(2 (l_M(ψ_M) − l_M(ψ))) the statistic. With a
nuisance parameter for each stratum, that does better than r* (Sartori, 2003).
"""

from typing import NamedTuple

import numpy as np

from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Batch
from hola._core.batch import only
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._expectation.jackknife import BINS, jackknife_error
from hola._statistics.evaluation import Evaluation, Method, Statistic, adjusted
from hola._statistics.ratio import Ratio, ratio
from hola._statistics.rstar import adjustments

_ACCURACY = 1e-6  # of the maximiser, in standard errors
_MOST_DOUBLINGS = 12  # of the step, in the search for a bracket
_ROUNDING = 1e-7  # by which a value may seem to beat the maximum
_LARGE = 6.0  # a distance from r at which coverage is under 90% at worst: see studies/limits.py


class Peak(NamedTuple):
    value: Batch
    heights: Batch  # l_M there; and then with a simulated K, without each group of draws
    status: Batch


def _heights(at: Ratio, statistic: Statistic) -> Batch:
    return at.tilde.optimum.value[:, None] + adjustments(at, statistic)[1]


def _peak(estimate: Estimate, interest: Interest) -> Peak:
    """Kept with the estimate, since a result needs it again to report it."""
    index = np.ravel(-1 if interest.index is None else interest.index)
    which = index, np.asarray(interest.component), *interest.rows.values()
    name = interest.function, *(x.tobytes() for x in which)
    if name not in (kept := vars(estimate).setdefault("modified_peaks", {})):
        blank = np.full((estimate.count, 1 + BINS * estimate.problem.simulated), np.nan)
        failed = Peak(blank[:, 0], blank, estimate.optimum.status)
        finite = ~has(failed.status, FAILED | Status.INFINITE_ESTIMATE)
        kept[name] = only(
            finite, _searched, failed, Statistic(estimate, interest, MODIFIED_PROFILE)
        )
    return kept[name]


def _searched(statistic: Statistic) -> Peak:
    from scipy.optimize import elementwise

    centre, scale, limits = statistic.centre, statistic.scale, statistic.interest.range

    def value_at(t: Batch, k: np.ndarray) -> Batch:
        """t is in standard errors from the ML estimate. An open bound is infinitely far."""
        if limits.closed or np.isinf(limits.lower):
            return centre[k] + scale[k] * t
        room = centre[k] - limits.lower
        return limits.lower + room * np.exp(t * np.minimum(scale[k] / room, 1.0))

    def depth(t: Batch, members: np.ndarray) -> Batch:
        """−l_M. Past a closed bound it goes on rising, so that a maximum there is bracketed."""
        k, wanted = members.astype(int), value_at(t, members.astype(int))
        part, values = statistic.take(k), np.clip(wanted, limits.lower, limits.upper)
        heights = _heights(ratio(part.estimate, part.interest, values), part)
        return np.abs(wanted - values) / scale[k] - heights[:, 0]

    everyone = np.arange(len(centre))
    around = elementwise.bracket_minimum(
        depth, 0 * centre, xl0=-0.5, xr0=1.0, args=(everyone,), maxiter=_MOST_DOUBLINGS
    )
    best = elementwise.find_minimum(
        depth, around.bracket, args=(everyone,), tolerances={"xatol": _ACCURACY, "frtol": 1e-15}
    )
    found = around.success & best.success
    values = value_at(np.where(found, best.x, 0.0), everyone)
    for end in (limits.lower, limits.upper) * limits.closed:
        values = np.where(np.abs(values - end) < 10 * _ACCURACY * scale, end, values)
    at = ratio(statistic.estimate, statistic.interest, values)
    heights = np.where(found[:, None], _heights(at, statistic), np.nan)
    return Peak(np.where(found, at.tilde.reached, np.nan), heights, at.status)


def _from_ratio(at: Ratio, statistic: Statistic) -> Evaluation:
    peak, heights = Peak(*statistic.prepared), _heights(at, statistic)
    drop = peak.heights - heights
    z = np.sign(peak.value - at.tilde.reached)[:, None] * np.sqrt(2 * np.maximum(drop, 0))
    z = np.where(drop[:, :1] < -_ROUNDING, np.nan, z)  # another peak is higher
    large = flag(np.abs(z[:, 0] - at.r) > _LARGE, Status.LARGE_ADJUSTMENT)
    plain = at.evaluation(modification=heights[:, 0] - at.tilde.optimum.value)
    plain = plain._replace(status=plain.status | peak.status | large)
    return adjusted(plain, z[:, 0], jackknife_error(z))


def _evaluate(values: Batch, statistic: Statistic) -> Evaluation:
    return _from_ratio(ratio(statistic.estimate, statistic.interest, values), statistic)


MODIFIED_PROFILE = Method(
    "modified_profile", _evaluate, None, _peak, formula=_from_ratio, has_an_estimate=True
)
