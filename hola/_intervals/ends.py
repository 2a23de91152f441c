"""An interval: the least and the greatest value that a test accepts, and any gaps between them."""

from typing import NamedTuple

import numpy as np

from hola._base.status import FAILED, Status, flag, has
from hola._base.types import Batch
from hola._core.batch import each, in_blocks, namespace, only
from hola._core.constrain import confirmed, constrain
from hola._intervals import direct
from hola._intervals.roots import crossing
from hola._intervals.scan import SIDES, Table, limits_of, plan_for, scan
from hola._statistics.evaluation import Statistic
from hola._statistics.quick import asking

_MOST_GAPS = 3
_SCANNED_AT_ONCE = 2000  # members: each has dozens of points, and each point a guard


class Ends(NamedTuple):
    """The first three fields have a column for the lower end and one for the upper."""

    value: Batch
    status: Batch
    mc_error: Batch
    gaps: Batch  # members × `_most_gaps` × 2: stretches of rejected values, or NaN
    beaten_at: Batch  # a value whose constrained fit is higher than the fit itself, or NaN
    expected: Batch | None = None  # for CLs, the limits that are expected with no signal

    @classmethod
    def plain(cls, value: Batch, status: Batch, mc_error: Batch, of: Statistic) -> "Ends":
        none = namespace(value).full((len(value), _most_gaps(of), 2), np.nan)
        return cls(value, status, mc_error, none, none[:, 0, 0])


def _most_gaps(statistic: Statistic) -> int:
    peaks = statistic.estimate.peaks
    return _MOST_GAPS + (0 if peaks is None else peaks.value.shape[1])


def find_ends(
    statistic: Statistic, cut: float | Batch, alternative: str, near: Batch | None = None
) -> Ends:
    """The least value with a statistic of at most `cut`, and the greatest with at least −`cut`.

    `near` are ends that were found from fewer draws. Where it is NaN, that end is not wanted again.
    """
    if statistic.method.name == "wald":
        ends = _wald_ends(statistic, cut)
    elif statistic.estimate.problem.traced:  # one program would have to hold both routes
        ends = _scanned_ends(statistic, cut, near)
    else:
        ends = _solved_ends(statistic, float(cut), ~unasked_sides(alternative), near)
    return one_sided(ends, statistic, alternative)


def unasked_sides(alternative: str) -> np.ndarray:
    return np.array([alternative == "less", alternative == "greater"])


def one_sided(ends: Ends, statistic: Statistic, alternative: str) -> Ends:
    """With the end of the range on a side that was not asked for."""
    xp, own = statistic.estimate.problem.xp, statistic.estimate.optimum.status[:, None]
    unasked = unasked_sides(alternative)
    centre = statistic.centre[:, None, None]
    # A one-sided test rejects nothing on its other side, so it has no gap there.
    accepted = xp.where(ends.gaps[..., :1] < centre, *unasked)
    return ends._replace(
        value=xp.where(unasked, limits_of(statistic), ends.value),
        status=xp.where(unasked, own | int(Status.UNBOUNDED), ends.status),
        gaps=xp.where(accepted, np.nan, ends.gaps),
    )


def _solved_ends(statistic: Statistic, cut: float, asked: np.ndarray, near: Batch | None) -> Ends:
    """By the quick pass, with a row for each end; and where either is uncertain, the careful."""
    if not (asking.serves(statistic) and statistic.method.formula and cut > 0):
        return _direct_or_scanned(statistic, cut, asked, near)
    count, sides = statistic.estimate.count, SIDES[asked]
    # A tile waits for its slowest member, so those that are alike go together.
    order = np.lexsort((statistic.estimate.optimum.value, statistic.estimate.optimum.status))
    rows, back = statistic.take(order.repeat(len(sides))), np.argsort(order)
    found, certain = asking.ends(rows, cut, np.tile(sides, count))
    by_side = lambda x: np.broadcast_to(x.reshape(count, -1)[back], (count, 2))
    ends = Ends.plain(
        by_side(found.reached), by_side(found.status), np.zeros((count, 2)), statistic
    )
    uncertain = ~np.all(by_side(certain), axis=1)
    # After a survey the fits are seldom in doubt: a check has failed, which would only fail again.
    if statistic.estimate.problem.likelihood.scanned is not None:
        return _scanned_where(uncertain, ends, statistic, cut, near)
    carefully = lambda statistic, near: _direct_or_scanned(statistic, cut, asked, near)
    return only(uncertain, carefully, ends, statistic, near)


