"""The guard's three rules (guard.py), and where its search is to look next.

All values of r and z here are signed so that z is positive at the tested value. A cell is the
stretch between two neighbouring points. The constants were chosen by studies/calibration.py.
"""

from typing import NamedTuple

import numpy as np

from hola._base.special import magnitude
from hola._base.types import Batch
from hola._core.batch import namespace
from hola._core.constrain import ROOMY

_STEEPEST = 3.0  # rule 2: the most that the statistic climbs, for each unit of r
_LASTING = 0.75  # rule 3: the least that it does, where it is well beyond r
_BEYOND_AT_0, _BEYOND_FAR_OUT = 0.55, 0.15  # what "well beyond" means at r = 0, and from r = 1.6 on
_SLOWEST = 0.1  # a cell in which z gains less than this share of what r does may hide a dip
_DIP = 1.5  # the most that z is taken to fall in a cell, beside a jump, for each unit of r
_FAR = 5.0  # in r: the search goes no further out


class Tested(NamedTuple):
    """The tested value's place on the lattice, and its r and z."""

    place: Batch
    r: Batch
    z: Batch


class Points(NamedTuple):
    """Members × the points seen, in order of place. Under a trace, NaN fills the slots to come."""

    place: Batch
    r: Batch
    z: Batch
    room: Batch  # between the constrained fit and a bound, in standard errors

    def number(self) -> Batch:
        xp = namespace(self.place)
        return xp.sum(~xp.isnan(self.place), axis=1)

    def with_one_more(self, new: "Points") -> "Points":
        """`new` has one point for each member. Those beyond it move up a slot."""
        xp = namespace(*new)
        table, column = xp.stack(self), xp.stack(new)[..., None]  # fields × members × slots
        if xp is np:
            table = np.concatenate([table, column * np.nan], axis=2)
        places, *_ = table
        earlier = places < new.place[:, None]
        slot = earlier.sum(axis=1, keepdims=True) == np.arange(places.shape[1])
        return Points(*xp.where(earlier, table, xp.where(slot, column, xp.roll(table, 1, axis=2))))


class _Cells(NamedTuple):
    width: Batch  # in r
    slope: Batch  # of z against r
    odd: Batch  # z is too flat or too steep there, or the fit meets a bound


def plan(seen: Points, tested: Tested, tolerance: float) -> tuple[Batch, Batch]:
    """The least height so far, and the place to look at next: NaN if none could lower it."""
    xp, innermost = namespace(seen.place), seen.place[:, 0]
    heights = _heights(seen.place, seen.r, seen.z, tested)
    least = xp.minimum(tested.z, xp.where(xp.isnan(heights), np.inf, heights).min(axis=1))
    if seen.place.shape[1] == 1:
        return least, innermost - 1

    width = magnitude(xp.diff(seen.r))
    slope = xp.diff(seen.z) / width
    cells = _Cells(width, slope, (slope < _SLOWEST) | (slope > _STEEPEST) | xp.diff(seen.room == 0))
    middle, lowest = _most_suspect_cell(seen, cells, heights, tested)
    place = xp.where(lowest < least - tolerance, middle, np.nan)

    # First, though, the two ends move on until the fit is smooth, or too far off to matter.
    rough, last = _rough(seen, cells), seen.number() - 1
    may_bind = _STEEPEST * magnitude(tested.r - seen.r[:, 0]) < least
    place = xp.where(rough[:, 0] & may_bind | (last == 0), innermost - 1, place)
    outwards = _in_slot(rough & (seen.r < _FAR), last) & (last > 0)
    place = xp.where(outwards, _in_slot(seen.place, last) + 1, place)
    return least, xp.where(least > 0, place, np.nan)


def _unsuspected(r: Batch) -> Batch:
    """The most that a positive z can be, and not be well beyond r."""
    xp = namespace(r)
    return xp.maximum(_LASTING * xp.maximum(r, 0) + _BEYOND_AT_0, r + _BEYOND_FAR_OUT)


def _heights(place: Batch, r: Batch, z: Batch, tested: Tested) -> Batch:
    """The most that the statistic may be at the tested value, because of each of these points."""
    xp, apart = namespace(z), r - tested.r[:, None]
    by_rule_2 = xp.maximum(z, 0.0) + _STEEPEST * magnitude(apart)
    by_rule_3 = xp.maximum(z - _LASTING * apart, _unsuspected(tested.r[:, None]))
    by_rules_1_and_3 = xp.maximum(xp.minimum(z, by_rule_3), 0.0)
    return xp.where(place < tested.place[:, None], by_rule_2, by_rules_1_and_3)


def _most_suspect_cell(
    seen: Points, cells: _Cells, heights: Batch, tested: Tested
) -> tuple[Batch, Batch]:
    """The middle of the cell that may hide the lowest height, and how low that may be."""
    xp, low_z = namespace(heights), _floor(seen.z, cells.width)
    inner, outer = np.s_[:, :-1], np.s_[:, 1:]
    at_its_ends = (_heights(seen.place[end], seen.r[end], low_z, tested) for end in (outer, inner))
    within = seen.place[outer] < tested.place[:, None]
    lowest = xp.maximum(xp.minimum(*at_its_ends), xp.where(within, _floor(heights, cells.width), 0))
    suspect = cells.odd | _in_the_cell_before(cells.slope < 0, False)
    lowest = xp.where(suspect & ~xp.isnan(lowest), lowest, np.inf)
    cell = lowest.argmin(axis=1)
    middle = (_in_slot(seen.place, cell) + _in_slot(seen.place, cell + 1)) / 2
    return middle, _in_slot(lowest, cell)


def _floor(values: Batch, width: Batch) -> Batch:
    """How low each cell may go: it can fall on as it did in the cell on either side."""
    xp = namespace(values)
    slope = xp.diff(values) / width
    fall = xp.maximum(-_in_the_cell_before(slope, np.nan), _in_the_cell_after(slope, np.nan))
    fall = xp.clip(xp.nan_to_num(fall, nan=_DIP), 0, _STEEPEST)
    return xp.minimum(values[:, 1:], values[:, :-1]) - fall * width


def _rough(seen: Points, cells: _Cells) -> Batch:
    """For each point, whether the formula may misbehave just past it."""
    xp = namespace(seen.z)
    of_points = lambda by_cell: xp.concatenate([by_cell[:, :1], by_cell], axis=1)
    well_beyond = seen.z > xp.where(seen.r < 0, 0.0, _unsuspected(seen.r))
    rough = of_points(cells.odd) | (seen.room < ROOMY) | well_beyond
    return rough & ~xp.isnan(seen.z) & of_points(cells.width > 0)


def _in_slot(table: Batch, slot: Batch) -> Batch:
    return namespace(table).take_along_axis(table, slot[:, None], 1)[:, 0]


def _in_the_cell_before(by_cell: Batch, edge: float) -> Batch:
    xp = namespace(by_cell)
    return xp.concatenate([xp.full_like(by_cell[:, :1], edge), by_cell[:, :-1]], axis=1)


def _in_the_cell_after(by_cell: Batch, edge: float) -> Batch:
    xp = namespace(by_cell)
    return xp.concatenate([by_cell[:, 1:], xp.full_like(by_cell[:, :1], edge)], axis=1)
