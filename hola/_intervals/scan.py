"""A table of a statistic, from the estimate outwards on both sides, until it clearly rejects."""

from typing import NamedTuple

import numpy as np

from hola._base.special import magnitude
from hola._base.status import UNSOUND, Status, has
from hola._base.types import Batch
from hola._core.batch import each, iterate, namespace, only
from hola._search.newton import Peak
from hola._statistics.evaluation import Statistic
from hola._statistics.guard import unguarded

SIDES = np.array([-1, 1])
# The spacing of the points is checked by benchmarks/two_peaks.py.
_FAR = np.geomspace(8, 1e8, 24)  # standard errors, for a side that is slow to reject
_BENT = 4  # and from where any likelihood is far from its parabola
_SEAM_ROUNDS, _SEAM_POINTS = 4, 7  # a cell with a jump is cut so often, at so many points
_MOVE = 0.04  # how far more draws may move an end, as a share of its distance from the estimate
# A statistic has levelled off once a step changes it by less than this share of what is left to
# the cut. That is believed only so many standard errors out, or so near to an open bound.
_LEVEL, _LEVEL_FROM, _LEVEL_WITHIN = 0.03, 30, 0.01
_NEAREST = 200  # e-folds towards an open bound
# Where a side has no end, the standard error says little of where a gap may be. These further
# points are multiples of the estimate, and distances from it in standard errors.
_ABOUT_ZERO = np.array([-3, -1, -0.3, -0.1, 0, 0.1, 0.3, 0.6, 3])
_CLOSER = (SIDES[:, None] * 4.0 ** -np.arange(1.5, 5)).ravel()


class Plan(NamedTuple):
    distances: np.ndarray  # from the estimate in standard errors, a row for each group of points
    margin: float  # by which a side's last point must be rejected: one just past it may come back
    tolerance: float  # of the statistic at a root
    resolution: float  # of a root, as a share of its bracket

    @classmethod
    def of(
        cls, groups: list[np.ndarray], margin: float, tolerance: float, resolution: float
    ) -> "Plan":
        """Groups are made equally long by repeating their first point, which is then skipped."""
        width = max(map(len, groups))
        distances = np.array([np.pad(g, (width - len(g), 0), "edge") for g in groups])
        return cls(distances, margin, tolerance, resolution)


_STEPS = [np.array([1.5, 2.7]), *np.r_[4, 5.7, _FAR[:3], _FAR[3::3], _FAR[-1]][:, None]]
_DENSE = [np.arange(0, 3.1, 0.25), 3 * 1.15 ** np.arange(1, 7), *_FAR.reshape(-1, 4)]
_THOROUGH = Plan.of(_DENSE, margin=1.0, tolerance=1e-10, resolution=1e-10)
# With a simulated K each point is costly, and the last step gains two digits unseen.
_LEAN = Plan.of(_STEPS, margin=0.0, tolerance=1e-3, resolution=1e-4)
# So it is with a solver, whose own error is about that.
_OF_A_SOLVER = Plan.of(_STEPS, margin=1.0, tolerance=1e-4, resolution=1e-5)
# The bootstrap's p-value moves in steps.
_STEPWISE = Plan.of(_STEPS, margin=0.0, tolerance=0.005, resolution=0.004)


def plan_for(statistic: Statistic) -> Plan:
    if statistic.method.name == "bootstrap":
        return _STEPWISE
    if statistic.is_noisy:
        return _LEAN
    return _OF_A_SOLVER if statistic.estimate.problem.likelihood.has_a_solver else _THOROUGH


class Table(NamedTuple):
    """Members × slots, in rising order of the tested value, with NaN in the slots not yet used."""

    values: Batch
    z: Batch
    status: Batch


class _Scan(NamedTuple):
    going: Batch
    group: Batch  # the next to try
    seams: Batch  # rounds spent on them
    outward: Batch  # members × sides: still exploring
    rejected: Batch  # members × sides: at the outermost point so far
    outermost_z: Batch
    table: Table


def limits_of(statistic: Statistic) -> np.ndarray:
    return np.array([statistic.interest.range.lower, statistic.interest.range.upper])


