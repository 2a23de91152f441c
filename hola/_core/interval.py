"""Interval ends: scan outwards for the hull of the accepted values, then find each end's root."""

from typing import NamedTuple

import numpy as np

from hola._core.batch import each, iterate, namespace
from hola._core.evaluation import Evaluation, Statistic
from hola._core.guard import unguarded
from hola._core.roots import crossing
from hola._special import magnitude, normal_quantile
from hola._status import FAILED, Status, flag, has
from hola._types import Batch

SIDES = np.array([-1, 1])
_FAR = np.geomspace(8, 1e8, 24)
_SEAM_ROUNDS, _SEAM_POINTS = 4, 7
_MOVE = 0.04  # how far more draws may move an end, as a share of its distance from the estimate
_LEVEL_FROM, _LEVEL = 30, 0.03  # standard errors out; and the change, as a share of what is left


class _Plan(NamedTuple):
    distances: np.ndarray  # from the estimate in standard errors, a row for each group of points
    margin: float  # by which a side's last point must be rejected: one just past it may come back
    accuracy: tuple[float, float]  # of the statistic at a root, and of the root in its bracket

    @classmethod
    def of(cls, groups: list[np.ndarray], margin: float, accuracy: tuple[float, float]) -> "_Plan":
        """Groups are made equally long by repeating their first point, which is then skipped."""
        width = max(map(len, groups))
        return cls(
            np.array([np.pad(g, (width - len(g), 0), "edge") for g in groups]), margin, accuracy
        )


_STEPS = [np.array([1.5, 2.7]), *np.r_[4, 5.7, _FAR][:, None]]
_THOROUGH = _Plan.of(
    [np.arange(0, 3.1, 0.25), 3 * 1.15 ** np.arange(1, 7), *_FAR.reshape(-1, 4)],
    1.0,
    (1e-10, 1e-10),
)
_LEAN = _Plan.of(
    _STEPS, 0.0, (1e-3, 1e-4)
)  # where each point is costly; the last step gains two digits
_STEPWISE = _Plan.of(_STEPS, 0.0, (0.005, 0.004))  # the bootstrap's p-value moves in steps


class Ends(NamedTuple):
    """Each has a column for the lower end and one for the upper."""

    value: Batch
    status: Batch
    mc_error: Batch


class _Scan(NamedTuple):
    """A table of the statistic: members × slots, sorted by value, with NaN at the end."""

    going: Batch
    group: Batch  # the next to try
    seams: Batch  # rounds spent on them
    outward: Batch  # members × sides: still exploring
    before: Batch  # the statistic at the last group's outermost points
    values: Batch
    z: Batch
    status: Batch


def find_ends(
    statistic: Statistic, cut: float | Batch, alternative: str, near: Batch | None = None
) -> Ends:
    """The least value with a statistic of at most `cut`, and the greatest with at least −`cut`.

    The search looks first on both sides of `near`: ends that were found from fewer draws.
    """
    xp, limits = statistic.estimate.problem.xp, _limits(statistic)
    own = statistic.estimate.optimum.status[:, None]
    ends = (
        _wald_ends(statistic, cut)
        if statistic.method.name == "wald"
        else _scanned_ends(statistic, cut, near)
    )
    unasked = np.array([alternative == "less", alternative == "greater"])
    return ends._replace(
        value=xp.where(unasked, limits, ends.value),
        status=xp.where(unasked, own | int(Status.UNBOUNDED), ends.status),
    )


def _limits(statistic: Statistic) -> np.ndarray:
    return np.array([statistic.interest.range.lower, statistic.interest.range.upper])


def _wald_ends(statistic: Statistic, cut: float | Batch) -> Ends:
    xp, (centre, error, status) = statistic.estimate.problem.xp, statistic.prepared
    ends = centre[:, None] + SIDES * cut * error[:, None]
    ends = xp.where(statistic.running[:, None] != 0, SIDES * np.inf, ends)
    inside = xp.clip(ends, *_limits(statistic))
    clipped = flag((ends < inside) | (ends > inside), Status.BOUNDARY)
    return Ends(
        inside,
        status[:, None] | clipped | flag(xp.isinf(inside), Status.UNBOUNDED),
        xp.zeros(ends.shape),
    )


def _normal_score(found: Evaluation, statistic: Statistic) -> Batch:
    if statistic.method.name != "bootstrap":
        return found.statistic
    tail = normal_quantile(np.minimum(np.minimum(found.less, found.greater), 0.5))
    return np.where(found.less < found.greater, tail, -tail)


