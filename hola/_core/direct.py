"""An interval's ends, solved for directly and then checked. What fails a check is left to the scan.

On each side, let t be the distance from the estimate, and h(t) the statistic, signed so that it
rises outwards. The end solves h(t) = cut.

1. Newton's method starts from Wald's end, and each fit starts from the one before. The profile's
   slope l′ gives r's, since r r′ = −l′. Once r is near the cut, the adjustment is added, and its
   slow change is taken from the last two steps.
2. The fit at the end is confirmed, by a search from every start if there is any doubt of it.
3. A few probes show that r rises through the end, and goes on rising well past it.
4. The guard, if r* needs it there, must leave the end as it is.
"""

from typing import NamedTuple

import numpy as np

from hola._core.batch import choose, iterate, only
from hola._core.constrain import confirmed, follow, tangent_at
from hola._core.evaluation import Evaluation, Statistic
from hola._core.ratio import Ratio, ratio_at
from hola._core.scan import SIDES, limits_of, plan_for
from hola._search.lagrangian import Constrained
from hola._status import Status, flag, has
from hola._types import Batch

_MOST_STEPS = 16
_LONGEST_STEP = 4.0  # a step changes t by no more than this factor
_ADJUST_WITHIN = 0.3  # of the cut, from where r is near enough for the adjustment to be wanted
_INSIDE_A_WALL = 1e-5  # standard errors: a search cannot stand on a region's wall itself
_PROBE_RISE, _MARGIN, _MOST_PROBES = 0.6, 1.0, 5  # in r: from probe to probe, and in all
_SAME_PEAK = 1e-7  # in the log-likelihood
_REGULAR = int(Status.BOUNDARY)  # the one flag that does not call for the scan


class Solved(NamedTuple):
    value: Batch
    status: Batch
    mc_error: Batch
    checked: Batch  # where this is false, the other fields mean nothing


class _Ray(NamedTuple):
    """One side of one estimate."""

    statistic: Statistic
    side: Batch
    centre: Batch
    scale: Batch
    room: Batch  # to the end of the range

    def value(self, t: Batch) -> Batch:
        """The interest at the distance t. An open bound is approached geometrically."""
        lower, upper = limits_of(self.statistic)
        limit = np.where(self.side < 0, lower, upper)
        near = np.where(t < self.room, self.centre + self.side * t, limit)
        if self.statistic.interest.range.closed:
            return near
        return np.where(np.isinf(limit), near, limit - self.side * self.room * self.speed(t))

    def speed(self, t: Batch) -> Batch:
        """|d value / dt|."""
        return np.ones_like(t) if self.statistic.interest.range.closed else np.exp(-t / self.room)

    @property
    def reach(self) -> Batch:
        """The greatest t."""
        return self.room if self.statistic.interest.range.closed else self.room + np.inf


class _Point(NamedTuple):
    t: Batch
    theta: Batch
    tangent: Batch  # dθ / dt
    r: Batch  # signed like h
    slope: Batch  # dr / dt


class _Search(NamedTuple):
    going: Batch
    solved: Batch
    steps: Batch
    t: Batch  # to try next; or once solved, the end
    accepted: Batch  # the greatest t that is known to be
    rejected: Batch  # and the least that is
    wall: Batch  # the t past which no parameter gives the interest that value
    last: _Point
    fit: Constrained  # there
    found: Evaluation
    shift: Batch  # h − r there; NaN until the adjustment is wanted


def applies(statistic: Statistic, cut: float) -> Batch:
    """The members for which nothing is known that calls for the scan."""
    estimate = statistic.estimate
    hat = estimate.optimum
    if statistic.method.formula is None:
        return np.zeros(estimate.count, bool)
    second_peak = hat.rival > hat.value - (cut + _MARGIN) ** 2 / 2
    past_its_bound = False if statistic.gain is None else statistic.gain != 0
    irregular = (hat.status & ~_REGULAR != 0) | estimate.degenerate | estimate.adds_peaks
    return ~(irregular | second_peak | past_its_bound) & (cut > 0)


