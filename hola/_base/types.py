"""Types shared by all layers. An annotation gives an array's shape, with p parameters."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from typing import Annotated, Protocol, TypeAlias, TypeVar

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
Arrays: TypeAlias = Mapping[str, Array]
Numbers: TypeAlias = Array | float  # where a plain number will do

# In a kernel, of one data set. In a record outside a kernel, each gains a leading axis of members.
Scalar: TypeAlias = Annotated[Array, ""]
Vector: TypeAlias = Annotated[Array, "p"]
Matrix: TypeAlias = Annotated[Array, "p p"]
Stream: TypeAlias = Annotated[Array, "2"]  # names a sequence of random numbers
Batch: TypeAlias = Annotated[Array, "members ..."]

ModelFunction: TypeAlias = Callable[[Arrays, Arrays], object]
Simulator: TypeAlias = Callable[[jax.Array, Arrays, Arrays], Arrays]  # key, parameters, data
Values: TypeAlias = Numbers | Sequence[float]
How: TypeAlias = str | Callable[..., Array] | None  # a method by name, a statistic, or the default
Estimator: TypeAlias = str | Callable[..., Array]  # by name; or a penalty or a score's adjustment

_Result = TypeVar("_Result")


class Executor(Protocol):
    """As in `concurrent.futures` and Dask."""

    def submit(
        self, function: Callable[..., _Result], /, *arguments: object, **options: object
    ) -> Future[_Result]: ...


Tree: TypeAlias = object  # any pytree, such as a nested dict, a tuple or an Equinox module
