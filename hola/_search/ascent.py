"""The climbs from all starts as one flat loop, in which each turn evaluates the objective once.

A search climbs from each start (newton.py), and in a region does that for each weight of the
barrier (barrier.py). In nested loops, every member of a `vmap` would wait for the slowest at the
end of each. Here a member goes straight on to its next climb, so a batch runs in lock-step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.linalg import SINGULAR
from hola._base.status import Status, has
from hola._base.types import Array, Scalar, Vector
from hola._declaration.layout import Layout
from hola._search import barrier
from hola._search.highest import higher, next_start
from hola._search.newton import Climb, Objective, Optimum, Point, no_optimum, stepped

_SETTLED_PATIENCE = 20  # evaluations. It takes more only if the maximum lies on another face


class _Ascent(NamedTuple):
    row: Scalar  # of the start that is being climbed from
    stage: Scalar  # which of the barrier's weights
    climb: Climb
    best: Optimum  # from the starts before
    known: Optimum | None  # in regions, the best under the first weight: a climb to it is dropped


def _near(climb: Climb, roughly: Scalar) -> Scalar:
    """Far out, rounding can make the decrement hugely negative, and its step would be nonsense."""
    return (jnp.abs(climb.decrement) < roughly) & (climb.least_pivot > -SINGULAR)


def ascend(
    objective: Objective,
    layout: Layout,
    fixed: Vector,
    starts: Array,
    units: int,
    settled: Vector | None = None,
    roughly: Scalar | None = None,
    inexact: bool = False,
) -> Optimum:
    """The highest maximum from the rows of `starts` without NaN. `barrier.unbarred` finishes it.

    In regions, `settled` is a start beside a neighbouring fit and on its face, or NaN. It needs
    only the barrier's last weight. If that climb soon converges, the first of `starts` is skipped.
    Without regions a climb may end `roughly`: at that decrement, its last step is taken unseen.
    """
    if layout.regions:
        held, inside = jax.vmap(lambda start: barrier.entered(layout, fixed, start))(starts)
        fixed, starts = jnp.any(held, axis=0), jnp.where(jnp.isnan(starts), np.nan, inside)
        layout = barrier.opened(layout)
    if settled is not None:
        starts = jnp.vstack([settled, starts])
    is_settled = lambda row: np.False_ if settled is None else row == 0
    better = lambda found, best: higher(found, best, layout, units)
    logs_at = lambda theta: barrier.log_slacks(layout, theta, fixed)

    def after(row: Scalar, best: Optimum, known: Optimum | None) -> _Ascent:
        row = next_start(starts, row + (is_settled(row) & ~has(best.status, Status.NOT_CONVERGED)))
        start = lax.dynamic_index_in_dim(starts, row, keepdims=False)
        return _Ascent(
            row, jnp.where(is_settled(row), barrier.LAST, 0), Climb.at(start), best, known
        )

    def onwards(old: _Ascent) -> _Ascent:
        """From the end of a climb: to a lighter barrier, or to the next start."""
        found = old.climb.optimum()
        if roughly is not None:
            found = choose(_near(old.climb, roughly), old.climb.after_its_step(found), found)
        if old.known is None:
            return after(old.row, better(found, old.best), None)
        known = choose(old.stage == 0, better(found, old.known), old.known)
        stage = barrier.stage_after(old.stage, found, logs_at, layout, fixed)
        lighter = _Ascent(old.row, stage.number, Climb.at(stage.start), old.best, known)
        return choose(stage.going, lighter, after(old.row, better(stage.found, old.best), known))

    def within_regions(old: _Ascent, known: Optimum) -> Climb:
        theta = barrier.bent(layout, fixed, old.climb.point.theta, old.climb.trial(layout))
        point = Point(
            theta, *barrier.barred(objective, logs_at, barrier.weight_of(old.stage))(theta)
        )
        known = known._replace(value=jnp.where(old.stage == 0, known.value, -np.inf))
        climb = stepped(old.climb, point, layout, fixed, known, inexact=inexact)
        enough = barrier.near_enough(old.stage, climb.decrement)
        jammed = is_settled(old.row) & (climb.evaluations >= _SETTLED_PATIENCE)
        return climb._replace(converged=climb.converged | enough, done=climb.done | enough | jammed)

    def turn(old: _Ascent) -> _Ascent:
        if old.known is None:
            theta = old.climb.trial(layout)
            point = Point(theta, *objective(theta))
            climb = stepped(old.climb, point, layout, fixed, old.best, inexact=inexact)
            if roughly is not None:
                near = _near(climb, roughly)
                climb = climb._replace(converged=climb.converged | near, done=climb.done | near)
        else:
            climb = within_regions(old, old.known)
        return lax.cond(climb.done, onwards, lambda same: same, old._replace(climb=climb))

    nothing = no_optimum(starts[-1] * np.nan)
    begin = after(np.array(-1), nothing, nothing if layout.regions else None)
    return lax.while_loop(lambda now: now.row < len(starts), turn, begin).best