def scan(statistic: Statistic, cut: float | Batch, near: Batch | None) -> Table:
    """It looks first about `near`: ends from fewer draws. A side where that is NaN is left out."""
    xp, plan, centre = statistic.estimate.problem.xp, plan_for(statistic), statistic.centre
    outward = (statistic.running[:, None] != SIDES) & ~xp.isnan(centre[:, None])
    left_out = outward & False if near is None else np.isnan(near)
    outward &= ~left_out
    slots = 2 * (len(np.unique(plan.distances)) + _seam_rounds(statistic) * _SEAM_POINTS)
    rivals = _rivals(statistic, cut)
    slots += rivals.shape[1] + (len(_ABOUT_ZERO) + len(_CLOSER)) * (xp is np)
    empty, zero = xp.full((len(centre), slots), np.nan), xp.zeros(len(centre), int)
    table = Table(empty, empty, xp.zeros(empty.shape, int))
    begin = _Scan(outward.any(axis=1), zero, zero, outward, left_out, empty[:, :2], table)
    step = lambda old, *context: _next_group(old, cut, *context)
    end = iterate(step, begin, statistic, centre, statistic.scale, near, rivals)
    if xp is not np:
        return end.table
    endless = np.any(outward & ~end.rejected & np.isinf(limits_of(statistic)), axis=1)
    return only(endless & (statistic.running == 0), _closer, end.table, end.table, statistic)


def _closer(table: Table, statistic: Statistic) -> Table:
    centre, scale = statistic.centre[:, None], statistic.scale[:, None]
    values = np.hstack([centre * _ABOUT_ZERO, centre + scale * _CLOSER])
    values = np.where(statistic.interest.range.contains(values), values, np.nan)
    found = statistic.over(values)
    z = statistic.normal_score(found)
    return _merged(table, Table(np.where(np.isnan(z), np.nan, values), z, found.status))


def _rivals(statistic: Statistic, cut: float | Batch) -> Batch:
    """Members × peaks: the interest at the other known ones that are high enough, or NaN.

    The valley before one may be deep, so the scan goes out that far, and looks at the peak itself.
    Where the peaks were sought, the points halfway between them follow.
    """
    problem, hat = statistic.estimate.problem, statistic.estimate.optimum
    peaks = Peak(hat.rival.theta[:, None], hat.rival.value[:, None])
    if (more := statistic.estimate.peaks) is not None:
        peaks = Peak(*map(np.hstack, zip(peaks, more, strict=True)))
    high = peaks.value > (hat.value - (cut + _THOROUGH.margin) ** 2 / 2)[:, None]
    at = lambda theta, problem, interest: interest.at(problem, theta)[0]
    tops = each(high, at, hat.value * np.nan, peaks.theta, problem, statistic.interest)
    if more is None:
        return tops
    ordered = np.sort(np.column_stack([statistic.centre, tops[:, 1:]]), axis=1)
    return np.column_stack([tops, (ordered[:, 1:] + ordered[:, :-1]) / 2])


def _next_group(
    old: _Scan,
    cut: float | Batch,
    statistic: Statistic,
    centre: Batch,
    scale: Batch,
    near: Batch | None,
    rivals: Batch,
) -> _Scan:
    xp, plan, limits = namespace(centre), plan_for(statistic), limits_of(statistic)
    groups, width = plan.distances.shape
    distances = xp.asarray(plan.distances)[xp.minimum(old.group, groups - 1)]
    points = xp.where(old.outward[..., None], _points(statistic, centre, scale, distances), np.nan)
    if near is not None:
        moves = (near - centre[:, None])[..., None] * np.linspace(-_MOVE, _MOVE, width)
        inside = xp.all(statistic.interest.range.contains(near[..., None] + moves), axis=2)
        first = (old.group == 0)[:, None] & inside
        points = xp.where(first[..., None], near[..., None] + moves, points)
    outermost, exploring = points[..., -1], xp.any(old.outward, axis=1)
    repeated = xp.concatenate([xp.diff(points) == 0, old.outward[..., None] & False], axis=2)
    points = xp.where(repeated, np.nan, points)
    if rounds := _seam_rounds(statistic):
        points = xp.where(exploring[:, None, None], points, _seam_points(old.table, cut, width))

    values = xp.column_stack(
        [points.reshape(len(points), -1), xp.where(old.group[:, None] == 0, rivals, np.nan)]
    )
    new = _table_at(values, cut, statistic, far=distances[:, :1] >= _BENT)
    table = _merged(old.table, new)

    z = new.z[:, : -rivals.shape[1]].reshape(points.shape)
    last, before = z[..., -1], xp.where(repeated[..., -2], old.outermost_z, z[..., -2])
    rejected = xp.where(old.outward, -SIDES * last > cut + plan.margin, old.rejected)
    # A statistic that has levelled off, as a ratio's does or a variance's near 0, stays there.
    gap = magnitude(cut - magnitude(last))
    level = magnitude(last - before) < _LEVEL * xp.minimum(gap, magnitude(last))
    close = magnitude(limits - outermost) < _LEVEL_WITHIN * magnitude(limits - centre[:, None])
    level &= xp.where(np.isinf(limits), distances[:, -1:] > _LEVEL_FROM, close)
    # A ratio that is accepted out to infinity on one side comes back from infinity on the other.
    may_wrap = ~rejected[:, ::-1] & (statistic.interest.index is None)
    short_of_a_rival = xp.any(SIDES * (rivals[..., None] - outermost[:, None]) > 0, axis=1)
    outward = old.outward & ((~rejected | may_wrap) & ~level | short_of_a_rival) & ~xp.isnan(last)
    outward &= (outermost != limits) & (old.group + 1 < groups)[:, None]

    seams, going = old.seams + ~exploring, outward.any(axis=1)
    if rounds:
        going |= (seams < rounds) & ~xp.isnan(_seam_points(table, cut, 1)[:, 0, 0])
    return _Scan(going, old.group + 1, seams, outward, rejected, last, table)


