"""r* at one value, bridged across the gap about the estimate and guarded.

Both need the formula at other values. They share one loop with the value itself, each of whose
turns evaluates one point. So the search is compiled once, and no data set waits for another's turn.
Without a closed bound the guard is so seldom needed that it is left to the careful pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.types import Array, Scalar, Vector
from hola._statistics import guard_plan
from hola._statistics.guard_plan import Reading, Search
from hola._statistics.quick.profile import Point, Profile
from hola._statistics.rstar import GAP, NEAR_THE_GAP


class Care(NamedTuple):
    """How much to do at a value."""

    everywhere: Scalar  # search from the model's starts, and not just from the neighbour
    adjust: Scalar  # find r* as well as r
    guard: Scalar
    spikes_only: Scalar  # as for the unguarded r*, which only flags what the guard would do
    patience: Scalar  # the most points to evaluate


class Tested(NamedTuple):
    point: Point  # its shift is bridged
    nuisance: Scalar  # the part of that shift which is due to nuisance parameters
    guarded: Scalar
    finished: Scalar  # within its patience


class _Trip(NamedTuple):
    turns: Scalar
    edges: Scalar  # how many of the gap's two have been evaluated
    bridge: Array  # at each edge, the shift and its nuisance part
    first: Scalar  # whether the tested value is still to come
    point: Point
    nuisance: Scalar
    search: Search | None  # the guard's


def tested(profile: Profile, value: Scalar, neighbour: Vector, care: Care) -> Tested:
    if not profile.adjusts:
        point = profile.at(value, neighbour, care.everywhere, care.adjust)
        return Tested(point, np.zeros(()), point.r, np.array(True))
    axis, half = profile.axis, GAP * profile.axis.scale
    has_both_edges = (axis.centre - half > axis.lower) & (axis.centre + half < axis.upper)

    def turn(old: _Trip) -> _Trip:
        wanted = value if old.search is None else jnp.where(old.first, value, old.search.point)
        offset = (wanted - axis.centre) / half
        in_the_gap = care.adjust & (jnp.abs(offset) < 1)
        at_an_edge = in_the_gap & (old.edges < 2)
        where = jnp.where(at_an_edge, axis.centre + half * (2 * old.edges - 1), wanted)
        outside = jnp.isnan(where)  # of the range
        here = profile.at(jnp.where(outside, value, where), neighbour, care.everywhere, care.adjust)

        # The adjustment is 0/0 at the estimate, so it is drawn as a line between the gap's edges.
        parts = jnp.stack([here.shift, -here.modification / here.r])
        bridge = jnp.where(at_an_edge, jnp.stack([old.bridge[1], parts]), old.bridge)
        line = bridge[0] + (bridge[1] - bridge[0]) * (offset + 1) / 2
        shift, nuisance = jnp.where(in_the_gap, line, parts)
        bridged = has_both_edges & (jnp.abs(here.r) < NEAR_THE_GAP * GAP) & ~jnp.isnan(parts[0])
        certain = old.point.certain & here.certain & (bridged | ~at_an_edge)

        reading, is_the_value = Reading(here.r, here.r + shift, here.room), old.first & ~at_an_edge
        needed = care.guard & reading.doubtful(profile.room) & (reading.spiky() | ~care.spikes_only)
        if (search := old.search) is None:
            certain &= ~(is_the_value & needed)
        else:
            # It often looks at the estimate itself, which needs no fit once the edges are known.
            at_the_estimate = at_an_edge & (old.edges == 1) & ~old.first & (offset == 0)
            waits, seen = at_an_edge & ~at_the_estimate, choose(outside, _NOTHING, reading)
            seen = choose(at_the_estimate, Reading(zero, shift, profile.room), seen)
            search = search._replace(going=~old.first & ~waits)
            search = guard_plan.advanced(search, seen, axis, guard_plan.TOLERANCE)
            begun = guard_plan.begun(value, reading, axis)._replace(going=needed, seen=search.seen)
            search = choose(is_the_value, begun, search._replace(going=search.going | waits))
        point = choose(is_the_value, here._replace(shift=shift), old.point)
        return _Trip(
            turns=old.turns + 1,
            edges=old.edges + at_an_edge,
            bridge=bridge,
            first=old.first & at_an_edge,
            point=point._replace(certain=certain),
            nuisance=jnp.where(is_the_value, nuisance, old.nuisance),
            search=search,
        )

    def unfinished(trip: _Trip) -> Scalar:
        return trip.point.certain & (trip.first | (trip.search is not None and trip.search.going))

    zero, yes = np.zeros(()), np.array(True)
    idle = guard_plan.begun(value, _NOTHING, axis) if profile.layout.closed.any() else None
    begin = _Trip(zero, zero, np.zeros((2, 2)), yes, profile.blank, zero, idle)
    end = lax.while_loop(lambda trip: unfinished(trip) & (trip.turns < care.patience), turn, begin)
    z = end.point.r + end.point.shift
    point = end.point._replace(certain=end.point.certain & jnp.isfinite(z))
    guarded = z if end.search is None else jnp.where(end.search.points > 0, end.search.guarded, z)
    return Tested(point, end.nuisance, guarded, ~unfinished(end))


_NOTHING = Reading(*[np.array(np.nan)] * 3)
