"""Where searches begin: a model's own starting values, completed by plain defaults."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Arrays, Numbers, Values
from hola._declaration.layout import Layout
from hola._declaration.parameters import Scan

Start: TypeAlias = Mapping[str, Values]


def given_starts(layout: Layout, given: Start | Sequence[Start], data: Arrays) -> Array:
    """What `start` returned, one candidate a row. Rows with NaN are to be skipped."""
    blocks = []
    for candidate in given if isinstance(given, Sequence) and given else [given]:
        rows, named = layout.pack_candidates(cast(Start, candidate))
        blocks.append(
            rows if named.all() else jnp.where(named, rows, default_starts(layout, data)[0])
        )
    return jnp.concatenate(blocks)


def scanned_coordinate(layout: Layout, given: object) -> int | None:
    """The coordinate that `start` scans, if it is the only one that is bounded or varied."""
    if not isinstance(given, Mapping):
        return None
    shapes = layout.shapes
    varied = [n for n, x in given.items() if isinstance(x, Scan) or jnp.ndim(x) > len(shapes[n])]
    if len(varied) != 1 or not isinstance(given[varied[0]], Scan) or shapes[varied[0]]:
        return None
    if varied[0] in layout.fixed or layout.regions:
        return None
    k = layout.slices[varied[0]].start
    return k if not np.delete(layout.bounded, k).any() else None


def default_starts(layout: Layout, data: Arrays) -> Array:
    """Plain values first; then the response's own location and spread, and the bounds."""
    y = data["y"] if "y" in data else np.ones(1)
    centre, spread = jnp.mean(y), jnp.var(y)
    spread = jnp.where(spread > 0, spread, 1.0)
    wiggle = np.cos(1 + np.arange(layout.size))  # breaks symmetries, such as a mixture's
    free: list[Numbers] = [0.0, 0.0, 0.0, 0.0, wiggle, 1.0, centre]
    above: list[Numbers] = [
        1.0,
        spread,
        spread / 16,
        np.where(layout.closed & ~layout.in_region, 0, 1e-3) * spread,
        0.1,
        1.0,
        spread,
    ]
    share: list[Numbers] = [0.5, 0.5, 0.75, 0.25, 0.5 + 0.4 * wiggle, 0.9, 0.1]
    if np.any(np.isfinite(layout.upper - layout.lower) & ~layout.in_region):
        # A correlation or a share often has another peak close to an end.
        free, above, share = [*free, 0.0, 0.0], [*above, spread, spread], [*share, 0.995, 0.005]
    has_lower, has_upper = np.isfinite(layout.lower), np.isfinite(layout.upper)
    lower, upper = np.where(has_lower, layout.lower, 0), np.where(has_upper, layout.upper, 0)

    def row(free: Numbers, above: Numbers, share: Numbers) -> Array:
        one_end = jnp.where(has_lower, lower + above, jnp.where(has_upper, upper - above, free))
        plain = jnp.where(has_lower & has_upper, lower + share * (upper - lower), one_end)
        parts, done = [], 0
        for place, region in layout.regions:
            own = (x if np.ndim(x) == 0 else x[place.start] for x in (free, above, share))  # type: ignore[index]
            parts += [plain[done : place.start], region.start(*own)]
            done = place.stop
        return jnp.concatenate([*parts, plain[done:]]) if parts else plain

    return jnp.stack([row(*values) for values in zip(free, above, share, strict=True)])
