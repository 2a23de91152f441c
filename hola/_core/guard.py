"""The guard, which makes r* continuous and monotone in the tested value.

The formula's value z jumps where the constrained fit changes peak or meets a bound, and has a spike
where the likelihood is flat. The guarded statistic is the nearest to z, between z and 0, that obeys
three rules as the tested value moves away from the estimate:

1. It never turns back. So a value is rejected only as strongly as all those beyond it.
2. It climbs at most 3 times as fast as r. So it is continuous.
3. Wherever it is well beyond r, it climbs at least 3/4 as fast as r. A true adjustment changes
   slowly, and that of a spike soon fades.

Each other value sets a height that the statistic may not pass, and the guard finds the least.
Its search uses a lattice about the estimate, and then halves its cells. So
neighbouring tested values look at the same points, and find the same answer.
"""

from typing import NamedTuple

import numpy as np

from hola._core.batch import Detour, namespace, only, revised, with_detour
from hola._core.constrain import ROOMY, room_of
from hola._core.evaluation import Evaluation, Statistic
from hola._core.rstar import finished, rstar
from hola._special import magnitude
from hola._status import Status, flag, has
from hola._types import Batch

_STEEPEST = 3.0
_LASTING = 0.75
_WELL_BEYOND = 0.55, 0.15  # at r = 0, and from r = 1.6 on
_EXCESS_FOR_ROOM, _WILD = 0.1, 1.0  # the excess over r that needs no look grows with the room at θ̂
_SLOWEST = 0.1  # a cell in which z gains less than this share of what r does may hide a dip
_DIP = 1.5  # the most that z is taken to fall in a cell, beside a jump, for each unit of r
_FAR = 5.0  # in r: the search goes no further out
_LATTICE = 2.0, 0.3  # node k is a·sinh(b·k) standard errors from the estimate
_POINTS = 40
_TOLERANCE, _SIMULATED_TOLERANCE = 1e-4, 0.02
_ROUNDING = 1e-7
_SPIKE = 1.5, 0.5, 0.1  # the least |z|, its least excess over r, and how much the guard must take


class _Search(NamedTuple):
    going: Batch
    point: Batch
    next_place: Batch  # on the lattice, counted outwards: the way in which |z| should rise
    own: Batch  # members × the tested value's (place, r, z), signed so that z is positive
    frame: Batch  # members × (that sign, the estimate, its standard error)
    least: Batch
    table: Batch  # members × (place, r, z, room) × points, in order, with NaN at the end


def _excess(r: Batch, z: Batch) -> Batch:
    """How far z is outside the span from 0 to r."""
    xp = namespace(r)
    return magnitude(z) - xp.maximum(xp.sign(z) * r, 0)


def _unsuspected(r: Batch) -> Batch:
    """The most that a positive z can be, and not be well beyond r."""
    xp = namespace(r)
    return xp.maximum(_LASTING * xp.maximum(r, 0) + _WELL_BEYOND[0], r + _WELL_BEYOND[1])


def _needed(found: Evaluation, statistic: Statistic) -> Batch:
    room = room_of(statistic.estimate, statistic.interest, statistic.estimate.optimum)
    allowed = namespace(room).clip(_EXCESS_FOR_ROOM * (room - ROOMY), 0, _WILD)
    doubtful = (found.room < ROOMY) | (_excess(found.r, found.statistic) > allowed)
    return doubtful & ~has(found.status, Status.NO_ADJUSTMENT) & (magnitude(found.statistic) > 0)


def _value_at(place: Batch, frame: Batch, statistic: Statistic) -> Batch:
    """A value past a closed end of the range is that end; past an open one it is NaN."""
    xp, (sign, centre, scale), limits = namespace(place), frame.T, statistic.interest.range
    value = centre - sign * scale * _LATTICE[0] * xp.sinh(_LATTICE[1] * place)
    if limits.closed:
        return xp.clip(value, limits.lower, limits.upper)
    return xp.where(limits.contains(value), value, np.nan)


