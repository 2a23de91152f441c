"""The profile on one side of an estimate, followed outwards from each fit to the next.

A ray measures the distance t from the estimate, and signs r so that it rises with t. The profile's
slope l′ gives r's own, since r² = 2 (l̂ − l) makes r r′ = −l′.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._base.types import Batch
from hola._core.constrain import follow, tangent_at
from hola._intervals.scan import SIDES, limits_of
from hola._search.lagrangian import Constrained
from hola._statistics.evaluation import Statistic
from hola._statistics.quick.answer import APART, LONGEST_STEP
from hola._statistics.ratio import Ratio, ratio_at


class Point(NamedTuple):
    t: Batch
    theta: Batch  # the constrained fit there
    tangent: Batch  # dθ / dt
    r: Batch
    slope: Batch  # dr / dt

    def after_rising(self, rise: Batch | float, slope: Batch) -> Batch:
        """Newton's step for t, taken on a log scale because r is close to a power of t."""
        factor = np.maximum(1 + rise / self.r, 1e-3) ** (self.r / (self.t * slope))
        return self.t * np.clip(factor, 1 / LONGEST_STEP, LONGEST_STEP)


class Rays(NamedTuple):
    """A batch with one member for each side of each estimate."""

    statistic: Statistic
    side: Batch  # −1 below the estimate, and 1 above
    centre: Batch  # the estimate
    scale: Batch  # its standard error
    room: Batch  # from there to the end of the range

    @classmethod
    def of(cls, statistic: Statistic) -> "Rays":
        count = statistic.estimate.count
        members = np.repeat(np.arange(count), 2)
        centre, scale = statistic.centre[members], statistic.scale[members]
        room = np.abs(np.tile(limits_of(statistic), count) - centre)
        return cls(statistic.take(members), np.tile(SIDES, count), centre, scale, room)

    @property
    def closed(self) -> bool:
        return self.statistic.interest.range.closed

    @property
    def reach(self) -> Batch:
        """The greatest t."""
        return self.room if self.closed else self.room + np.inf

    def value(self, t: Batch) -> Batch:
        """The interest at the distance t. An open bound is approached geometrically."""
        limit = limits_of(self.statistic)[(self.side + 1) // 2]
        straight = np.where(t < self.room, self.centre + self.side * t, limit)
        if self.closed:
            return straight
        return np.where(np.isinf(limit), straight, limit - self._speed(t) * self.side * self.room)

    def distance(self, value: Batch) -> Batch:
        """The t of a value."""
        gap = np.abs(value - self.centre)
        return np.where(
            self.closed | np.isinf(self.room), gap, -self.room * np.log1p(-gap / self.room)
        )

    def _speed(self, t: Batch) -> Batch:
        """|d value / dt|."""
        return np.ones_like(t) if self.closed else np.exp(-t / self.room)

    def origin(self) -> Point:
        estimate, zero = self.statistic.estimate, np.zeros(len(self.side))
        tangent = self.side[:, None] * tangent_at(estimate, self.statistic.interest)
        return Point(zero, estimate.optimum.theta, tangent, zero, 1 / self.scale)

    def visit(
        self, t: Batch, last: Point, by: Callable[..., Constrained] = follow
    ) -> tuple[Point, Ratio]:
        """The fit at t, started from the last one moved along its tangent."""
        question = self.statistic.estimate, self.statistic.interest, self.value(t)
        move = last.tangent * (t - last.t)[:, None]
        at = ratio_at(*question, by(*question, last.theta, move))
        theta = at.tilde.optimum.theta
        secant = (theta - last.theta) / (t - last.t)[:, None]
        apart = np.abs(t - last.t) > APART * t
        tangent = np.where(apart[:, None], secant, last.tangent)
        r, slope = -self.side * at.r, at.tilde.multiplier / at.r * self._speed(t)
        # Against its region's wall, the score leaves out the wall's own push, so use a secant.
        pressed = at.tilde.optimum.on_bound & question[0].problem.layout.in_region
        involved = (at.tilde.normal != 0) & question[0].problem.layout.in_region
        on_a_wall = pressed.any(axis=1) & involved.any(axis=1)
        slope = np.where(on_a_wall, np.where(apart, (r - last.r) / (t - last.t), last.slope), slope)
        return Point(t, theta, tangent, r, slope), at
