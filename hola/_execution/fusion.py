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

from hola._types import Array

_FOREIGN = re.compile(
    r"custom_call(?! @(Sharding|annotate))|stablehlo\.(scatter|sort|fft|conv\w*n)"
)
_MAX_LINES = 2700  # LLVM's time grows faster than the length of one function
# Library calls for sums cannot be fused either; and the older emitters compile in half the time.
_COMPILER_OPTIONS: dict[str, str | bool] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def compiler_options(device: Any) -> dict[str, Any]:
    """Those of `_COMPILER_OPTIONS` that this XLA knows: they come and go between releases."""
    place = jax.sharding.make_single_device_sharding(device)
    probe, known = jax.jit(lambda x: x, in_shardings=place).lower(0), {}
    for name, value in _COMPILER_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


def fused(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def marked(rows: Array) -> Array:
        program = _without_dots(jax.make_jaxpr(function)(rows), {})
        (results,) = jax.jit(core.jaxpr_as_fun(program))(rows)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return marked


def can_fuse(lowered_text: str) -> bool:
    """Such a function cannot call LAPACK or XLA's runtime."""
    return lowered_text.count("\n") < _MAX_LINES and not _FOREIGN.search(lowered_text)


def _sum_of_products(a: Array, b: Array, *, dimensions: Any, shape: Any, dtype: Any) -> Array:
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


def _without_dots(value: Any, done: dict[int, Any]) -> Any:
    """`value` with the dots in its programs replaced. What has none stays the same object."""
    if id(value) not in done:
        done[id(value)] = _rewritten(value, done)
    return done[id(value)]


def _rewritten(value: Any, done: dict[int, Any]) -> Any:
    if isinstance(value, core.Jaxpr):
        equations = [_equation(equation, done) for equation in value.eqns]
        same = all(new is old for new, old in zip(equations, value.eqns, strict=True))
        return value if same else value.replace(eqns=equations)
    if isinstance(value, core.ClosedJaxpr):  # newer JAX has one class for both
        inner = _without_dots(value.jaxpr, done)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if isinstance(value, tuple) and value and isinstance(value[0], core.ClosedJaxpr):
        parts = [_without_dots(part, done) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value


def _equation(equation: Any, done: dict[int, Any]) -> Any:
    if equation.primitive is lax.dot_general_p:
        result = equation.outvars[0].aval
        params = {
            "dimensions": equation.params["dimension_numbers"],
            "shape": result.shape,
            "dtype": result.dtype,
        }
        return equation.replace(primitive=_dot, params=params)
    params = {name: _without_dots(value, done) for name, value in equation.params.items()}
    same = all(params[name] is value for name, value in equation.params.items())
    return equation if same else equation.replace(params=params)