def _begin(found: Evaluation, statistic: Statistic) -> _Search:
    xp, centre, scale = namespace(found.r), statistic.centre, statistic.scale
    sign = xp.sign(found.statistic)
    place = xp.arcsinh(sign * (centre - found.reached) / scale / _LATTICE[0]) / _LATTICE[1]
    own = xp.stack([place, sign * found.r, sign * found.statistic], axis=1)
    frame, first = xp.stack([sign, centre, scale], axis=1), xp.floor(place) + 1
    table = xp.full((len(place), 4, 0 if xp is np else _POINTS), np.nan)  # NumPy's grows
    point = _value_at(first, frame, statistic)
    return _Search(~xp.isnan(place), point, first, own, frame, own[:, 2], table)


def _advance(old: _Search, here: Evaluation, statistic: Statistic) -> _Search:
    xp, sign, place = namespace(here.r), old.frame[:, 0], old.next_place[:, None, None]
    z = xp.where(has(here.status, Status.NO_ADJUSTMENT), np.nan, sign * here.statistic)
    column = xp.stack([old.next_place, sign * here.r, z, here.room], axis=1)[..., None]
    before = old.table if xp is not np else np.concatenate([old.table, column * np.nan], axis=2)
    earlier = before[:, :1] < place
    slot = earlier.sum(axis=2, keepdims=True) == np.arange(before.shape[2])
    table = xp.where(earlier, before, xp.where(slot, column, xp.roll(before, 1, axis=2)))

    simulated = statistic.estimate.problem.simulated and statistic.method.name != "tem"
    least, place = _plan(table, old.own, _SIMULATED_TOLERANCE if simulated else _TOLERANCE)
    going = ~xp.isnan(place) & ((table.shape[2] < _POINTS) | xp.isnan(table[:, 0, -1]))
    point = _value_at(place, old.frame, statistic)
    return _Search(going, point, place, old.own, old.frame, least, table)


def _heights(place: Batch, r: Batch, z: Batch, own: Batch) -> Batch:
    """The most that the statistic may be at the tested value, because of each other value."""
    xp, apart = namespace(z), r - own[:, 1:2]
    lasting = xp.maximum(z - _LASTING * apart, _unsuspected(own[:, 1:2]))
    from_within = xp.maximum(z, 0.0) + _STEEPEST * magnitude(apart)
    return xp.where(place < own[:, :1], from_within, xp.maximum(xp.minimum(z, lasting), 0.0))


def _shifted(x: Batch, by: int, edge: float) -> Batch:
    """What is in the cell `by` = ±1 places on."""
    xp = namespace(x)
    blank = xp.full_like(x[:, :1], edge)
    return xp.concatenate([x[:, 1:], blank] if by > 0 else [blank, x[:, :-1]], axis=1)


def _floor(values: Batch, width: Batch) -> Batch:
    """How low a cell may go: it can fall on as it did in the cell on either side."""
    xp = namespace(values)
    slope = xp.diff(values) / width
    fall = xp.nan_to_num(
        xp.maximum(-_shifted(slope, -1, np.nan), _shifted(slope, 1, np.nan)), nan=_DIP
    )
    return xp.minimum(values[:, 1:], values[:, :-1]) - xp.clip(fall, 0, _STEEPEST) * width


