"""The careful pass's r*: the fits and covariances for adjustment.py, and the gap at r = 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._base.special import magnitude
from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Arrays, Batch
from hola._core.batch import namespace
from hola._core.constrain import room_of
from hola._core.detour import Detour, with_detour
from hola._core.moments import Points, from_covariances
from hola._core.problem import Problem
from hola._declaration.restriction import moved_into_r, restriction_in
from hola._expectation.jackknife import jackknife_error
from hola._search.newton import Optimum
from hola._statistics.adjustment import Maximum, adjustment
from hola._statistics.evaluation import Evaluation, Statistic, adjusted
from hola._statistics.ratio import Ratio, ratio
from hola._statistics.tangent import from_the_tangent

# Half the width of the gap about the estimate in which the adjustment is 0/0, in standard errors.
GAP, _SIMULATED_GAP = 0.02, 0.15
NEAR_THE_GAP = 5  # half widths, in r
_LARGE = 3.0  # an adjustment past which coverage fails: see studies/limits.py
# The restricted r has little left to gain. More is a spike, as where t's scale trades with its df.
_LARGE_IF_RESTRICTED = 0.6


def irregular(hat: Optimum, tilde: Optimum) -> Batch:
    """On a bound or at infinity, or with an information that is not positive definite."""
    signs = Status.BOUNDARY | Status.SINGULAR_INFORMATION | Status.INFINITE_ESTIMATE
    return has(hat.status | tilde.status, signs)


def has_no_basis(problem: Problem, hat: Optimum, tilde: Optimum, tested: Batch) -> Batch:
    """With a coefficient or a `tested` coordinate at infinity, or with a mean on its edge."""
    running = (hat.diverging != 0) | (tilde.diverging != 0)
    lost = (running & (problem.layout.locations | tested)).any(axis=1)
    status = hat.status | tilde.status
    return lost | has(status, FAILED) | has(status, Status.BOUNDARY) & problem.edged


def _direct(values: Batch, statistic: Statistic) -> Evaluation:
    return _with_shift(ratio(statistic.estimate, statistic.interest, values), statistic)


def from_ratio(at: Ratio, statistic: Statistic) -> Evaluation:
    """r* from a given constrained fit. Within the gap about the estimate it has no value."""
    found = off_the_gap(_with_shift(at, statistic), statistic)
    return adjusted(found, found.r + found.shift, found.mc_error)


def off_the_gap(found: Evaluation, statistic: Statistic) -> Evaluation:
    near = np.abs(found.r) < 2 * _half_gap(statistic)
    return found._replace(shift=np.where(near, np.nan, found.shift))


def adjustments(at: Ratio, statistic: Statistic) -> tuple[Batch, Batch]:
    """The two results of `adjustment`: members × (the estimate, then any jackknife replicates)."""
    estimate, problem = statistic.estimate, statistic.estimate.problem
    hat, tilde = at.hat, at.tilde.optimum
    lost = has_no_basis(problem, hat, tilde, at.normal != 0)
    maxima = Maximum.of(hat, at.normal), Maximum.of(tilde, at.tilde.normal)
    observed = np.array([statistic.method.boundary == "observed"])
    arguments = *maxima, at.r, observed, turned(at, statistic)
    points = Points(hat.theta, tilde.theta, irregular(hat, tilde))
    if statistic.method.name == "tem":
        found = from_the_tangent(adjustment, problem, points, *statistic.prepared, *arguments)
        lost |= (hat.on_bound | tilde.on_bound).any(axis=1)  # the rule needs expected information
    else:
        found = from_covariances(adjustment, problem, points, estimate.rounds, *arguments)
    shifts, modifications = (problem.xp.where(lost[:, None], np.nan, stack) for stack in found)
    if restriction_in(problem.data) is not None:
        moved = np.reshape(moved_into_r(problem.data, hat.theta, tilde.theta), (-1, 1))
        shifts = shifts - np.where(at.r[:, None] == 0, 0.0, moved / at.r[:, None])
        modifications = modifications + moved
    else:
        # Where only θ̃ has a shape at infinity, its score may have no variance under θ̂, as that of
        # normal errors under Student's t. S then spikes, and r = 0.6 became r* = 3.2.
        runs_off = ((tilde.diverging != 0) & (hat.diverging == 0)).any(axis=1)
        shifts = problem.xp.where(runs_off[:, None] & (shifts * at.r[:, None] > 0), 0.0, shifts)
    if statistic.corrections is not None:
        by_rule = points.with_i_tilde & ~observed
        shifts += statistic.corrections[np.arange(len(shifts)), 1 * (at.r < 0), 1 * by_rule]
    return shifts, modifications


def turned(at: Ratio, statistic: Statistic) -> Batch:
    return (at.tilde.multiplier * at.r < 0) & (statistic.interest.index is None)


def _with_shift(at: Ratio, statistic: Statistic) -> Evaluation:
    """r, with the adjustment in `shift`."""
    (shifts, modifications), estimate = adjustments(at, statistic), statistic.estimate
    room = room_of(estimate, statistic.interest, at.tilde.optimum)
    return at.evaluation(
        shift=shifts[:, 0],
        nuisance=-modifications[:, 0] / at.r,
        modification=modifications[:, 0],
        room=estimate.problem.xp.where(turned(at, statistic), np.inf, room),
        mc_error=jackknife_error(shifts),
    )


class _Gap(NamedTuple):
    """The adjustment is 0/0 at the estimate, so it is drawn as a line between the gap's ends."""

    going: Batch
    point: Batch
    last: Batch  # the other end, while it is still to come
    ends: Batch  # members × ends × the fields in `_ACROSS`