def _points(statistic: Statistic, centre: Batch, scale: Batch, distances: Batch) -> Batch:
    """Members × sides × distances. An open bound is approached geometrically."""
    xp, limits = namespace(centre), _limits(statistic)[:, None]
    move = (scale[:, None] * distances)[:, None]
    straight = centre[:, None, None] + SIDES[:, None] * move
    if statistic.interest.range.closed:
        return xp.clip(straight, *limits[:, 0])
    room = magnitude(limits - centre[:, None, None])
    left = xp.where(move < 200 * room, room * xp.exp(-move / room), np.nan)
    return xp.where(xp.isinf(room), straight, limits - SIDES[:, None] * left)


def _seam_points(scan: _Scan, cut: float | Batch, width: int) -> Batch:
    """Unguarded, r* jumps where a fit reaches a bound, and can be accepted again past the jump."""
    xp = namespace(scan.values)
    bound, close = has(scan.status, Status.BOUNDARY), magnitude(magnitude(scan.z) - cut) < 1
    seam = (bound[:, 1:] != bound[:, :-1]) & (close[:, 1:] | close[:, :-1])
    seam &= ~xp.isnan(scan.z[:, 1:] + scan.z[:, :-1])
    outermost = xp.column_stack(
        [seam.argmax(axis=1), seam.shape[1] - 1 - seam[:, ::-1].argmax(axis=1)]
    )
    left, right = (xp.take_along_axis(scan.values, outermost + k, 1)[..., None] for k in (0, 1))
    shares = np.arange(1, width + 1) / (_SEAM_POINTS + 1)
    wanted = (seam.sum(axis=1)[:, None] > np.arange(2))[..., None] & (shares < 1)
    return xp.where(wanted, left + shares * (right - left), np.nan)


def _explored(statistic: Statistic, cut: float | Batch, plan: _Plan, near: Batch | None) -> _Scan:
    xp, limits = statistic.estimate.problem.xp, _limits(statistic)
    groups, width = plan.distances.shape
    rounds = _SEAM_ROUNDS if statistic.method.evaluate is unguarded and plan is _THOROUGH else 0

    def step(
        old: _Scan, statistic: Statistic, centre: Batch, scale: Batch, near: Batch | None
    ) -> _Scan:
        distances = xp.asarray(plan.distances)[xp.minimum(old.group, groups - 1)]
        points = xp.where(
            old.outward[..., None], _points(statistic, centre, scale, distances), np.nan
        )
        if near is not None:
            about = near[..., None] + (near - centre[:, None])[..., None] * np.linspace(
                -_MOVE, _MOVE, width
            )
            first = (old.group == 0)[:, None, None] & statistic.interest.range.contains(about).all(
                axis=2, keepdims=True
            )
            points = xp.where(first, about, points)
        outermost, exploring = points[..., -1], xp.any(old.outward, axis=1)
        repeated = xp.concatenate(
            [points[..., :-1] == points[..., 1:], old.outward[..., None] & False], axis=2
        )
        points = xp.where(repeated, np.nan, points)
        if rounds:
            points = xp.where(exploring[:, None, None], points, _seam_points(old, cut, width))
        flat = points.reshape(len(points), -1)
        found = each(
            ~xp.isnan(flat), lambda x, statistic: statistic(x), statistic.blank, flat, statistic
        )
        z = _normal_score(found, statistic)

        last, previous = (z.reshape(points.shape)[..., k] for k in (-1, -2))
        outward = old.outward & (-SIDES * last <= cut + plan.margin) & (outermost != limits)
        # A statistic that has levelled off short of the cut, as a ratio's can, never meets it.
        change = magnitude(last - xp.where(repeated[..., -2], old.before, previous))
        level = change < _LEVEL * xp.minimum(cut - magnitude(last), magnitude(last))
        outward &= ~(level & np.isinf(limits) & (distances[:, -1:] > _LEVEL_FROM))
        outward &= (old.group + 1 < groups)[:, None]

        table = [xp.hstack(pair) for pair in zip(old[-3:], (flat, z, found.status), strict=True)]
        order = xp.argsort(table[0], axis=1, stable=True)[:, : old.values.shape[1]]
        table = [xp.take_along_axis(column, order, 1) for column in table]
        new = _Scan(
            outward.any(axis=1), old.group + 1, old.seams + ~exploring, outward, last, *table
        )
        if not rounds:
            return new
        seams_left = (new.seams < rounds) & ~xp.isnan(_seam_points(new, cut, 1)[:, 0, 0])
        return new._replace(going=new.going | seams_left)

    centre = statistic.centre
    outward = (statistic.running[:, None] != SIDES) & ~xp.isnan(centre[:, None])
    slots = 2 * (len(np.unique(plan.distances)) + rounds * _SEAM_POINTS)
    empty, zero = xp.full((len(centre), slots), np.nan), xp.zeros(len(centre), int)
    begin = _Scan(
        outward.any(axis=1),
        zero,
        zero,
        outward,
        empty[:, :2],
        empty,
        empty,
        xp.zeros(empty.shape, int),
    )
    return iterate(step, begin, statistic, centre, statistic.scale, near)


