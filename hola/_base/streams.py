"""Streams of random numbers, named by a seed and by what they are for."""

import enum

import jax
import jax.numpy as jnp
import numpy as np

from hola._base.types import Array

STREAM = np.zeros(2, np.uint32)  # any stream, for its shape


class Purpose(enum.IntEnum):
    EXPECTATION = enum.auto()
    BOOTSTRAP = enum.auto()
    SIMULATION = enum.auto()
    CHECK = enum.auto()
    STUDY = enum.auto()
    RESAMPLING = enum.auto()


def streams(*names: int | Array) -> Array:
    """One stream (two 32-bit words) for each broadcast tuple of whole numbers.

    A stream depends on its names alone, so chunks, threads and workers cannot change a draw.
    The mixing function is SplitMix64's (Steele, Lea and Flood, 2014).
    """
    xp = jnp if any(isinstance(name, jax.Array) for name in names) else np
    state = xp.zeros(1, np.uint64)
    for name in names:
        state = state + xp.asarray(name).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return xp.stack([state >> np.uint64(32), state], axis=-1).astype(np.uint32)


def as_key(stream: Array) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(stream), impl="threefry2x32")


def random_numbers(seed: int, *names: int) -> np.random.Generator:
    """A generator that depends on its names alone, so that no order of work can change a draw.

    >>> import hola
    >>> first, again = (hola.toolkit.random_numbers(1, 7).random() for _ in range(2))
    >>> first == again
    True
    """
    return np.random.default_rng(streams(seed, Purpose.RESAMPLING, *names)[0])