def _plan(table: Batch, own: Batch, tolerance: float) -> tuple[Batch, Batch]:
    """The least height so far, and the place to look at next: NaN if none could lower it."""
    xp = namespace(table)
    place, r, z, room = (table[:, k] for k in range(4))
    at = lambda x, index: xp.take_along_axis(x, index[:, None], 1)[:, 0]
    height = _heights(place, r, z, own)
    least = xp.minimum(own[:, 2], xp.where(xp.isnan(height), np.inf, height).min(axis=1))
    if table.shape[2] == 1:
        return least, place[:, 0] - 1

    # Halve the odd cell that may hide the lowest height.
    width = magnitude(xp.diff(r))
    slope, low = xp.diff(z) / width, _floor(z, width)
    odd = (slope < _SLOWEST) | (slope > _STEEPEST) | xp.diff(room == 0)
    ends = (_heights(place[:, k], r[:, k], low, own) for k in (np.s_[1:], np.s_[:-1]))
    within = xp.where(place[:, 1:] < own[:, :1], _floor(height, width), 0.0)
    lowest = xp.maximum(xp.minimum(*ends), within)
    lowest = xp.where((odd | _shifted(slope < 0, -1, False)) & ~xp.isnan(lowest), lowest, np.inf)
    cell = lowest.argmin(axis=1)
    middle = (at(place, cell) + at(place, cell + 1)) / 2
    chosen = xp.where(at(lowest, cell) < least - tolerance, middle, np.nan)

    # First, though, the ends move on until the fit is smooth, or too far off to matter.
    count = (~xp.isnan(place)).sum(axis=1)
    of_points = lambda cells: xp.concatenate([cells[:, :1], cells], axis=1)
    rough = of_points(odd) | (room < ROOMY) | (z > xp.where(r < 0, 0.0, _unsuspected(r)))
    rough &= ~xp.isnan(z) & of_points(width > 0)
    inwards = rough[:, 0] & (_STEEPEST * magnitude(own[:, 1] - r[:, 0]) < least)
    chosen = xp.where(inwards | (count == 1), place[:, 0] - 1, chosen)
    outwards = at(rough & (r < _FAR), count - 1) & (count > 1)
    chosen = xp.where(outwards, at(place, count - 1) + 1, chosen)
    return least, xp.where(least > 0, chosen, np.nan)


def _at(values: Batch, statistic: Statistic) -> Evaluation:
    """The formula, except at NaN."""
    return only(~namespace(values).isnan(values), rstar, statistic.blank, values, statistic)


def _recalled(values: Batch, statistic: Statistic) -> Evaluation:
    """An interval or a profile comes back to the same lattice many times."""
    if (seen := statistic.seen) is None:
        return _at(values, statistic)
    origin = statistic.estimate.problem.origin
    owners = range(len(values)) if origin is None else origin.tolist()
    index, component = statistic.interest.index, statistic.interest.component
    components = np.broadcast_to(component if index is None else index, len(values)).tolist()
    keys = list(zip(owners, components, np.nan_to_num(values, nan=np.inf).tolist(), strict=True))
    if fresh := {key: k for k, key in enumerate(keys) if key not in seen}:
        members = np.array(list(fresh.values()))
        found = np.column_stack(_at(values[members], statistic.take(members)))
        seen.update(zip(fresh, found, strict=True))
    status, *numbers = np.array([seen[key] for key in keys]).T
    return Evaluation(status.astype(int), *numbers)


def _lowered(found: Evaluation, search: _Search, _: Statistic) -> Evaluation:
    acted = flag(search.least < search.own[:, 2] - _ROUNDING, Status.GUARDED)
    return found._replace(
        statistic=search.frame[:, 0] * search.least + 0.0, status=found.status | acted
    )


def _spiky(found: Evaluation, statistic: Statistic) -> Batch:
    xp, z = namespace(found.r), found.statistic
    beyond = magnitude(z) > xp.maximum(xp.sign(z) * found.r + _SPIKE[1], _SPIKE[0])
    return beyond & _needed(found, statistic)


def _flagged(found: Evaluation, search: _Search, _: Statistic) -> Evaluation:
    spike = flag(search.least < search.own[:, 2] - _SPIKE[2], Status.ERRATIC)
    return found._replace(status=found.status | spike)


_GUARD = Detour(_needed, _begin, _advance, _lowered, _recalled)


def guarded(values: Batch, statistic: Statistic) -> Evaluation:
    return finished(with_detour(_at, statistic.blank, values, _GUARD, statistic), statistic)


def settled(found: Evaluation, statistic: Statistic) -> Evaluation:
    """The same, from the formula's value."""
    return finished(revised(found, _GUARD, _recalled, statistic), statistic)


def formula(values: Batch, statistic: Statistic) -> Evaluation:
    """For where the guard is known not to act."""
    return finished(rstar(values, statistic), statistic)


def unguarded(values: Batch, statistic: Statistic) -> Evaluation:
    """The formula's own value, with a flag on a spike that the guard would remove."""
    detour = Detour(_spiky, _begin, _advance, _flagged, _recalled)
    return finished(with_detour(_at, statistic.blank, values, detour, statistic), statistic)
