"""The guard's search for one data set: when to look, the three rules (guard.py), and where next.

Both passes use it. Each evaluates r* at `Search.point`, and hands the result to `advanced`. Within
a search, r and z are signed so that z is positive at the tested value. A cell is the stretch
between two neighbouring points. The constants were chosen by studies/calibration.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.branches import when
from hola._base.special import magnitude
from hola._base.types import Array, Scalar
from hola._core.constrain import ROOMY

# z may pass r by so much for each standard error of room at θ̂, up to a limit, with no search.
_EXCESS_FOR_ROOM, _MOST_EXCESS = 0.1, 1.0
_SPIKE_HEIGHT, _SPIKE_EXCESS = 1.5, 0.5  # a spike is this high, and passes r by this much
# The lattice's node k is `_SPAN` × sinh(`_GROWTH` × k) standard errors from the estimate.
_SPAN, _GROWTH = 2.0, 0.3
MOST_POINTS = 40  # in one search
# A cell is not halved if it could lower the statistic by less than this.
TOLERANCE, SIMULATED_TOLERANCE = 1e-4, 0.02

_STEEPEST = 3.0  # rule 2: the most that the statistic climbs, for each unit of r
_LASTING = 0.75  # rule 3: the least that it does, where it is well beyond r
_BEYOND_AT_0, _BEYOND_FAR_OUT = 0.55, 0.15  # what "well beyond" means at r = 0, and from r = 1.6 on
_SLOWEST = 0.1  # a cell in which z gains less than this share of what r does may hide a dip
_DIP = 1.5  # the most that z is taken to fall in a cell, beside a jump, for each unit of r
_FAR = 5.0  # in r: the search goes no further out


class Reading(NamedTuple):
    """The formula at one value."""

    r: Scalar
    z: Scalar  # r*, or NaN where it has no value
    room: Scalar  # between the constrained fit and a bound, in standard errors

    def excess(self) -> Array:
        """How far z lies outside the span from 0 to r."""
        same_side = self.r * self.z > 0
        return magnitude(self.z) - magnitude(self.r) * same_side

    def doubtful(self, room_at_the_estimate: Array) -> Array:
        """Whether the guard must look: the fit is near a bound, or z is too far beyond r."""
        allowed = (_EXCESS_FOR_ROOM * (room_at_the_estimate - ROOMY)).clip(0, _MOST_EXCESS)
        return ((self.room < ROOMY) | (self.excess() > allowed)) & (magnitude(self.z) > 0)

    def spiky(self) -> Array:
        return (self.excess() > _SPIKE_EXCESS) & (magnitude(self.z) > _SPIKE_HEIGHT)


class Axis(NamedTuple):
    """The values that the interest can take, and where its estimate lies among them."""

    centre: Scalar
    scale: Scalar  # the estimate's standard error
    lower: Scalar
    upper: Scalar
    closed: Scalar


class _Tested(NamedTuple):
    place: Scalar  # on the lattice, counted outwards: the way in which |z| should rise
    r: Scalar
    z: Scalar


class _Points(NamedTuple):
    """Those seen, in order of place. NaN fills the slots to come."""

    place: Array
    r: Array
    z: Array
    room: Array


class Search(NamedTuple):
    going: Scalar
    point: Scalar  # the value to look at next. Past an open end of the range it is NaN
    place: Scalar  # and its place
    sign: Scalar  # of z at the tested value
    tested: _Tested
    least: Scalar  # of the heights so far
    points: Scalar  # how many have been seen
    seen: _Points

    @property
    def guarded(self) -> Scalar:
        return self.sign * self.least + 0.0  # so that it is never −0


def begun(value: Scalar, there: Reading, axis: Axis) -> Search:
    """At the first node beyond the tested `value`."""
    sign = jnp.sign(there.z)
    errors = sign * (axis.centre - value) / (axis.scale * _SPAN)
    place = jnp.sign(errors) * jnp.log(jnp.abs(errors) + jnp.sqrt(errors**2 + 1)) / _GROWTH
    first, none = jnp.floor(place) + 1, np.full(MOST_POINTS, np.nan)
    return Search(
        going=~jnp.isnan(place),
        point=_value_at(first, sign, axis),
        place=first,
        sign=sign,
        tested=_Tested(place, sign * there.r, sign * there.z),
        least=sign * there.z,
        points=np.zeros(()),
        seen=_Points(none, none, none, none),
    )


def advanced(old: Search, there: Reading, axis: Axis, tolerance: Scalar | float) -> Search:
    """With the formula's reading at `old.point`; or as it was, if the search is not going."""
    new = _Points(old.place, old.sign * there.r, old.sign * there.z, there.room)
    stays = (old.seen.place < old.place) | ~old.going  # those beyond the new point move up a slot
    insert = lambda table, x: jnp.where(
        stays, table, jnp.where(_before(stays, True), x, _before(table, np.nan))
    )
    seen = jax.tree.map(insert, old.seen, new)
    plan = lambda: _plan(seen, old.points, old.tested, tolerance)
    least, place = when(old.going, plan, (old.least, old.place))
    return old._replace(
        going=old.going & ~jnp.isnan(place) & (old.points + 1 < MOST_POINTS),
        point=_value_at(place, old.sign, axis),
        place=place,
        least=least,
        points=old.points + old.going,
        seen=seen,
    )


