"""Pad the units to a few sizes, so that a new data set finds its kernels compiled."""

import bisect
import functools

import numpy as np

from hola._base.types import Array, Arrays
from hola._declaration.specification import Specification
from hola._declaration.tracing import MASK
from hola._execution.bundled import is_ours

_SIZES = [2**k for k in range(4, 13)]
# A simulator runs thousands of times for each statistic, so its idle units are felt.
_FINE_SIZES = sorted({8, 12} | {size * k // 4 for size in _SIZES[:-1] for k in range(4, 9)})
_LARGE_BATCH = 5000  # from here on, idle units cost more than a compilation


def padded(model: Specification, batch: Arrays, count: int) -> dict[str, Array]:
    """Only hola's own models are padded: a user's may use the number of units in any way."""
    units = batch["y"].shape[1] if "y" in batch and model.rows and is_ours(model) else 0
    if not 0 < units <= _SIZES[-1] or count >= _LARGE_BATCH:
        return dict(batch)
    sizes = _FINE_SIZES if model.simulate or model.latent else _SIZES
    source, real = _filling(units, sizes[bisect.bisect_left(sizes, units)])
    grown = {name: value.take(source, axis=1) for name, value in batch.items()}
    return {**grown, MASK: grown[MASK] * real if MASK in grown else real}


@functools.lru_cache(64)
def _filling(units: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Which unit fills each place, and a mask of the real ones. An idle one repeats the first."""
    real = np.arange(size) < units
    return np.arange(size) * real, 1.0 * real[None]
