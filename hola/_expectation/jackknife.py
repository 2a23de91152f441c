"""The Monte Carlo error of whatever comes from a simulated K, by leaving out groups of draws."""

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.types import Array, Batch

BINS = 20  # independent groups of draws, for the jackknife


def jackknife(bins: Batch) -> Batch:
    """From members × `BINS` means: their mean, then the means without each. NumPy or JAX."""
    total = bins.sum(axis=1, keepdims=True)
    xp = jnp if isinstance(bins, jax.Array) else np
    return xp.concatenate([total / BINS, (total - bins) / (BINS - 1)], axis=1)


def jackknife_error(values: Array) -> Array:
    """The Monte Carlo error of `values[..., 0]`, from the replicates after it. NumPy or JAX."""
    if values.shape[-1] == 1:
        return (jnp if isinstance(values, jax.Array) else np).zeros(values.shape[:-1])
    return ((BINS - 1) * values[..., 1:].var(axis=-1)) ** 0.5


def dealt_out(scores: np.ndarray, draws: int, rounds: list[int]) -> np.ndarray:
    """One block of `centred_scores` for each round, as `BINS` blocks that each stand for the whole.

    The units are dealt out like cards, starting one bin further on in each round. Their own
    differences thus add to the error at first, and cancel as the rounds go on.
    """
    by_unit = scores.reshape(*scores.shape[:2], draws, -1)
    filled = np.pad(by_unit, [(0, 0)] * 3 + [(0, -by_unit.shape[-1] % BINS)])
    by_bin = np.moveaxis(filled.reshape(*scores.shape[:2], -1, BINS), -1, 1) * BINS**0.5
    return np.concatenate([np.roll(x, k, axis=0) for x, k in zip(by_bin, rounds, strict=True)])