def _value_at(place: Scalar, sign: Scalar, axis: Axis) -> Scalar:
    grown = jnp.exp(_GROWTH * place)
    value = axis.centre - sign * axis.scale * _SPAN * (grown - 1 / grown) / 2
    inside = (value > axis.lower) & (value < axis.upper)
    return jnp.where(inside | axis.closed, jnp.clip(value, axis.lower, axis.upper), np.nan)


class _Cells(NamedTuple):
    width: Array  # in r
    slope: Array  # of z against r
    odd: Array  # z is too flat or too steep there, or the fit meets a bound


def _plan(
    seen: _Points, last: Scalar, tested: _Tested, tolerance: Scalar | float
) -> tuple[Scalar, Scalar]:
    """The least height so far, and the place to look at next: NaN if none could lower it."""
    heights = _heights(seen.place, seen.r, seen.z, tested)
    least = jnp.minimum(tested.z, jnp.where(jnp.isnan(heights), np.inf, heights).min())

    width, on_a_bound = jnp.abs(_steps(seen.r)), seen.room == 0
    slope = _steps(seen.z) / width
    odd = (slope < _SLOWEST) | (slope > _STEEPEST) | (on_a_bound[1:] != on_a_bound[:-1])
    cells = _Cells(width, slope, odd)
    middle, lowest = _most_suspect_cell(seen, cells, heights, tested)
    place = jnp.where(lowest < least - tolerance, middle, np.nan)

    # First, though, the two ends move on until the fit is smooth, or too far off to matter.
    rough, outermost = _rough(seen, cells), np.arange(float(len(heights))) == last
    may_bind = _STEEPEST * jnp.abs(tested.r - seen.r[0]) < least
    place = jnp.where(rough[0] & may_bind | (last == 0), seen.place[0] - 1, place)
    outwards = jnp.any(outermost & rough & (seen.r < _FAR)) & (last > 0)
    place = jnp.where(outwards, jnp.sum(jnp.where(outermost, seen.place, 0.0)) + 1, place)
    return least, jnp.where(least > 0, place, np.nan)


def _unsuspected(r: Array) -> Array:
    """The most that a positive z can be, and not be well beyond r."""
    return jnp.maximum(_LASTING * jnp.maximum(r, 0) + _BEYOND_AT_0, r + _BEYOND_FAR_OUT)


def _heights(place: Array, r: Array, z: Array, tested: _Tested) -> Array:
    """The most that the statistic may be at the tested value, because of each of these points."""
    apart = r - tested.r
    by_rule_2 = jnp.maximum(z, 0.0) + _STEEPEST * jnp.abs(apart)
    by_rule_3 = jnp.maximum(z - _LASTING * apart, _unsuspected(tested.r))
    by_rules_1_and_3 = jnp.maximum(jnp.minimum(z, by_rule_3), 0.0)
    return jnp.where(place < tested.place, by_rule_2, by_rules_1_and_3)


def _most_suspect_cell(
    seen: _Points, cells: _Cells, heights: Array, tested: _Tested
) -> tuple[Scalar, Scalar]:
    """The middle of the first cell that may hide the lowest height, and how low that may be."""
    low_z, inner, outer = _floor(seen.z, cells.width), np.s_[:-1], np.s_[1:]
    at_its_ends = (_heights(seen.place[end], seen.r[end], low_z, tested) for end in (outer, inner))
    within = jnp.where(seen.place[outer] < tested.place, _floor(heights, cells.width), 0.0)
    lows = jnp.maximum(jnp.minimum(*at_its_ends), within)
    suspect = cells.odd | _before(cells.slope < 0, False)
    lows = jnp.where(suspect & ~jnp.isnan(lows), lows, np.inf)
    middles, lowest = (seen.place[inner] + seen.place[outer]) / 2, lows.min()
    return jnp.where(lows == lowest, middles, np.inf).min(), lowest


def _floor(values: Array, width: Array) -> Array:
    """How low each cell may go: it can fall on as it did in the cell on either side."""
    slope = _steps(values) / width
    after = jnp.concatenate([slope[1:], np.full(1, np.nan)])
    fall = jnp.maximum(-_before(slope, np.nan), after)
    fall = jnp.where(jnp.isnan(fall), _DIP, jnp.clip(fall, 0, _STEEPEST))
    return jnp.minimum(values[1:], values[:-1]) - fall * width


def _rough(seen: _Points, cells: _Cells) -> Array:
    """For each point, whether the formula may misbehave just past it."""
    of_points = lambda by_cell: jnp.concatenate([by_cell[:1], by_cell])
    well_beyond = seen.z > jnp.where(seen.r < 0, 0.0, _unsuspected(seen.r))
    rough = of_points(cells.odd) | (seen.room < ROOMY) | well_beyond
    return rough & ~jnp.isnan(seen.z) & of_points(cells.width > 0)


def _steps(values: Array) -> Array:
    return values[1:] - values[:-1]


def _before(table: Array, edge: float) -> Array:
    """What is in the slot before each."""
    return jnp.concatenate([np.full(1, edge, table.dtype), table[:-1]])
