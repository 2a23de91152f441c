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