_ACROSS = ("shift", "nuisance", "mc_error")


def _half_gap(statistic: Statistic) -> float:
    exact = statistic.method.name == "tem" or not statistic.estimate.problem.simulated
    return GAP if exact else _SIMULATED_GAP


def _near_the_estimate(found: Evaluation, statistic: Statistic) -> Batch:
    near = magnitude(found.r) < NEAR_THE_GAP * _half_gap(statistic)
    return near if statistic.gain is None else near & ~_stuck(statistic)


def _stuck(statistic: Statistic) -> Batch:
    """On the interest's own bound, with no maximum past it. r* is then continuous as it stands."""
    return namespace(statistic.gain).isnan(statistic.gain)


def _enter_gap(found: Evaluation, statistic: Statistic) -> _Gap:
    xp, centre, limits = namespace(found.r), statistic.centre, statistic.interest.range
    half = _half_gap(statistic) * statistic.scale
    left, right = (xp.clip(x, limits.lower, limits.upper) for x in (centre - half, centre + half))
    blank = xp.full((len(left), 2, len(_ACROSS)), np.nan)
    return _Gap(magnitude(found.reached - centre) < half, left, right, blank)


def _at_an_end(gap: _Gap, here: Evaluation, statistic: Statistic) -> _Gap:
    xp, limits = namespace(here.r), statistic.interest.range
    inside = (gap.point > limits.lower) & (gap.point < limits.upper) & ~xp.isnan(here.shift)
    fields = xp.stack([xp.where(inside, getattr(here, name), np.nan) for name in _ACROSS], axis=1)
    ends = xp.stack([gap.ends[:, 1], fields], axis=1)
    return _Gap(~xp.isnan(gap.last), gap.last, gap.last * np.nan, ends)


def _across_the_gap(found: Evaluation, gap: _Gap, statistic: Statistic) -> Evaluation:
    """If one end has no adjustment, the other's serves."""
    xp = namespace(found.r)
    offset = (found.reached - statistic.centre) / (_half_gap(statistic) * statistic.scale)
    ends = xp.where(xp.isnan(gap.ends[..., :1]), gap.ends[:, ::-1], gap.ends)
    line = ends[:, 0] + (ends[:, 1] - ends[:, 0]) * (offset[:, None] + 1) / 2
    within = magnitude(offset) < 1
    return found._replace(
        **{n: xp.where(within, line[:, k], getattr(found, n)) for k, n in enumerate(_ACROSS)}
    )


_SMOOTHING = Detour(_near_the_estimate, _enter_gap, _at_an_end, _across_the_gap)


def smoothed(
    direct: Callable[[Batch, Statistic], Evaluation], values: Batch, statistic: Statistic
) -> Evaluation:
    """What `direct` gives, with its `shift` drawn as a line across the gap about the estimate."""
    return with_detour(direct, statistic.blank, values, _SMOOTHING, statistic)


def rstar(values: Batch, statistic: Statistic) -> Evaluation:
    """The papers' statistic, made smooth through the estimate."""
    found = smoothed(_direct, values, statistic)
    if statistic.gain is not None:
        # With no maximum past the bound, the formula takes no account of the score there, and only
        # its nuisance part has a basis. Twice that part keeps the size: see studies/limits.py.
        xp, stuck = namespace(found.r), _stuck(statistic)
        most = 2 * xp.nan_to_num(found.nuisance, posinf=0, neginf=0)
        shift = xp.clip(found.shift, xp.minimum(most, 0), xp.maximum(most, 0))
        status = found.status | flag(stuck & (magnitude(found.r) > 1e-3), Status.OWN_BOUND)
        found = found._replace(shift=xp.where(stuck, shift, found.shift), status=status)
    return adjusted(found, found.r + found.shift, found.mc_error)


def flagged_if_large(found: Evaluation, data: Arrays) -> Evaluation:
    large = magnitude(found.statistic - found.r) > _LARGE
    large &= (magnitude(found.shift) > _LARGE) & (magnitude(found.nuisance) > _LARGE / 2)
    if restriction_in(data) is not None:
        large |= magnitude(found.statistic) - magnitude(found.r) > _LARGE_IF_RESTRICTED
    return found._replace(status=found.status | flag(large, Status.LARGE_ADJUSTMENT))


def finished(found: Evaluation, statistic: Statistic) -> Evaluation:
    """With a flag on a large adjustment, and with r from the maximum within the range."""
    found = flagged_if_large(found, statistic.estimate.problem.data)
    if (gain := statistic.gain) is None:
        return found
    xp = namespace(gain)
    squared = xp.where(gain > 0, xp.maximum(found.r**2 - 2 * gain, 1e-300), 1.0)
    r = xp.where(gain > 0, xp.sign(found.r) * xp.sqrt(squared), found.r)
    return found._replace(r=r, status=found.status | flag(gain != 0, Status.BOUNDARY))
