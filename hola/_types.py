"""Type aliases shared by all layers."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

# The same records are JAX tracers inside a kernel and NumPy batches outside it.
Array: TypeAlias = Any
Arrays: TypeAlias = Mapping[str, Array]
ModelFunction: TypeAlias = Callable[[Arrays, Arrays], Any]
Simulator: TypeAlias = Callable[[Array, Arrays, Arrays], Arrays]  # key, parameters, data
