"""Looking at other points before settling a statistic at one, in NumPy or under a trace.

r* does that twice: to bridge its gap about the estimate, and for its guard.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Batch
from hola._core.batch import choose, like, only


class Looking(Protocol):
    """A detour's state."""

    @property
    def going(self) -> Batch: ...

    @property
    def point(self) -> Batch:
        """Where to look next."""


Found = TypeVar("Found")
State = TypeVar("State", bound=Looking)


class Detour(NamedTuple, Generic[Found, State]):
    """Each function also takes the caller's `context`, after the arguments that are listed."""

    needed: Callable[..., Batch]  # of what was found at the point itself
    begin: Callable[..., State]  # of the same
    advance: Callable[..., State]  # of the state, and what was found at its point
    conclude: Callable[..., Found]  # of what was found at first, and the last state
    recall: Callable[..., Found] | None = None  # evaluates with a memory, in NumPy


def with_detour(
    evaluate: Callable[..., Found],
    blank: Found,
    points: Batch,
    detour: Detour[Found, State],
    *context: object,
) -> Found:
    """`evaluate(points, *context)`, revised by a detour. `blank` has the shapes of its result."""
    if isinstance(points, jax.Array):
        return _in_one_loop(evaluate, blank, points, detour, *context)
    return revised(evaluate(points, *context), detour, detour.recall or evaluate, *context)


def revised(
    found: Found, detour: Detour[Found, State], evaluate: Callable[..., Found], *context: object
) -> Found:
    """`found` after the detour, in NumPy. Members leave as they finish, so a state may grow."""

    def onwards(found: Found, state: State, *context: object) -> Found:
        while state.going.all():
            state = detour.advance(state, evaluate(state.point, *context), *context)
        concluded = detour.conclude(found, state, *context)
        return only(state.going, onwards, concluded, found, state, *context)

    begun = lambda found, *context: onwards(found, detour.begin(found, *context), *context)
    return only(detour.needed(found, *context), begun, found, found, *context)


class _Trip(NamedTuple, Generic[Found, State]):
    first: Batch  # whether the point itself is still to come
    found: Found  # there
    state: State


def _in_one_loop(
    evaluate: Callable[..., Found],
    blank: Found,
    points: Batch,
    detour: Detour[Found, State],
    *context: object,
) -> Found:
    """Under a trace the point itself is the loop's first turn, so `evaluate` is compiled once."""

    def turn(old: _Trip[Found, State]) -> _Trip[Found, State]:
        here, no = (
            evaluate(jnp.where(old.first, points, old.state.point), *context),
            old.first & False,
        )
        begun = _Trip(no, here, detour.begin(here, *context))
        advanced = _Trip(no, old.found, detour.advance(old.state, here, *context))
        return like(choose(old.first, begun, advanced), old)

    def unfinished(trip: _Trip[Found, State]) -> Batch:
        return (trip.first | trip.state.going & detour.needed(trip.found, *context))[0]

    begin = _Trip(np.ones(1, bool), blank, detour.begin(blank, *context))
    _, found, state = lax.while_loop(unfinished, turn, jax.tree.map(jnp.asarray, begin))
    return choose(detour.needed(found, *context), detour.conclude(found, state, *context), found)
