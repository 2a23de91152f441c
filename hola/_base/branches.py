"""Choices inside a kernel, for one data set or for a tile of them."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from hola._base.types import Array, Scalar

T = TypeVar("T")


def choose(condition: Array, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, a, b), first, second)


def when(condition: Scalar, function: Callable[[], T], otherwise: T) -> T:
    """A branch that `vmap` takes only if some member needs it. It always takes `lax.cond`'s."""
    taken = lambda: choose(condition, function(), otherwise)
    return lax.cond(_anyone(condition), taken, lambda: otherwise)


@custom_vmap
def _anyone(condition: Scalar) -> Scalar:
    return condition


_anyone.def_vmap(lambda count, mapped, conditions: (_anyone(conditions.any()), False))
