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
    it is within `tolerance` of 0 (both ends then move there), or where the bracket has shrunk to
    `resolution` of its width, at a jump or a wall. Returns the brackets and their values.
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
        with np.errstate(all="ignore"):
            share = weights[active, 0] / (weights[active, 0] - weights[active, 1])
        halve = ~((share > 0) & (share < 1)) | (step >= 6 and step % 3 != 2)
        x = inner + np.where(halve, 0.5, share) * (outer - inner)
        found = excess(x, active)
        side = (~(found <= 0)).astype(int)
        with np.errstate(all="ignore"):
            damping = 1 - found / values[active, side]
        weights[active, 1 - side] *= np.where(
            side != last[active], 1, np.where(damping > 0, damping, 0.5)
        )
        bracket[active, side], values[active, side], weights[active, side] = x, found, found
        last[active] = side
        hit = np.abs(found) <= tolerance
        bracket[active[hit]], values[active[hit]] = x[hit, None], found[hit, None]
    return bracket, values
