"""A recursion over time, such as a Kalman filter, as one native loop.

In a kernel too large to be fused whole, XLA dispatches each operation of each turn on its own.
"""

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import mlir

from hola._base.types import Array
from hola._internals.fusion import as_one_function
from hola._internals.programs import ENTRY_BY_ENTRY, Equation, equations

_PLAIN = ENTRY_BY_ENTRY | {"broadcast_in_dim", "jit", "reduce_sum", "reshape", "transpose"}
_MANY_TURNS = 32  # with fewer, the time to compile it is not repaid


def as_one_loop(equation: Equation) -> Equation:
    if equation.primitive is not lax.scan_p or equation.params["length"] < _MANY_TURNS:
        return equation
    if any(step.primitive.name not in _PLAIN for step in equations(equation.params["jaxpr"])):
        return equation
    shapes = tuple(x.aval for x in equation.outvars)
    params = {"scan": tuple(equation.params.items()), "shapes": shapes}
    return equation.replace(primitive=_native_scan, params=params)


def _scanned(*arguments: Array, scan: tuple[tuple[str, object], ...], shapes: object) -> object:
    return as_one_function(jax.jit(lambda *x: lax.scan_p.bind(*x, **dict(scan)))(*arguments))


_native_scan = core.Primitive("scan_as_one_function")
_native_scan.multiple_results = True
_native_scan.def_abstract_eval(lambda *_, scan, shapes: shapes)
mlir.register_lowering(_native_scan, mlir.lower_fun(_scanned, multiple_results=True))
