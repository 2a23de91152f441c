"""The guard, which makes r* continuous and monotone in the tested value.

The formula's value z jumps where the constrained fit changes peak or meets a bound, and has a spike
where the likelihood is flat. The guarded statistic is the nearest to z, between z and 0, that obeys
three rules as the tested value moves away from the estimate:

1. It never turns back. So a value is rejected only as strongly as all those beyond it.
2. It climbs at most 3 times as fast as r. So it is continuous.
3. Wherever it is well beyond r, it climbs at least 3/4 as fast as r. A true adjustment changes
   slowly, and that of a spike soon fades.

By those rules, each other value sets a height that the statistic may not pass, and the guard finds
the least. This module says when to look for it and visits the points; guard_plan.py has the rules
and chooses the points. They lie on a lattice about the estimate, whose cells are then halved. So
neighbouring tested values look at the same points, and find the same answer.

The constants were chosen for the sizes and the smoothness in studies/calibration.py.
"""

from typing import NamedTuple

import numpy as np

from hola._base.special import magnitude
from hola._base.status import Status, flag, has
from hola._base.types import Batch
from hola._core.batch import namespace, only
from hola._core.constrain import ROOMY, room_of
from hola._core.detour import Detour, revised, with_detour
from hola._statistics.evaluation import Evaluation, Statistic
from hola._statistics.guard_plan import Points, Tested, plan
from hola._statistics.rstar import finished, rstar

# z may pass r by so much for each standard error of room at θ̂, up to a limit, with no search.
_EXCESS_FOR_ROOM, _MOST_EXCESS = 0.1, 1.0
# The lattice's node k is `_SPAN` × sinh(`_GROWTH` × k) standard errors from the estimate.
_SPAN, _GROWTH = 2.0, 0.3
_MOST_POINTS = 40  # in one search
# A cell is not halved if it could lower the statistic by less than this.
_TOLERANCE, _SIMULATED_TOLERANCE = 1e-4, 0.02
_ROUNDING = 1e-7  # a smaller change is no act of the guard's
# Unguarded, z is flagged if it is this high, passes r by this much, and should lose this much.
_SPIKE_HEIGHT, _SPIKE_EXCESS, _SPIKE_LOSS = 1.5, 0.5, 0.1


class _Lattice(NamedTuple):
    """Its places are counted outwards, which is the way in which |z| should rise."""

    sign: Batch  # of z at the tested value
    centre: Batch  # the estimate
    scale: Batch  # its standard error

    def place_of(self, value: Batch) -> Batch:
        errors = self.sign * (self.centre - value) / self.scale
        return namespace(errors).arcsinh(errors / _SPAN) / _GROWTH

    def value_at(self, place: Batch, statistic: Statistic) -> Batch:
        """A value past a closed end of the range is that end; past an open one it is NaN."""
        xp, limits = namespace(place), statistic.interest.range
        value = self.centre - self.sign * self.scale * _SPAN * xp.sinh(_GROWTH * place)
        if limits.closed:
            return xp.clip(value, limits.lower, limits.upper)
        return xp.where(limits.contains(value), value, np.nan)


class _Search(NamedTuple):
    going: Batch
    point: Batch  # the value to look at next
    place: Batch  # and its place
    lattice: _Lattice
    tested: Tested
    least: Batch  # of the heights so far
    seen: Points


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
    return finished(with_detour(_at, statistic.blank, values, _LOOK_OUT, statistic), statistic)


def _needed(found: Evaluation, statistic: Statistic) -> Batch:
    """The fit is near a bound, or z lies too far outside the span from 0 to r."""
    xp, z = namespace(found.r), found.statistic
    room = room_of(statistic.estimate, statistic.interest, statistic.estimate.optimum)
    allowed = xp.clip(_EXCESS_FOR_ROOM * (room - ROOMY), 0, _MOST_EXCESS)
    excess = magnitude(z) - xp.maximum(xp.sign(z) * found.r, 0)
    doubtful = (found.room < ROOMY) | (excess > allowed)
    return doubtful & ~has(found.status, Status.NO_ADJUSTMENT) & (magnitude(z) > 0)