def solve_ends(statistic: Statistic, cut: float, asked: np.ndarray, near: Batch | None) -> Solved:
    """Members × sides, for the sides that are `asked`. `near` are ends from fewer draws."""
    count = statistic.estimate.count
    members, sides = np.repeat(np.arange(count), 2), np.tile(SIDES, count)
    centre, scale = statistic.centre[members], statistic.scale[members]
    room = np.abs(np.tile(limits_of(statistic), count) - centre)
    rays = _Ray(statistic.take(members), sides, centre, scale, room)
    first = cut * scale
    if near is not None:
        first = np.where(np.isfinite(gap := np.abs(near.ravel() - centre)) & (gap > 0), gap, first)
    solve = lambda rays, first: _solve(rays, first, cut, near is not None)
    status = rays.statistic.estimate.optimum.status
    on_the_bound = Solved(centre, status | _REGULAR, 0 * centre, np.ones(2 * count, bool))
    found = only(np.tile(asked, count) & (room > 0), solve, on_the_bound, rays, first)
    return Solved(*(field.reshape(count, 2) for field in found))


def _solve(rays: _Ray, first: Batch, cut: float, adjust_at_once: bool) -> Solved:
    statistic, zero = rays.statistic, np.zeros(len(first))
    hat, yes = statistic.estimate.optimum, zero == 0
    tangent = rays.side[:, None] * tangent_at(statistic.estimate, statistic.interest)
    origin = _Point(zero, hat.theta, tangent, zero, 1 / rays.scale)
    fit, shift = (
        Constrained(hat, tangent, zero, rays.centre),
        zero + (0 if adjust_at_once else np.nan),
    )
    bounds = zero, zero + np.inf, rays.reach
    begin = _Search(
        yes, ~yes, zero, np.minimum(first, rays.reach), *bounds, origin, fit, statistic.blank, shift
    )
    end = iterate(lambda old, rays: _step(old, rays, cut), begin, rays)
    unsolved = Solved(zero + np.nan, hat.status, zero, ~yes)
    return only(end.solved, _checked, unsolved, end, rays)


def _visit(rays: _Ray, last: _Point, t: Batch, confirm: bool = False) -> tuple[_Point, Ratio]:
    """The fit at t, from the last one moved along its tangent."""
    estimate, interest, values = rays.statistic.estimate, rays.statistic.interest, rays.value(t)
    fit = follow(estimate, interest, values, last.theta, last.tangent * (t - last.t)[:, None])
    fit = confirmed(fit, estimate, interest, values) if confirm else fit
    at, theta = ratio_at(estimate, interest, values, fit), fit.optimum.theta
    apart = (np.abs(t - last.t) > 1e-6 * t)[:, None]  # or else rounding would spoil the secant
    tangent = np.where(apart, (theta - last.theta) / (t - last.t)[:, None], last.tangent)
    return _Point(t, theta, tangent, -rays.side * at.r, fit.multiplier / at.r * rays.speed(t)), at


def _newton(point: _Point, rise: Batch, slope: Batch) -> Batch:
    """The t at which h has risen by `rise`, if h is near a power of t, as r is."""
    factor = np.maximum(1 + rise / point.r, 1e-3) ** (point.r / (point.t * slope))
    return point.t * np.clip(factor, 1 / _LONGEST_STEP, _LONGEST_STEP)


