"""A tree of small arrays as one row of float64: a call then moves one buffer, not twenty."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.types import Array


class Packing(NamedTuple):
    """Column 0 is kept for a mark on the rows in use. Integers are exact up to 2⁵³."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    shared: tuple[int, ...] = ()  # the leaves that all members have in common. They are in no row

    def edges(self) -> list[int]:
        sizes = (math.prod(x) for k, x in enumerate(self.shapes) if k not in self.shared)
        return list(itertools.accumulate(sizes, initial=1))

    def shared_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(self.shapes[k], self.dtypes[k]) for k in self.shared]

    def unpack_row(self, row: Array, *shared: Array) -> Any:
        own, common = iter(lax.split(row, np.diff([0, *self.edges()]).tolist())[1:]), iter(shared)
        return self.tree.unflatten(
            next(common) if k in self.shared else next(own).reshape(shape).astype(dtype)
            for k, (shape, dtype) in enumerate(zip(self.shapes, self.dtypes, strict=True))
        )

    def unpacker(self) -> Callable[[Array], Any]:
        """From NumPy rows to the tree, with the slices worked out once and not at each call."""
        ends = zip(itertools.pairwise(self.edges()), self.shapes, strict=True)
        columns = [np.s_[:, a:b] if shape else np.s_[:, a] for (a, b), shape in ends]
        kinds = enumerate(zip(self.shapes, self.dtypes, strict=True))
        others = [
            (k, (-1, *shape), x) for k, (shape, x) in kinds if len(shape) > 1 or x != np.float64
        ]

        def unpacked(rows: Array) -> Any:
            leaves = [rows[at] for at in columns]
            for k, shape, dtype in others:
                leaves[k] = leaves[k].reshape(shape).astype(dtype, copy=False)
            return self.tree.unflatten(leaves)

        return unpacked


def pack_row(tree: object) -> tuple[Array, Packing]:
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    row = jnp.concatenate([np.ones(1), *(leaf.astype(float).ravel() for leaf in leaves)])
    return row, Packing(structure, tuple(x.shape for x in leaves), tuple(x.dtype for x in leaves))
