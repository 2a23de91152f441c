"""An interval's ends, solved for directly and then checked. What fails a check is left to the scan.

Along each ray (rays.py), let h(t) be the statistic, signed so that it rises. The end solves
h(t) = cut. All the rays of a batch take each step together.

1. Newton's method starts from Wald's end, and works on r alone until that is near the cut. Then it
   adds the adjustment h − r, whose slow change it takes from the last two steps.
2. The fit at the end is confirmed, by a search from every start if there is any doubt of it.
3. A few probes show that r rises through the end, and goes on rising well past it. Near a bound
   the first shows that of the statistic too.
4. The guard, if r* needs it there, must leave the end as it is.

`make stress` compares the ends with a dense scan, on likelihoods with two peaks.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from hola._base.status import Status, flag, has
from hola._base.types import Batch
from hola._core import constrain
from hola._core.batch import choose, iterate, only
from hola._intervals.rays import Point, Rays
from hola._intervals.scan import plan_for
from hola._search.lagrangian import Constrained
from hola._statistics.evaluation import Evaluation, Statistic
from hola._statistics.quick.answer import LEAST_RISE, MARGIN, MOST_PROBES, PROBE_RISE, WATCHED_ROOM
from hola._statistics.ratio import Ratio

_MOST_STEPS = 16
_STEADY = 0.2  # of r's slope
_FAR_OUT = 50  # standard errors, from where the scan's long strides serve a simulated K better
_STEPS_ON_R = 5  # at most, before the adjustment is added
_ADJUST_WITHIN = 0.3  # of the cut, from where r is near enough for that
_INSIDE_A_WALL = 1e-5  # standard errors: a search cannot stand on a region's wall itself
_SURE = 3  # Monte Carlo errors short of the cut, at a wall that is accepted beyond doubt
SAME_PEAK = 1e-7  # in the log-likelihood
_roughly = functools.partial(constrain.follow, roughly=True)


class Solved(NamedTuple):
    value: Batch
    status: Batch
    mc_error: Batch
    checked: Batch  # where this is false, the other fields mean nothing


class _Latest(NamedTuple):
    """What is known at the last t that had a fit."""

    point: Point
    fit: Constrained
    found: Evaluation
    shift: Batch  # h − r; NaN until the adjustment is added


class _Search(NamedTuple):
    going: Batch
    solved: Batch
    steps: Batch
    t: Batch  # to try next; or once solved, the end
    accepted: Batch  # the greatest t that is known to be
    rejected: Batch  # and the least that is
    wall: Batch  # the t past which no parameter gives the interest that value
    latest: _Latest


def _regular(status: Batch) -> Batch:
    """A bound is the one flag that does not call for the scan."""
    return status & ~int(Status.BOUNDARY) == 0


def applies(statistic: Statistic, cut: float) -> Batch:
    """The members for which nothing is known that calls for the scan."""
    estimate, hat = statistic.estimate, statistic.estimate.optimum
    if statistic.method.formula is None or cut <= 0:
        return np.zeros(estimate.count, bool)
    second_peak = hat.rival.value > hat.value - (cut + MARGIN) ** 2 / 2
    past_its_bound = False if statistic.gain is None else statistic.gain != 0
    odd = second_peak | past_its_bound | estimate.degenerate | estimate.adds_peaks
    return _regular(hat.status) & ~odd


def solve_ends(statistic: Statistic, cut: float, asked: np.ndarray, near: Batch | None) -> Solved:
    """Members × sides, for the sides that are `asked`. `near` is as for `find_ends`."""
    rays, count = Rays.of(statistic), statistic.estimate.count
    first, wanted = cut * rays.scale, np.tile(asked, count)
    if near is not None:
        wanted &= ~np.isnan(near.ravel())
        known = rays.distance(near.ravel())
        first = np.where(np.isfinite(known) & (known > 0), known, first)
    solve = lambda rays, first: _solve(rays, first, cut, adjust_at_once=near is not None)
    status = rays.statistic.estimate.optimum.status | int(Status.BOUNDARY)
    on_the_bound = Solved(rays.centre, status, np.zeros(2 * count), np.ones(2 * count, bool))
    found = only(wanted & (rays.room > 0), solve, on_the_bound, rays, first)
    return Solved(*(field.reshape(count, 2) for field in found))


def _solve(rays: Rays, first: Batch, cut: float, adjust_at_once: bool) -> Solved:
    statistic, origin, zero = rays.statistic, rays.origin(), np.zeros(len(first))
    hat = statistic.estimate.optimum
    normal = statistic.interest.at(statistic.estimate.problem, hat.theta)[1]
    free = Constrained(hat, normal, multiplier=zero, reached=rays.centre)
    begin = _Search(
        going=zero == 0,
        solved=zero != 0,
        steps=zero,
        t=np.minimum(first, rays.reach),
        accepted=zero,
        rejected=zero + np.inf,
        wall=rays.reach,
        latest=_Latest(origin, free, statistic.blank, zero if adjust_at_once else zero + np.nan),
    )
    end = iterate(lambda old, rays: _step(old, rays, cut), begin, rays)
    unsolved = Solved(zero + np.nan, hat.status, zero, checked=zero != 0)
    return only(end.solved, functools.partial(_checked, cut=cut), unsolved, end, rays)


def _step(old: _Search, rays: Rays, cut: float) -> _Search:
    statistic, t, last = rays.statistic, old.t, old.latest
    here, at = rays.visit(t, last.point)
    fitted, at_the_wall = _regular(at.status), t >= old.wall

    # h − cut, where h is r until the adjustment is wanted.
    begun = ~np.isnan(last.shift) | (statistic.method.name == "r") | (old.steps >= _STEPS_ON_R)
    adjusted = fitted & (begun | at_the_wall | (np.abs(here.r - cut) < _ADJUST_WITHIN))
    formula = cast(Callable[..., Evaluation], statistic.method.formula)
    found = only(adjusted, formula, at.evaluation(), at, statistic)
    excess = -rays.side * found.statistic - cut
    shift = np.where(adjusted, excess + cut - here.r, np.nan)

    # Newton's step, with h′ = r′ + the shift's secant. If that leaves the bracket, halve it.
    drift = (shift - last.shift) / (t - last.point.t) * (old.steps > 0)
    newton = here.after_rising(-excess, here.slope + np.nan_to_num(drift, posinf=0, neginf=0))
    accepted = np.where(adjusted & (excess <= 0), t, old.accepted)
    rejected = np.where(adjusted & (excess > 0) | ~fitted, t, old.rejected)
    inner = np.where(fitted, accepted, np.maximum(accepted, last.point.t))
    within = (newton >= accepted) & (newton <= rejected) & (here.slope > 0)
    onward = np.where(within, newton, np.minimum((inner + rejected) / 2, 2 * t))

    # A function of the parameters can have a range that ends, as a correlation's does at 1.
    too_far, least = has(at.status, Status.OUT_OF_RANGE), _INSIDE_A_WALL * rays.scale
    to_the_wall = rays.side * (at.tilde.reached - rays.centre) - least
    wall = np.where(too_far, np.maximum(to_the_wall, least), old.wall)
    onward = np.where(too_far, wall, np.minimum(onward, wall))

    # Once the shift's drift is known, the last step gains two digits unseen.
    steady = np.isfinite(drift) & (old.steps > 0) & (np.abs(drift) < _STEADY * here.slope)
    tolerance = plan_for(statistic).tolerance * np.where(steady & statistic.is_noisy, 10, 1)
    at_the_root = (np.abs(excess) <= tolerance) & (here.slope > 0)
    solved = adjusted & _regular(found.status) & (at_the_root | at_the_wall & (excess <= 0))
    solved |= too_far & (to_the_wall < least)  # the estimate itself is on the wall
    lost = fitted & ~_regular(found.status) | ~fitted & at_the_wall
    lost |= has(at.status, Status.LOCAL_MAXIMUM) | (old.steps + 1 >= _MOST_STEPS)
    lost |= statistic.is_noisy & (accepted > _FAR_OUT * rays.scale)
    latest = choose(fitted, _Latest(here, at.tilde, found, shift), last)
    return _Search(~solved & ~lost, solved, old.steps + 1, onward, accepted, rejected, wall, latest)


def _checked(end: _Search, rays: Rays, cut: float) -> Solved:
    statistic, found, on_a_wall = rays.statistic, end.latest.found, end.t >= end.wall
    checked = only(~on_a_wall, _is_the_end, on_a_wall, end.latest, rays)
    of_a_region = on_a_wall & (end.wall < rays.reach)
    checked, value = only(of_a_region, _is_the_wall, (checked, rays.value(end.t)), end, rays)
    visited = end.latest.point.t > 0
    found = only(checked & visited, statistic.method.settle, found, found, statistic)
    checked = checked & (on_a_wall | ~has(found.status, Status.GUARDED))
    status = found.status | flag(on_a_wall, Status.BOUNDARY)
    surely = on_a_wall & ~(np.abs(found.statistic) + _SURE * found.mc_error > cut)
    return Solved(value, status, found.mc_error * ~surely, checked)


def _is_the_wall(end: _Search, rays: Rays) -> tuple[Batch, Batch]:
    """Whether no start gets past it; and where exactly it is."""
    beyond = rays.visit(end.wall + rays.scale, end.latest.point, by=constrain.checked)[1]
    return has(beyond.status, Status.OUT_OF_RANGE), beyond.tilde.reached


class _Probing(NamedTuple):
    going: Batch
    rising: Batch
    probes: Batch
    last: Point


def _is_the_end(end: _Latest, rays: Rays) -> Batch:
    statistic, point = rays.statistic, end.point
    best = constrain.confirmed(end.fit, statistic.estimate, statistic.interest, rays.value(point.t))
    halfway = rays.visit(point.t / 2, point, by=_roughly)[0]
    sound = (best.optimum.value < end.fit.optimum.value + SAME_PEAK) & (halfway.r < point.r)
    begin = _Probing(sound, sound, np.zeros(len(sound)), point)
    probed = iterate(_probe, begin, rays, end)
    last = probed.last
    flattening = probed.rising & (last.t > last.r * rays.scale) & (last.t < rays.reach)
    return only(flattening, _rises_further_out, probed.rising, last, rays)


def _rises_further_out(last: Point, rays: Rays) -> Batch:
    """A profile that is flatter than Wald's parabola may be turning up to a second peak."""
    t = np.minimum(2 * last.t, rays.reach)
    # A search from every start would cost more than the interval.
    here, at = rays.visit(t, last, by=_roughly)
    return _walled(at) | _has_risen(last, here, rays)