def _direct_or_scanned(
    statistic: Statistic, cut: float, asked: np.ndarray, near: Batch | None
) -> Ends:
    own = statistic.estimate.optimum.status[:, None].repeat(2, axis=1)
    unsolved = direct.Solved(own * np.nan, own, own * 0.0, np.zeros(own.shape, bool))
    solve = lambda statistic, near: direct.solve_ends(statistic, cut, asked, near)
    found = only(direct.applies(statistic, cut), solve, unsolved, statistic, near)
    ends = Ends.plain(found.value, found.status | own, found.mc_error, statistic)
    return _scanned_where(~np.all(found.checked, axis=1), ends, statistic, cut, near)


def _scanned_where(
    needed: Batch, ends: Ends, statistic: Statistic, cut: float, near: Batch | None
) -> Ends:
    some = lambda statistic, near: _scanned_ends(statistic.remembering(), cut, near)
    scanned = lambda at, near: in_blocks(some, at.estimate.count, _SCANNED_AT_ONCE, at, near)
    return only(needed, scanned, ends, statistic, near)


def _wald_ends(statistic: Statistic, cut: float | Batch) -> Ends:
    xp, (centre, error, status) = statistic.estimate.problem.xp, statistic.prepared
    ends = centre[:, None] + SIDES * cut * error[:, None]
    ends = xp.where(statistic.running[:, None] != 0, SIDES * np.inf, ends)
    inside = xp.clip(ends, *limits_of(statistic))
    clipped = flag((ends < inside) | (ends > inside), Status.BOUNDARY)
    status = status[:, None] | clipped | flag(xp.isinf(inside), Status.UNBOUNDED)
    return Ends.plain(inside, status, xp.zeros(ends.shape), statistic)


def _scanned_ends(statistic: Statistic, cut: float | Batch, near: Batch | None) -> Ends:
    xp, limits = statistic.estimate.problem.xp, limits_of(statistic)
    table, own = scan(statistic, cut, near), statistic.estimate.optimum.status[:, None]
    at = lambda column, places: xp.take_along_axis(column, places, 1)
    slots = np.arange(table.values.shape[1])
    last = xp.maximum((~xp.isnan(table.values)).sum(axis=1, keepdims=True) - 1, 0)

    # The outermost accepted slot on each side, and its neighbour further out.
    excess = -SIDES[:, None] * table.z[:, None] - cut  # members × sides × slots
    accepted = excess <= 0
    highest = slots[-1] - accepted[:, 1, ::-1].argmax(axis=1)
    inner = xp.column_stack([accepted[:, 0].argmax(axis=1), highest])
    # With every value rejected, the interval shrinks to the other end of the range.
    empty = ~accepted.any(axis=2)
    inner = xp.where(empty, last * np.array([1, 0]), inner)
    outer = xp.clip(inner + SIDES, 0, last)
    value, within = at(table.values, inner), (slots > inner[:, :1]) & (slots < inner[:, 1:])
    in_a_gap = (excess > 0) & within[:, None]

    running = statistic.running[:, None] == SIDES
    exhausted = (outer == inner) | empty | running  # so there is no root to find
    on_limit = (value == limits[0]) | (value == limits[1])
    endless = (exhausted & ~empty & ~on_limit) | running
    status = at(table.status, inner) | flag(endless, Status.UNBOUNDED)
    status |= flag(on_limit, Status.BOUNDARY)
    status |= flag(empty & ~on_limit & ~endless, Status.NOT_CONVERGED)
    status |= flag(empty & on_limit & ~xp.isnan(at(table.z, inner)), Status.ALL_REJECTED)

    beats = has(table.status, Status.LOCAL_MAXIMUM)  # then every statistic is from a wrong maximum
    beaten = xp.any(beats, axis=1, keepdims=True)
    sides = xp.zeros(value.shape) + SIDES
    roots = _roots(~exhausted & ~beaten, table, inner, outer, sides, statistic, cut)
    value = xp.where(exhausted, xp.where(endless, limits, value), roots.value)
    status = xp.where(exhausted, status, roots.status) | own | flag(beaten, Status.LOCAL_MAXIMUM)
    # A stretch that only a flawed statistic accepts must not pass for sound.
    flawed = accepted.all(axis=1) & has(table.status, Status.LARGE_ADJUSTMENT)
    status |= flag(xp.any(flawed, axis=1, keepdims=True), Status.LARGE_ADJUSTMENT)
    status = xp.where(
        has(own, FAILED), own, status | flag(in_a_gap.any(axis=2), Status.NOT_MONOTONE)
    )
    ends = Ends.plain(
        xp.where(has(status, FAILED) | beaten, np.nan, value), status, roots.mc_error, statistic
    )
    if xp is np and (in_a_gap := in_a_gap.any(axis=1) & ~beaten).any():
        ends = ends._replace(gaps=_gaps(in_a_gap, table, statistic, cut))
    beaten_at = at(table.values, beats.argmax(axis=1)[:, None])[:, 0]
    at_an_end = xp.fmax(*xp.where(has(roots.status, Status.LOCAL_MAXIMUM), value, np.nan).T)
    return ends._replace(beaten_at=xp.where(beaten[:, 0], beaten_at, at_an_end))


