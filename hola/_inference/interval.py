"""Interval ends: scan outwards for the hull of the accepted values, then find each end's root."""

from typing import NamedTuple

import numpy as np

from hola._inference.records import concatenate
from hola._inference.roots import crossing
from hola._inference.statistic import Evaluation, Statistic
from hola._status import FAILED, Status, flag, has
from hola._types import Array

_SIDES = np.array([-1, 1])
_BLOCK = 5000  # members scanned at once
# Distances from the estimate in standard errors, in the groups in which they are tried.
_FAR = np.geomspace(8, 1e8, 24)
_THOROUGH = [np.arange(0, 3.1, 0.25), 3 * 1.15 ** np.arange(1, 7), *_FAR.reshape(-1, 4)]
_LEAN = [np.array([1.5, 2.7]), *np.r_[4, 5.7, _FAR][:, None]]  # where each point is costly


class Ends(NamedTuple):
    """Each has a column for the lower end and one for the upper."""

    value: Array
    status: Array
    mc_error: Array


def wald_ends(statistic: Statistic, cut: float) -> Ends:
    error, status = statistic.wald_error
    ends = statistic.located[0][:, None] + _SIDES * cut * error[:, None]
    ends = np.where(statistic.running[:, None] != 0, _SIDES * np.inf, ends)
    inside = np.clip(ends, statistic.interest.range.lower, statistic.interest.range.upper)
    status = status[:, None] | flag(np.abs(ends) > np.abs(inside), Status.BOUNDARY)
    status |= flag(ends < inside, Status.BOUNDARY) | flag(np.isinf(inside), Status.UNBOUNDED)
    return Ends(inside, status, np.zeros(ends.shape))


def find_ends(statistic: Statistic, cut: float) -> Ends:
    """The least value with a statistic of at most `cut`, and the greatest with at least −`cut`."""
    if statistic.method.name == "wald":
        return wald_ends(statistic, cut)
    everyone = np.arange(statistic.estimate.count)
    blocks = np.split(everyone, everyone[_BLOCK::_BLOCK])
    return concatenate([_Scan(statistic, members, cut).ends() for members in blocks])


def _normal_score(found: Evaluation, bootstrap: bool) -> Array:
    if not bootstrap:
        return found.statistic
    from scipy.special import ndtri

    tail = ndtri(np.minimum(np.minimum(found.less, found.greater), 0.5))
    return np.where(found.less < found.greater, tail, -tail)