def _walled(at: Ratio) -> Batch:
    """A probe that finds no fit shows nothing against the end."""
    return has(at.status, Status.OUT_OF_RANGE | Status.NOT_CONVERGED)


def _has_risen(last: Point, here: Point, rays: Rays) -> Batch:
    """r is higher than at the last probe, and still rising unless the range ends here."""
    return (here.r > last.r) & ((here.slope > 0) | (here.t == rays.reach))


def _keeps_up(at: Ratio, end: _Latest, rays: Rays) -> Batch:
    """Whether the statistic has risen from the end by enough of what r has."""
    found = cast(Callable[..., Evaluation], rays.statistic.method.formula)(at, rays.statistic)
    rise, rise_of_r = found.statistic - end.found.statistic, found.r - end.found.r
    return rise / rise_of_r > LEAST_RISE


def _probe(old: _Probing, rays: Rays, end: _Latest) -> _Probing:
    last = old.last
    t = np.minimum(last.after_rising(PROBE_RISE, last.slope), rays.reach)
    here, at = rays.visit(t, last, by=constrain.checked)
    walled = _walled(at)  # if even the careful search finds no fit, the scan could see no further
    rising = walled | _has_risen(last, here, rays)
    # With a simulated K that would cost a quarter more draws.
    watched = (old.probes == 0) & (end.found.room < WATCHED_ROOM) & (not rays.statistic.is_noisy)
    rising = only(rising & ~walled & watched, _keeps_up, rising, at, end, rays)
    far_enough = walled | (t == rays.reach) | (here.r > end.point.r + MARGIN)
    more = old.probes + 1 < MOST_PROBES
    going = rising & ~far_enough & more
    return _Probing(going, rising & (far_enough | more), old.probes + 1, here)
