"""Compile a whole loop over small data sets as one native function.

XLA's CPU runtime dispatches each operation on its own, which costs far more than small arithmetic.
Its own pass for small loops sets a mark that avoids this, but only under a process-wide flag. The
same mark can be set on one call.
"""

import contextlib
import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir

from hola._base.types import Array
from hola._internals.programs import Equation, Program, Result, equations, replacing

_FOREIGN = re.compile(
    r"custom_call(?! @(Sharding|annotate))|stablehlo\.(scatter|sort|fft|conv\w*n)"
)
_MAX_LINES = 3600  # LLVM's time grows faster than the length of one function
_WIDE, _MAX_WIDE_STEPS = 2000, 600  # on arrays of that many values, dispatch costs little anyway
# Library calls for sums cannot be fused either; and the older emitters compile in half the time.
_COMPILER_OPTIONS: dict[str, str | bool] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # it needs a quarter less
}
# For lanes.py: the widest vectors that the processor has, and a third less time in LLVM.
FOR_LANES = {"xla_cpu_prefer_vector_width": 512, "xla_llvm_disable_expensive_passes": True}
# For tiles under `vmap`, whose shared data make large products. The library's are twice as quick.
FOR_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# For Effort.SHARED. Handing small arrays between XLA's threads takes a third of the time.
IN_ONE_THREAD = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def compiler_settings() -> str:
    """For the name of a compiled program."""
    return repr((_COMPILER_OPTIONS, FOR_LANES, FOR_PRODUCTS, IN_ONE_THREAD))


@functools.cache
def compiler_options(device: jax.Device) -> dict[str, Any]:
    """Those of `_COMPILER_OPTIONS` that this XLA knows: they come and go between releases."""
    place = jax.sharding.make_single_device_sharding(device)
    probe, known = jax.jit(lambda x: x, in_shardings=place).lower(0), {}
    for name, value in _COMPILER_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


def fused(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *given: as_one_function(jax.jit(replacing(_without_dot, function))(*given))


def as_one_function(result: Result) -> Result:
    """Mark the call that gave `result`."""
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def widest_array(program: Program) -> int:
    results = (x for step in equations(program) for x in step.outvars)
    return max((getattr(x.aval, "size", 0) for x in results), default=0)


def may_fuse(program: Program) -> bool:
    """A first look, which saves lowering twice what `can_fuse` would refuse."""
    steps, widest = list(equations(program)), widest_array(program)
    foreign = any(step.primitive.name.startswith(("one_matrix", "scatter")) for step in steps)
    return len(steps) < (_MAX_LINES if widest < _WIDE else _MAX_WIDE_STEPS) and not foreign


def can_fuse(lowered_text: str) -> bool:
    """Such a function cannot call LAPACK or XLA's runtime."""
    return lowered_text.count("\n") < _MAX_LINES and not _FOREIGN.search(lowered_text)


def _sum_of_products(
    a: Array,
    b: Array,
    *,
    dimensions: lax.DotDimensionNumbers,
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Array:
    """`dot_general` spelt out: XLA joins a real one to a sum in a way that it cannot then fuse."""
    summed, batch = dimensions
    parts = []
    for side, x in enumerate((a, b)):
        own = [k for k in range(x.ndim) if k not in (*summed[side], *batch[side])]
        x = jnp.transpose(x.astype(dtype), (*batch[side], *own, *summed[side]))
        at = len(batch[side]) + (0 if side else len(own))
        parts.append(lax.expand_dims(x, range(at, at + len(shape) - len(batch[side]) - len(own))))
    return jnp.sum(
        parts[0] * parts[1], axis=tuple(np.arange(len(shape), parts[0].ndim)), dtype=dtype
    )


_dot = core.Primitive("sum_of_products")
_dot.def_abstract_eval(
    lambda a, b, *, dimensions, shape, dtype: a.update(shape=shape, dtype=dtype, weak_type=False)
)
mlir.register_lowering(_dot, mlir.lower_fun(_sum_of_products, multiple_results=False))


def _without_dot(equation: Equation) -> Equation:
    if equation.primitive is not lax.dot_general_p:
        return equation
    result = equation.outvars[0].aval
    params = {
        "dimensions": equation.params["dimension_numbers"],
        "shape": result.shape,  # type: ignore[attr-defined]
        "dtype": result.dtype,  # type: ignore[attr-defined]
    }
    return equation.replace(primitive=_dot, params=params)