def _spiky(found: Evaluation, statistic: Statistic) -> Batch:
    xp, z = namespace(found.r), found.statistic
    beyond = magnitude(z) > xp.maximum(xp.sign(z) * found.r + _SPIKE_EXCESS, _SPIKE_HEIGHT)
    return beyond & _needed(found, statistic)


def _begin(found: Evaluation, statistic: Statistic) -> _Search:
    """At the first node beyond the tested value."""
    xp = namespace(found.r)
    lattice = _Lattice(xp.sign(found.statistic), statistic.centre, statistic.scale)
    place = lattice.place_of(found.reached)
    tested = Tested(place, lattice.sign * found.r, lattice.sign * found.statistic)
    first = xp.floor(place) + 1
    none = xp.full((len(place), 0 if xp is np else _MOST_POINTS), np.nan)  # NumPy's table grows
    return _Search(
        going=~xp.isnan(place),
        point=lattice.value_at(first, statistic),
        place=first,
        lattice=lattice,
        tested=tested,
        least=tested.z,
        seen=Points(place=none, r=none, z=none, room=none),
    )


def _advance(old: _Search, here: Evaluation, statistic: Statistic) -> _Search:
    xp, sign = namespace(here.r), old.lattice.sign
    z = xp.where(has(here.status, Status.NO_ADJUSTMENT), np.nan, sign * here.statistic)
    seen = old.seen.with_one_more(Points(old.place, sign * here.r, z, here.room))
    simulated = statistic.estimate.problem.simulated and statistic.method.name != "tem"
    least, place = plan(seen, old.tested, _SIMULATED_TOLERANCE if simulated else _TOLERANCE)
    return old._replace(
        going=~xp.isnan(place) & (seen.number() < _MOST_POINTS),
        point=old.lattice.value_at(place, statistic),
        place=place,
        least=least,
        seen=seen,
    )


def _lowered(found: Evaluation, search: _Search, _: Statistic) -> Evaluation:
    acted = flag(search.least < search.tested.z - _ROUNDING, Status.GUARDED)
    statistic = search.lattice.sign * search.least + 0.0  # so that it is never −0
    return found._replace(statistic=statistic, status=found.status | acted)


def _flagged(found: Evaluation, search: _Search, _: Statistic) -> Evaluation:
    spike = flag(search.least < search.tested.z - _SPIKE_LOSS, Status.ERRATIC)
    return found._replace(status=found.status | spike)


def _at(values: Batch, statistic: Statistic) -> Evaluation:
    """The formula, except at NaN."""
    return only(~namespace(values).isnan(values), rstar, statistic.blank, values, statistic)


def _recalled(values: Batch, statistic: Statistic) -> Evaluation:
    """The same. An interval or a profile comes back to one lattice many times, so it keeps them."""
    if (seen := statistic.seen) is None:
        return _at(values, statistic)
    origin, interest = statistic.estimate.problem.origin, statistic.interest
    data_sets = range(len(values)) if origin is None else origin.tolist()
    which = interest.component if interest.index is None else interest.index
    numbers = np.broadcast_to(which, len(values)).tolist()
    keys = list(zip(data_sets, numbers, np.nan_to_num(values, nan=np.inf).tolist(), strict=True))
    if fresh := {key: k for k, key in enumerate(keys) if key not in seen}:
        members = np.array(list(fresh.values()))
        found = np.column_stack(_at(values[members], statistic.take(members)))
        seen.update(zip(fresh, found, strict=True))
    status, *fields = np.array([seen[key] for key in keys]).T
    return Evaluation(status.astype(int), *fields)


_GUARD = Detour(_needed, _begin, _advance, conclude=_lowered, recall=_recalled)
_LOOK_OUT = Detour(_spiky, _begin, _advance, conclude=_flagged, recall=_recalled)