def _scanned_ends(statistic: Statistic, cut: float | Batch, near: Batch | None) -> Ends:
    problem, name, limits = statistic.estimate.problem, statistic.method.name, _limits(statistic)
    plan = (
        _STEPWISE
        if name == "bootstrap"
        else _LEAN
        if problem.simulated and name not in ("r", "tem", "near_optimal")
        else _THOROUGH
    )
    xp, scan = problem.xp, _explored(statistic, cut, plan, near)
    at = lambda table, places: xp.take_along_axis(table, places, 1)
    slots = np.arange(scan.values.shape[1])
    last = xp.maximum((~xp.isnan(scan.values)).sum(axis=1, keepdims=True) - 1, 0)
    excess = -SIDES[:, None] * scan.z[:, None] - cut  # members × sides × slots
    accepted = excess <= 0
    inner = xp.column_stack(
        [accepted[:, 0].argmax(axis=1), slots[-1] - accepted[:, 1, ::-1].argmax(axis=1)]
    )
    # With every value rejected, the interval shrinks to the other end of the range.
    empty = ~accepted.any(axis=2)
    inner = xp.where(empty, last * np.array([1, 0]), inner)
    outer = xp.clip(inner + SIDES, 0, last)
    value, within = at(scan.values, inner), (slots > inner[:, :1]) & (slots < inner[:, 1:])
    gaps = flag(((excess > 0) & within[:, None]).any(axis=2), Status.NOT_MONOTONE)

    running = statistic.running[:, None] == SIDES
    exhausted, on_limit = (
        (outer == inner) | empty | running,
        (value == limits[0]) | (value == limits[1]),
    )
    endless = (exhausted & ~empty & ~on_limit) | running
    status = (
        at(scan.status, inner) | flag(endless, Status.UNBOUNDED) | flag(on_limit, Status.BOUNDARY)
    )
    status |= flag(empty & ~on_limit & ~endless, Status.NOT_CONVERGED)
    status |= flag(empty & on_limit & ~xp.isnan(at(scan.z, inner)), Status.ALL_REJECTED)

    def bracket(table: Batch) -> Batch:
        return xp.stack([at(table, inner), at(table, outer)], axis=2)

    sides = xp.zeros(value.shape) + SIDES
    cells = bracket(scan.values), -sides[..., None] * bracket(scan.z) - cut, sides
    own = statistic.estimate.optimum.status
    nothing = Ends(xp.zeros(len(own)), own, xp.zeros(len(own)))
    roots = each(~exhausted, lambda cell, s: _root(cell, s, cut, plan), nothing, cells, statistic)
    value = xp.where(exhausted, xp.where(endless, limits, value), roots.value)
    status = xp.where(exhausted, status, roots.status) | gaps | own[:, None]
    status = xp.where(has(own, FAILED)[:, None], own[:, None], status)
    return Ends(xp.where(has(status, FAILED), np.nan, value), status, roots.mc_error)


def _root(
    cell: tuple[Batch, Batch, Batch], statistic: Statistic, cut: float | Batch, plan: _Plan
) -> Ends:
    """An end. Where the interest cannot go further, the wall is the end."""
    (ends, values, side), xp = cell, statistic.estimate.problem.xp

    def excess(x: Batch, notes: Ends, side: Batch, statistic: Statistic) -> tuple[Batch, Ends]:
        found = statistic(x)
        z = _normal_score(found, statistic)
        return -side * z - cut, Ends(
            xp.where(has(found.status, Status.OUT_OF_RANGE), found.reached, notes.value),
            xp.where(xp.isnan(z), notes.status, found.status),
            xp.where(xp.isnan(z), notes.mc_error, found.mc_error),
        )

    notes = Ends(side * np.nan, xp.zeros(len(side), int), side * 0.0)
    found = crossing(excess, ends, values, notes, *plan.accuracy, side, statistic)
    (wall, status, error), stopped = found.notes, xp.isnan(found.values[:, 1])
    walled = stopped & ~xp.isnan(wall)
    status = status | flag(walled, Status.BOUNDARY) | flag(stopped & ~walled, Status.NOT_CONVERGED)
    return Ends(xp.where(walled, wall, found.ends[:, 0]), status, error)
