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

from hola._declaration.layout import Layout
from hola._search import barrier
from hola._search.newton import (
    Climb,
    Objective,
    Optimum,
    Point,
    choose,
    higher,
    next_start,
    no_optimum,
    stepped,
)
from hola._types import Array, Scalar, Vector


class _Ascent(NamedTuple):
    row: Scalar  # of the start that is being climbed from
    stage: Scalar  # which of the barrier's weights
    climb: Climb
    best: Optimum  # from the starts before


def ascend(objective: Objective, layout: Layout, fixed: Vector, starts: Array) -> Optimum:
    """The highest maximum from the rows of `starts` without NaN. `barrier.unbarred` finishes it."""
    if layout.regions:
        held, inside = jax.vmap(lambda start: barrier.entered(layout, fixed, start))(starts)
        fixed, starts = jnp.any(held, axis=0), jnp.where(jnp.isnan(starts), np.nan, inside)
        layout = barrier.opened(layout)
    logs_at = lambda theta: barrier.log_slacks(layout, theta, fixed)

    def after(row: Scalar, best: Optimum) -> _Ascent:
        row = next_start(starts, row)
        start = lax.dynamic_index_in_dim(starts, row, keepdims=False)
        return _Ascent(row, np.array(0), Climb.at(start), best)

    def onwards(old: _Ascent) -> _Ascent:
        """From the end of a climb: to a lighter barrier, or to the next start."""
        if not layout.regions:
            return after(old.row, higher(old.climb.optimum(), old.best))
        stage = barrier.stage_after(old.stage, old.climb.optimum(), logs_at, layout, fixed)
        lighter = old._replace(stage=stage.number, climb=Climb.at(stage.start))
        return choose(stage.going, lighter, after(old.row, higher(stage.found, old.best)))

    def turn(old: _Ascent) -> _Ascent:
        theta, height, best = old.climb.trial(layout), objective, old.best
        if layout.regions:
            theta = barrier.bent(layout, fixed, old.climb.point.theta, theta)
            weight = barrier.weight_of(old.stage)
            height = barrier.barred(objective, logs_at, weight)
            best = best._replace(value=best.value + weight * logs_at(best.theta))
        climb = stepped(old.climb, Point(theta, *height(theta)), layout, fixed, best)
        if layout.regions:
            enough = barrier.near_enough(old.stage, climb.decrement)
            climb = climb._replace(converged=climb.converged | enough, done=climb.done | enough)
        return lax.cond(climb.done, onwards, lambda same: same, old._replace(climb=climb))

    begin = after(np.array(-1), no_optimum(starts[-1] * np.nan))
    return lax.while_loop(lambda now: now.row < len(starts), turn, begin).best