def _gaps(rejected: Batch, table: Table, statistic: Statistic, cut: float | Batch) -> Batch:
    """The edges of each run of `rejected` slots."""
    steps, slots = np.diff(rejected.astype(int), prepend=0, append=0), rejected.shape[1]
    most = _most_gaps(statistic)
    places = np.argsort(steps == 0, axis=1, stable=True)[:, : 2 * most]
    there, closing = np.take_along_axis(steps != 0, places, 1), np.arange(2 * most) % 2
    inner, outer = (np.clip(places - x, 0, slots - 1) for x in (1 - closing, closing))
    sides = -np.sign(np.take_along_axis(table.z, outer, 1))
    edges = _roots(there, table, inner, outer, sides, statistic, cut).value
    return np.where(there, edges, np.nan).reshape(-1, most, 2)


class _Root(NamedTuple):
    value: Batch
    status: Batch
    mc_error: Batch


class _Cell(NamedTuple):
    """Two neighbouring slots: first an accepted one, and then one that is rejected on `side`."""

    values: Batch
    excess: Batch
    side: Batch


def _roots(
    needed: Batch,
    table: Table,
    inner: Batch,
    outer: Batch,
    sides: Batch,
    statistic: Statistic,
    cut: float | Batch,
) -> _Root:
    xp, own = namespace(table.values), statistic.estimate.optimum.status
    pair = lambda column: xp.stack([xp.take_along_axis(column, x, 1) for x in (inner, outer)], 2)
    cells = _Cell(pair(table.values), -sides[..., None] * pair(table.z) - cut, sides)
    nothing = _Root(xp.zeros(len(own)), own, xp.zeros(len(own)))
    return each(needed, lambda cell, at: _checked_root(cell, at, cut), nothing, cells, statistic)


def _checked_root(cell: _Cell, statistic: Statistic, cut: float | Batch) -> _Root:
    """Where a search from every start is costly, only the fit at the root itself gets one."""
    if (lenient := statistic.trusting()) is statistic or statistic.method.formula is None:
        return _root(cell, statistic, cut)
    found, question = _root(cell, lenient, cut), (statistic.estimate, statistic.interest)
    followed = constrain(lenient.estimate, statistic.interest, found.value)
    best = confirmed(followed, *question, found.value).optimum
    unseen = max(direct.SAME_PEAK, plan_for(statistic).tolerance)
    same = (best.value < followed.optimum.value + unseen) & ~has(found.status, FAILED)
    return only(~same, lambda cell, at: _root(cell, at, cut), found, cell, statistic)


def _root(cell: _Cell, statistic: Statistic, cut: float | Batch) -> _Root:
    """Where the statistic crosses the cut; or where the interest cannot go further, that wall."""
    xp = statistic.estimate.problem.xp

    def excess(x: Batch, latest: _Root, side: Batch, statistic: Statistic) -> tuple[Batch, _Root]:
        found = statistic(x)
        z = statistic.normal_score(found)
        return -side * z - cut, _Root(
            xp.where(has(found.status, Status.OUT_OF_RANGE), found.reached, latest.value),
            xp.where(xp.isnan(z), latest.status, found.status),
            xp.where(xp.isnan(z), latest.mc_error, found.mc_error),
        )

    side, plan = cell.side, plan_for(statistic)
    accuracy = plan.tolerance, plan.resolution
    no_wall = _Root(side * np.nan, xp.zeros(len(side), int), side * 0.0)
    found = crossing(excess, cell.values, cell.excess, no_wall, *accuracy, side, statistic)
    (wall, status, error), stopped = found.notes, xp.isnan(found.values[:, 1])
    walled = stopped & ~xp.isnan(wall)
    status = status | flag(walled, Status.BOUNDARY) | flag(stopped & ~walled, Status.NOT_CONVERGED)
    return _Root(xp.where(walled, wall, found.ends[:, 0]), status, error)
