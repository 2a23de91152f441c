"""Many bracketed roots at once, by Anderson and Björck's (1973) regula falsi.

SciPy's `elementwise.find_root` takes as long to import as a whole analysis takes to run, cannot be
traced, and cannot treat a failed evaluation as a wall.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hola._base.special import magnitude
from hola._base.types import Array, Batch
from hola._core.batch import iterate, namespace

_MOST_STEPS = 200
_PATIENCE = 6  # steps, after which two in three are bisections
_ENDS = np.arange(2)


class Bracket(NamedTuple):
    going: Batch
    steps: Batch
    ends: Batch  # members × 2: inner, where the function is at most 0, and outer
    values: Batch  # there; NaN at a wall
    weights: Batch  # the values, damped at an end that has not moved
    moved: Batch  # which end did last
    smallest: Batch
    notes: tuple[Batch, ...]  # whatever the function keeps from its evaluations


def crossing(
    excess: Callable[..., tuple[Batch, tuple[Batch, ...]]],
    ends: Batch,
    values: Batch,
    notes: tuple[Batch, ...],
    tolerance: float,
    resolution: float,
    *context: object,
) -> Bracket:
    """Narrow each bracket. `excess(x, notes, *context)` gives the function, and new notes.

    The search stops where it is within `tolerance` of 0 (both ends then move one step further,
    unevaluated), or where the bracket has shrunk to `resolution` of its width, at a jump or a wall.
    """
    xp = namespace(ends, values)

    def open_(ends: Batch, smallest: Batch) -> Batch:
        middle = ends.mean(axis=1, keepdims=True)
        return (magnitude(ends[:, 1] - ends[:, 0]) > smallest) & (middle != ends).all(axis=1)

    def step(old: Bracket, *context: object) -> Bracket:
        share = _secant(old.weights)
        halve = ~((share > 0) & (share < 1)) | ((old.steps >= _PATIENCE) & (old.steps % 3 != 2))
        x = _along(old.ends, xp.where(halve, 0.5, share))
        found, notes = excess(x, old.notes, *context)
        moved = (~(found <= 0)).astype(int)
        here = moved[:, None] == _ENDS
        damping = 1 - found / xp.where(moved, old.values[:, 1], old.values[:, 0])
        damping = xp.where(old.moved == 1 - moved, 1.0, xp.where(damping > 0, damping, 0.5))
        ends = xp.where(here, x[:, None], old.ends)
        weights = xp.where(here, found[:, None], old.weights * damping[:, None])
        hit, root = (magnitude(found) <= tolerance)[:, None], _along(ends, _secant(weights))
        ends = xp.where(hit, xp.where(xp.isnan(root), x, root)[:, None], ends)
        values = xp.where(here | hit, found[:, None], old.values)
        going = open_(ends, old.smallest) & (old.steps + 1 < _MOST_STEPS)
        return Bracket(going, old.steps + 1, ends, values, weights, moved, old.smallest, notes)

    smallest, zero = resolution * magnitude(ends[:, 1] - ends[:, 0]), xp.zeros(len(ends), int)
    begin = Bracket(open_(ends, smallest), zero, ends, values, values, zero - 1, smallest, notes)
    with np.errstate(all="ignore"):
        return iterate(step, begin, *context)


def find_roots(
    function: Callable[[np.ndarray, np.ndarray], Array],
    brackets: Array,
    values: Array,
    tolerance: float = 1e-12,
    resolution: float = 1e-15,
) -> np.ndarray:
    """A root in each row of `brackets`, where `function(x, rows)` rises through 0.

    `values` are the function's at the brackets' ends: at most 0, then positive or NaN. A search
    stops within `tolerance` of 0, or at a jump, once its bracket has shrunk by `resolution`.

    >>> import hola, numpy as np
    >>> squares = np.array([2.0, 9.0])
    >>> brackets = np.array([[0.0, 5.0]] * 2)
    >>> excess = lambda x, rows: x**2 - squares[rows]
    >>> hola.toolkit.find_roots(excess, brackets, brackets**2 - squares[:, None]).round(4)
    array([1.4142, 3.    ])
    """
    ends, values = np.array(brackets, float), np.array(values, float)
    excess = lambda x, notes, rows: (function(x, rows), notes)
    found = crossing(excess, ends, values, (), tolerance, resolution, np.arange(len(ends)))
    return np.asarray(found.ends[:, 0])


def _secant(weights: Batch) -> Batch:
    """Where the line through a bracket's ends is 0, as a share of its width."""
    return weights[:, 0] / (weights[:, 0] - weights[:, 1])


def _along(ends: Batch, share: Batch) -> Batch:
    return ends[:, 0] + share * (ends[:, 1] - ends[:, 0])
