"""The highest of the peaks that several starts lead to."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.branches import choose
from hola._base.status import Status, has
from hola._base.types import Array, Scalar
from hola._declaration.layout import Layout
from hola._search.newton import Optimum, Peak, no_optimum

_COLLAPSED = 1e8  # a peak's width to that of a spike
_NEARLY_ALL = 0.75  # of the units
_TIE, _TIE_IF_STALLED = 1e-9, 1e-6  # differences of maxima that count for nothing


def next_start(starts: Array, after: Scalar) -> Scalar:
    """The first later row without NaN; or if there is none, the number of rows."""
    index = np.arange(len(starts))
    usable = ~jnp.any(jnp.isnan(starts), axis=1) & (index > after)
    return jnp.min(jnp.where(usable, index, len(starts)))


def higher(found: Optimum, best: Optimum, layout: Layout, units: int) -> Optimum:
    """A tie goes to the search that converged, and then to `best`. The loser may be a rival."""
    is_spike = lambda climb, peak: _is_spike(climb, peak, layout, units)
    stalled, best_stalled = (has(x.status, Status.NOT_CONVERGED) for x in (found, best))
    margin = jnp.where(stalled == best_stalled, _TIE, _TIE_IF_STALLED * jnp.where(stalled, 1, -1))
    two_peaks = ~stalled & ~best_stalled & (jnp.abs(found.value - best.value) > _TIE_IF_STALLED)
    wins = (found.value > best.value + margin) & ~(stalled & ~best_stalled & is_spike(found, best))
    wins |= best_stalled & ~stalled & is_spike(best, found)
    winner, loser = choose(wins, (found, best), (best, found))
    closer = two_peaks & (loser.value > best.rival.value)
    return winner._replace(rival=choose(closer, Peak(loser.theta, loser.value), best.rival))


def _is_spike(climb: Optimum, peak: Optimum, layout: Layout, units: int) -> Scalar:
    """Whether a climb has only fitted some units exactly, as a scale falls to 0 about them.

    Mixtures and t with free degrees of freedom rise without limit there, and their estimate is the
    highest peak elsewhere. Each such unit gains the logarithm of the factor by which the scale
    fell. If nearly all do so it is a true fit, of data with next to no noise.
    """
    curvature = lambda x: jnp.sum(jnp.abs(x.information) * np.diag(layout.locations))
    fall = jnp.log(curvature(climb) / curvature(peak)) / 2
    return (fall > np.log(_COLLAPSED)) & (climb.value - peak.value < _NEARLY_ALL * units * fall)


def best_of(
    search: Callable[[Array, Optimum], Optimum], starts: Array, layout: Layout, units: int
) -> Optimum:
    """Run `search(start, best so far)` from each row of `starts` without NaN; keep the highest."""

    def try_start(state: tuple[Scalar, Optimum]) -> tuple[Array, Optimum]:
        k, best = state
        found = search(lax.dynamic_index_in_dim(starts, k, keepdims=False), best)
        return next_start(starts, k), higher(found, best, layout, units)

    first = next_start(starts, np.array(-1)), no_optimum(starts[-1] * np.nan)
    return lax.while_loop(lambda state: state[0] < len(starts), try_start, first)[1]
