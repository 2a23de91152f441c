"""Many bracketed roots at once.

SciPy's `elementwise.find_root` takes as long to import as a whole analysis takes to run, and
cannot treat a failed evaluation as a wall.
"""

from collections.abc import Callable

import numpy as np

from hola._types import Array


def crossing(
    excess: Callable[[Array, Array], Array],
    bracket: Array,
    values: Array,
    tolerance: float,
    resolution: float,
) -> tuple[Array, Array]:
    """Narrow each bracket (inner, outer), by Anderson and Björck's (1973) regula falsi.

    `excess(x, which)` is at most 0 at inner, and positive or NaN at outer. The search stops where
    it is within `tolerance` of 0 (both ends then move one step further, unevaluated), or where
    the bracket has shrunk to `resolution` of its width, at a jump or a wall. Returns the brackets
    and their last values.
    """
    bracket, values, weights = bracket.copy(), values.copy(), values.copy()
    smallest = resolution * np.abs(bracket[:, 1] - bracket[:, 0])
    active, last = np.arange(len(bracket)), np.full(len(bracket), -1)
    for step in range(200):
        inner, outer = bracket[active].T
        middle = (inner + outer) / 2
        going = (np.abs(outer - inner) > smallest[active]) & (middle != inner) & (middle != outer)
        active, inner, outer = active[going], inner[going], outer[going]
        if not active.size:
            break
        share = _secant(weights[active])
        halve = ~((share > 0) & (share < 1)) | (step >= 6 and step % 3 != 2)
        x = inner + np.where(halve, 0.5, share) * (outer - inner)
        found = excess(x, active)
        side = (~(found <= 0)).astype(int)
        with np.errstate(all="ignore"):
            damping = 1 - found / values[active, side]
        crossed = last[active] == 1 - side
        weights[active, 1 - side] *= np.where(crossed, 1, np.where(damping > 0, damping, 0.5))
        bracket[active, side], values[active, side], weights[active, side] = x, found, found
        last[active] = side
        hit = np.abs(found) <= tolerance
        done = active[hit]
        root = bracket[done, 0] + _secant(weights[done]) * (bracket[done, 1] - bracket[done, 0])
        bracket[done] = np.where(np.isnan(root), x[hit], root)[:, None]
        values[done] = found[hit, None]
    return bracket, values


def _secant(weights: Array) -> Array:
    """Where the line through a bracket's ends is 0, as a share of its width."""
    with np.errstate(all="ignore"):
        return weights[:, 0] / (weights[:, 0] - weights[:, 1])