class _Scan:
    """A table of the statistic: a row for each member, sorted by value, with NaN at the end."""

    def __init__(self, statistic: Statistic, members: Array, cut: float) -> None:
        self.statistic, self.members, self.cut = statistic, members, cut
        self.bootstrap = statistic.method.name == "bootstrap"
        simulated = statistic.estimate.problem.simulated and statistic.method.name != "r"
        self.lean = self.bootstrap or simulated
        self.centre, self.scale = statistic.located[0][members], statistic.scale[members]
        self.range = statistic.interest.range
        self.limits = np.array([self.range.lower, self.range.upper])
        self.running = statistic.running[members, None] == _SIDES
        self.values, self.z = np.empty((2, len(members), 0))
        self.status: Array = np.empty((len(members), 0), int)

    def _evaluate(self, values: Array, rows: Array) -> tuple[Array, Evaluation]:
        found = self.statistic(values, self.members[rows])
        return _normal_score(found, self.bootstrap), found

    def _add(self, values: Array) -> Array:
        """Evaluate where `values` is not NaN, add that to the table, and return the statistic."""
        z, status = np.full(values.shape, np.nan), np.zeros(values.shape)
        rows, columns = np.nonzero(~np.isnan(values))
        if rows.size:
            z[rows, columns], found = self._evaluate(values[rows, columns], rows)
            status[rows, columns] = found.status
        table = [
            np.hstack(pair) for pair in ((self.values, values), (self.z, z), (self.status, status))
        ]
        order = np.argsort(table[0], axis=1)
        self.values, self.z, status = (np.take_along_axis(part, order, 1) for part in table)
        self.status = status.astype(int)
        return z

    def _points(self, distances: Array) -> Array:
        """members × sides × distances. An open bound is approached geometrically."""
        move = self.scale[:, None, None] * distances
        room = np.abs(self.limits - self.centre[:, None])[..., None]
        if self.range.closed:
            points = self.centre[:, None, None] + _SIDES[:, None] * move
            return np.clip(points, *self.limits)
        with np.errstate(all="ignore"):
            left = np.where(move < 200 * room, room * np.exp(-move / room), np.nan)
            bounded = self.limits[:, None] - _SIDES[:, None] * left
        return np.where(
            np.isinf(room), self.centre[:, None, None] + _SIDES[:, None] * move, bounded
        )

    def _explore(self) -> None:
        margin = 0.0 if self.lean else 1.0  # a statistic that is only just rejected may come back
        going = ~self.running & ~np.isnan(self.centre[:, None])
        before = np.full(going.shape, np.nan)
        for distances in _LEAN if self.lean else _THOROUGH:
            points = np.where(going[..., None], self._points(distances), np.nan)
            points[..., 1:][points[..., 1:] == points[..., :-1]] = np.nan  # at a closed bound
            z = self._add(points.reshape(len(points), -1)).reshape(points.shape)
            going &= -_SIDES * z[..., -1] <= self.cut + margin
            going &= points[..., -1] != self.limits
            # A statistic that has levelled off short of the cut, as a ratio's can, never meets it.
            short = self.cut - np.abs(z[..., -1])
            change = np.abs(z[..., -1] - (z[..., -2] if len(distances) > 1 else before))
            level = change < 0.03 * np.minimum(short, np.abs(z[..., -1]))
            going &= ~(level & np.isinf(self.limits) & (distances[-1] > 30))
            before = z[..., -1]
            if not going.any():
                return

    def _resolve_seams(self) -> None:
        """r* jumps where a fit reaches a bound, and can be accepted again just past the jump."""
        rows = np.arange(len(self.members))[:, None]
        for _ in range(4):
            at_bound, close = (
                has(self.status, Status.BOUNDARY),
                np.abs(np.abs(self.z) - self.cut) < 1,
            )
            seam = (at_bound[:, 1:] != at_bound[:, :-1]) & (close[:, 1:] | close[:, :-1])
            seam &= ~np.isnan(self.z[:, 1:] + self.z[:, :-1])
            if not seam.any():
                return
            outermost = np.c_[seam.argmax(axis=1), seam.shape[1] - 1 - seam[:, ::-1].argmax(axis=1)]
            left, right = self.values[rows, outermost], self.values[rows, outermost + 1]
            wanted = np.c_[seam.any(axis=1), seam.sum(axis=1) > 1]
            points = np.linspace(np.where(wanted, left, np.nan), right, 9, axis=2)[..., 1:-1]
            self._add(points.reshape(len(points), -1))

    def ends(self) -> Ends:
        self._explore()
        if self.statistic.method.name == "rstar" and not self.lean:
            self._resolve_seams()
        rows, columns = np.arange(len(self.members))[:, None], np.arange(self.values.shape[1])
        last = np.maximum(np.sum(~np.isnan(self.values), axis=1, keepdims=True) - 1, 0)
        excess = -_SIDES[:, None] * self.z[:, None] - self.cut  # members × sides × points
        accepted = excess <= 0
        inner: Array = np.c_[
            accepted[:, 0].argmax(axis=1), columns[-1] - accepted[:, 1, ::-1].argmax(axis=1)
        ]
        # With every value rejected, the interval shrinks to the other end of the range.
        empty = ~accepted.any(axis=2)
        inner = np.where(empty, np.c_[last, 0 * last], inner)
        outer = np.clip(inner + _SIDES, 0, last)
        value, status = self.values[rows, inner], self.status[rows, inner]
        within = (columns > inner[:, :1]) & (columns < inner[:, 1:])
        status |= flag(np.any((excess > 0) & within[:, None], axis=2), Status.NOT_MONOTONE)

        exhausted = (outer == inner) | empty | self.running
        on_limit = (value == self.limits[0]) | (value == self.limits[1])
        endless = (exhausted & ~empty & ~on_limit) | self.running
        value = np.where(endless, self.limits, value)
        status |= flag(endless, Status.UNBOUNDED) | flag(exhausted & on_limit, Status.BOUNDARY)
        status |= flag(empty & ~on_limit & ~endless, Status.NOT_CONVERGED)
        error = np.zeros(value.shape)
        if (~exhausted).any():
            row, side = np.nonzero(~exhausted)
            pair = np.c_[inner[row, side], outer[row, side]]
            bracket = self.values[row[:, None], pair], excess[row[:, None], side[:, None], pair]
            value[row, side], found, error[row, side] = self._roots(row, side, *bracket)
            status[row, side] = found | (status[row, side] & int(Status.NOT_MONOTONE))
        own = self.statistic.estimate.optimum.status[self.members, None]
        status = np.where(has(own, FAILED), own, status | own)
        return Ends(np.where(has(status, FAILED), np.nan, value), status, error)

    def _roots(self, row: Array, side: Array, bracket: Array, values: Array) -> tuple[Array, ...]:
        status, error, wall = np.zeros(len(row), int), np.zeros(len(row)), np.full(len(row), np.nan)

        def excess(x: Array, which: Array) -> Array:
            z, found = self._evaluate(x, row[which])
            good = ~np.isnan(z)
            status[which[good]], error[which[good]] = found.status[good], found.mc_error[good]
            beyond = has(found.status, Status.OUT_OF_RANGE)
            wall[which[beyond]] = found.reached[beyond]
            return -_SIDES[side[which]] * z - self.cut

        # The bootstrap's p-value moves in steps. Elsewhere the last step gains two more digits.
        accuracy = (
            (0.005, 0.004) if self.bootstrap else (1e-3, 1e-4) if self.lean else (1e-10, 1e-10)
        )
        bracket, values = crossing(excess, bracket, values, *accuracy)
        stopped = np.isnan(values[:, 1])
        walled = stopped & ~np.isnan(wall)
        status |= flag(walled, Status.BOUNDARY) | flag(stopped & ~walled, Status.NOT_CONVERGED)
        return np.where(walled, wall, bracket[:, 0]), status, error