def _step(old: _Search, rays: _Ray, cut: float) -> _Search:
    statistic, t = rays.statistic, old.t
    here, at = _visit(rays, old.last, t)
    fitted = at.status & ~_REGULAR == 0
    at_the_wall = t >= old.wall
    adjusted = ~np.isnan(old.shift) | (np.abs(here.r - cut) < _ADJUST_WITHIN) | at_the_wall
    adjusted = fitted & (
        adjusted | (statistic.method.name == "r") | (old.steps >= _MOST_STEPS // 3)
    )
    found = only(adjusted, statistic.method.formula, at.evaluation(), at, statistic)
    excess = -rays.side * found.statistic - cut
    shift = np.where(adjusted, excess + cut - here.r, np.nan)

    drift = (shift - old.shift) / (t - old.last.t) * (old.steps > 0)
    onward = _newton(here, -excess, here.slope + np.nan_to_num(drift, posinf=0, neginf=0))
    accepted = np.where(adjusted & (excess <= 0), t, old.accepted)
    rejected = np.where(adjusted & (excess > 0) | ~fitted, t, old.rejected)
    halved = np.minimum((np.maximum(accepted, old.last.t * ~fitted) + rejected) / 2, 2 * t)
    onward = np.where(
        (onward >= accepted) & (onward <= rejected) & (here.slope > 0), onward, halved
    )

    out_of_range = has(at.status, Status.OUT_OF_RANGE)
    reached = rays.side * (at.tilde.reached - rays.centre) - _INSIDE_A_WALL * rays.scale
    wall = np.where(out_of_range, np.maximum(reached, _INSIDE_A_WALL * rays.scale), old.wall)
    stands_on_it = out_of_range & (reached < _INSIDE_A_WALL * rays.scale)
    onward = np.where(out_of_range, wall, np.minimum(onward, wall))

    close = np.abs(excess) <= plan_for(statistic).accuracy[0]
    regular = (found.status & ~_REGULAR == 0) & adjusted
    solved = regular & (close & (here.slope > 0) | at_the_wall & (excess <= 0)) | stands_on_it
    lost = fitted & (found.status & ~_REGULAR != 0) | has(at.status, Status.LOCAL_MAXIMUM)
    going = ~solved & ~lost & (old.steps + 1 < _MOST_STEPS) & ~(at_the_wall & ~fitted)
    latest = choose(
        fitted, (here, at.tilde, found, shift), (old.last, old.fit, old.found, old.shift)
    )
    return _Search(going, solved, old.steps + 1, onward, accepted, rejected, wall, *latest)


def _checked(end: _Search, rays: _Ray) -> Solved:
    statistic, value, status = rays.statistic, rays.value(end.t), end.found.status
    on_a_wall = end.t >= end.wall
    of_a_region = on_a_wall & (end.wall < rays.reach)
    checked = only(~on_a_wall, _is_the_end, on_a_wall, end, rays)
    checked, value = only(of_a_region, _is_the_wall, (checked, value), end, rays)
    found = only(
        checked & (end.last.t > 0), statistic.method.settle, end.found, end.found, statistic
    )
    checked &= on_a_wall | ~has(found.status, Status.GUARDED)
    status = found.status | status | flag(on_a_wall, Status.BOUNDARY)
    return Solved(value, status, found.mc_error * ~on_a_wall, checked)


def _is_the_wall(end: _Search, rays: _Ray) -> tuple[Batch, Batch]:
    """Whether no start gets past it; and where exactly it is."""
    beyond = _visit(rays, end.last, end.wall + rays.scale, confirm=True)[1]
    return has(beyond.status, Status.OUT_OF_RANGE), beyond.tilde.reached


class _Probing(NamedTuple):
    going: Batch
    rising: Batch
    count: Batch
    last: _Point


def _is_the_end(end: _Search, rays: _Ray) -> Batch:
    statistic, last = rays.statistic, end.last
    best = confirmed(end.fit, statistic.estimate, statistic.interest, rays.value(last.t))
    inner = _visit(rays, last, last.t / 2)[0]
    sound = (best.optimum.value < end.fit.optimum.value + _SAME_PEAK) & (inner.r < last.r)

    def probe(old: _Probing, rays: _Ray, at_the_end: Batch) -> _Probing:
        t = np.minimum(_newton(old.last, _PROBE_RISE, old.last.slope), rays.reach)
        here, at = _visit(rays, old.last, t, confirm=True)
        walled = has(at.status, Status.OUT_OF_RANGE)
        rising = walled | (here.r > old.last.r) & ((here.slope > 0) | (t == rays.reach))
        far_enough = walled | (here.r > at_the_end + _MARGIN) | (t == rays.reach)
        more = old.count + 1 < _MOST_PROBES
        return _Probing(
            rising & ~far_enough & more, rising & (far_enough | more), old.count + 1, here
        )

    return iterate(probe, _Probing(sound, sound, 0 * last.t, last), rays, last.r).rising
