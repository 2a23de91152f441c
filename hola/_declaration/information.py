"""The expected information, as a penalty sees it."""

import jax.numpy as jnp
import numpy as np

from hola._base.errors import unknown
from hola._base.linalg import logdet_definite
from hola._base.types import Array
from hola._declaration.layout import Layout


class Information:
    """The expected information as a penalty sees it: blocks by parameter name.

    `information["beta"]` is the block of `beta`; `information.logdet("beta")` its log-determinant.
    With no names, both `block()` and `logdet()` are of the whole matrix.
    """

    def __init__(self, layout: Layout, matrix: Array) -> None:
        self._slices, self._matrix = layout.slices, matrix
        self._read = np.zeros(layout.size, bool)  # only these coordinates need K

    def block(self, *names: str) -> Array:
        for name in names:
            if name not in self._slices:
                raise unknown("parameter", name, self._slices)
        parts = [self._slices[name] for name in names] or [slice(None)]
        for part in parts:
            self._read[part] = True
        return jnp.block([[self._matrix[rows, columns] for columns in parts] for rows in parts])

    def __getitem__(self, name: str) -> Array:
        return self.block(name)

    def logdet(self, *names: str) -> Array:
        block = self.block(*names)
        return logdet_definite(block) if len(block) else jnp.zeros(())  # they are all fixed