def _table_at(values: Batch, cut: float | Batch, statistic: Statistic, far: Batch) -> Table:
    """`far` out any likelihood bends, so a search from every start awaits a rejection."""

    def table(statistic: Statistic, values: Batch) -> Table:
        found = statistic.over(values)
        return Table(values, statistic.normal_score(found), found.status)

    if (lenient := statistic.trusting()) is statistic or not far.any():
        return table(statistic, values)
    first = table(lenient, np.where(far, values, np.nan))
    accepted = (magnitude(first.z) < cut) & ~has(first.status, UNSOUND)
    again = table(statistic, np.where(accepted, np.nan, values))
    return Table(
        values, *(np.where(accepted, *pair) for pair in zip(first[1:], again[1:], strict=True))
    )


def _merged(old: Table, new: Table) -> Table:
    xp = namespace(*old, *new)
    both = Table(*map(xp.hstack, zip(old, new, strict=True)))
    order = xp.argsort(both.values, axis=1, stable=True)[:, : old.values.shape[1]]
    return Table(*(xp.take_along_axis(column, order, 1) for column in both))


def _points(statistic: Statistic, centre: Batch, scale: Batch, distances: Batch) -> Batch:
    """Members × sides × distances. An open bound is approached geometrically."""
    xp, limits = namespace(centre), limits_of(statistic)[:, None]
    centre, scale, distances = centre[:, None, None], scale[:, None, None], distances[:, None]
    straight = centre + SIDES[:, None] * scale * distances
    if statistic.interest.range.closed:
        return xp.clip(straight, *limits[:, 0])
    room = magnitude(limits - centre)
    folds = distances * xp.minimum(scale / room, 1.0)
    left = xp.where(folds < _NEAREST, room * xp.exp(-folds), np.nan)
    return xp.where(xp.isinf(room), straight, limits - SIDES[:, None] * left)


def _seam_rounds(statistic: Statistic) -> int:
    """Unguarded, r* jumps where a fit reaches a bound, and can be accepted again past the jump."""
    jumps = statistic.method.evaluate is unguarded and plan_for(statistic) is _THOROUGH
    return _SEAM_ROUNDS * jumps


def _seam_points(table: Table, cut: float | Batch, width: int) -> Batch:
    """Within the first and the last cell that has such a jump near the cut."""
    xp = namespace(table.values)
    bound, close = has(table.status, Status.BOUNDARY), magnitude(magnitude(table.z) - cut) < 1
    seam = (bound[:, 1:] != bound[:, :-1]) & (close[:, 1:] | close[:, :-1])
    seam &= ~xp.isnan(table.z[:, 1:] + table.z[:, :-1])
    last = seam.shape[1] - 1 - seam[:, ::-1].argmax(axis=1)
    cells = xp.column_stack([seam.argmax(axis=1), last])
    left, right = (xp.take_along_axis(table.values, cells + k, 1)[..., None] for k in (0, 1))
    shares = np.arange(1, width + 1) / (_SEAM_POINTS + 1)
    wanted = (seam.sum(axis=1)[:, None] > np.arange(2))[..., None] & (shares < 1)
    return xp.where(wanted, left + shares * (right - left), np.nan)
