"""Make XLA store a value that is read many times. On a CPU it would compute it afresh for each.

XLA gives each of a loop's results a loop of its own, and copies into it all the cheap operations
that lead there. A Newton step has a dozen results, so its log-likelihood is computed a dozen times.
It drops an `optimization_barrier` before that, but cannot see through a call that is not inlined.
"""

import collections
import functools

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from hola._base.types import Array
from hola._internals.fusion import as_one_function
from hola._internals.programs import (
    ENTRY_BY_ENTRY,
    Equation,
    Program,
    applied,
    described,
    live_equations,
)

_VIEWS = frozenset({"broadcast_in_dim", "reshape", "squeeze", "slice", "split", "unstack"})
_NEVER_COPIED = frozenset({"div", "exp", "sqrt", "log", "while", "cond"})
_WORTH_STORING = 10  # repeated operations for each entry. Storing costs a loop, and compiling it
_LARGE = 256  # entries, below which a marked value is not worth its loop
_identity = jax.jit(lambda x: x)


def stored(array: Array) -> Array:
    """`array`, with a mark that it and its derivatives are read many times over."""
    return _mark.bind(array)


def as_marked(equation: Equation) -> Equation:
    """For a program of large arrays, where XLA is to heed those marks."""
    large = equation.primitive is _mark and described(equation.outvars[0]).size >= _LARGE
    return equation.replace(primitive=_store) if large else equation


_mark, _store = core.Primitive("read_many_times"), core.Primitive("store")
_mark.def_impl(lambda x: x)
_mark.def_abstract_eval(lambda x: x)
ad.deflinear2(_mark, lambda change, _: [change])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, x: [x])
_store.def_abstract_eval(lambda x: x)
mlir.register_lowering(
    _store, mlir.lower_fun(lambda x: as_one_function(_identity(x)), multiple_results=False)
)


def computed_once(program: Program, *arguments: Array) -> list[Array]:
    """`program`, with a stop after each value that would be costly to repeat."""
    jaxpr = program.jaxpr
    equations, variables = live_equations(jaxpr), [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*program.consts, *arguments], strict=True))
    read = lambda x: x.val if isinstance(x, core.Literal) else values[x]
    reads, cost = _entries_read(equations, jaxpr), collections.Counter[int]()
    for equation in equations:
        name, first = equation.primitive.name, equation.outvars[0]
        found = applied(_within_its_parts(equation), [*map(read, equation.invars)])
        chain = sum(cost[key] for key in set(map(id, equation.invars))) + (name not in _VIEWS)
        repeats = reads[id(first)] / max(described(first).size, 1) - 1
        if name in _NEVER_COPIED:
            chain = 0
        elif name not in _VIEWS and chain * repeats > _WORTH_STORING:
            found, chain = [as_one_function(_identity(found[0])), *found[1:]], 0
        cost.update(dict.fromkeys(map(id, equation.outvars), chain))
        values.update(zip(equation.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]


def _entries_read(equations: list[Equation], jaxpr: core.Jaxpr) -> collections.Counter[int]:
    """Of each value, counting repeats, and through any slices and broadcasts of it."""
    reads = collections.Counter({id(x): described(x).size for x in jaxpr.outvars})
    for equation in reversed(equations):
        name = equation.primitive.name
        if name in _VIEWS:
            reads[id(equation.invars[0])] += sum(reads[id(x)] for x in equation.outvars)
        else:
            each = described(equation.outvars[0]).size * (name in ENTRY_BY_ENTRY)
            reads.update({id(x): max(described(x).size, each) for x in equation.invars})
    return reads


def _within_its_parts(equation: Equation) -> Equation:
    again = lambda part: jax.make_jaxpr(functools.partial(computed_once, part))(*part.in_avals)
    settings = dict(equation.params)
    if equation.primitive.name == "while":
        settings["body_jaxpr"] = again(settings["body_jaxpr"])
    elif equation.primitive.name == "cond":
        settings["branches"] = tuple(map(again, settings["branches"]))
    else:
        return equation
    return equation.replace(params=settings)
