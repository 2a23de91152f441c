"""Find which entries of a traced program's inputs it multiplies together.

Each entry of interest is given a whole number, its mark. The marks follow their values through
reshaping, slicing and functions of one entry, as far as a product of two marked values.
"""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax.extend import core

from hola._internals.indices import CALLS
from hola._internals.programs import Equation, Program

PLAIN = -1  # a value that depends on no marked entry
_MIXED = -2  # one that depends on several
_ENTRY_BY_ENTRY = {"add", "add_any", "sub", "neg", "mul", "div", "abs", "max", "min", "select_n"}
_ENTRY_BY_ENTRY |= {"exp", "expm1", "log", "log1p", "logistic", "tanh", "sqrt", "square"}
_ENTRY_BY_ENTRY |= {"integer_pow", "convert_element_type", "copy", "stop_gradient"}
Products: TypeAlias = set[tuple[int, int]]


def products(program: Program, marks: Sequence[np.ndarray | None]) -> Products:
    """The pairs of marks that meet in a product or a quotient, the smaller first."""
    found: Products = set()
    _follow(program, marks, found)
    return {(min(pair), max(pair)) for pair in found if min(pair) >= 0}


def _follow(
    program: Program | core.Jaxpr, marks: Sequence[np.ndarray | None], found: Products
) -> list[np.ndarray | None]:
    jaxpr = getattr(program, "jaxpr", program)
    assert isinstance(jaxpr, core.Jaxpr)
    known = dict(zip(jaxpr.invars, marks, strict=True))
    read = lambda atoms: [None if isinstance(v, core.Literal) else known.get(v) for v in atoms]
    for equation in jaxpr.eqns:
        given, name = read(equation.invars), equation.primitive.name
        if all(x is None for x in given):
            continue
        if name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            known.update(zip(equation.outvars, _follow(inner, given, found), strict=True))
            continue
        shapes = [v.aval.shape for v in equation.invars]  # type: ignore[attr-defined]
        pairs = zip(given, shapes, strict=True)
        whole = [np.broadcast_to(PLAIN if x is None else x, shape) for x, shape in pairs]
        _note_products(equation, whole, found)
        results = _moved(equation, whole) or [np.array(_MIXED)] * len(equation.outvars)
        for variable, result in zip(equation.outvars, results, strict=True):
            known[variable] = np.broadcast_to(result, variable.aval.shape)  # type: ignore[attr-defined]
    return read(jaxpr.outvars)


def _compact(marks: np.ndarray) -> np.ndarray:
    """Without the repeats along broadcast axes, which may be as many as the data's rows."""
    return marks[tuple(slice(None) if stride else slice(1) for stride in marks.strides)]


def _note_products(equation: Equation, given: list[np.ndarray], found: Products) -> None:
    name = equation.primitive.name
    if name in ("mul", "div"):
        pairs = np.stack(np.broadcast_arrays(*map(_compact, given)), axis=-1).reshape(-1, 2)
        found.update(map(tuple, np.unique(pairs[pairs.min(axis=1) >= 0], axis=0).tolist()))
    elif name == "dot_general" and len((summed := equation.params["dimension_numbers"][0])[0]) == 1:
        left, right = (np.moveaxis(x, axes[0], 0) for x, axes in zip(given, summed, strict=True))
        if _compact(left).max(initial=PLAIN) >= 0 and _compact(right).max(initial=PLAIN) >= 0:
            for k in range(len(left)):
                sides = (np.unique(_compact(x[k : k + 1])).tolist() for x in (left, right))
                found.update(itertools.product(*sides))
    elif name == "scan":  # an operand with an axis more than the body takes is fed in row by row
        body = equation.params["jaxpr"]
        operands = zip(given, body.in_avals, strict=True)
        inner = [x if x.ndim == own.ndim else _shared_by(x, [0])[0, ...] for x, own in operands]
        _follow(body, inner, found)


def _shared_by(marks: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The mark that all entries along `axes` have, with those axes kept at a length of 1."""
    small = _compact(marks)
    low, high = (f(small, axis=tuple(axes), keepdims=True) for f in (np.min, np.max))
    shape = [1 if k in axes else size for k, size in enumerate(marks.shape)]
    return np.broadcast_to(np.where(low == high, low, _MIXED), shape)


def _moved(equation: Equation, given: list[np.ndarray]) -> list[np.ndarray] | None:
    """The marks of the results, if each of their entries comes from one entry."""
    name, params, first = equation.primitive.name, equation.params, given[0]
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    if name in _ENTRY_BY_ENTRY:
        stack = np.stack(np.broadcast_arrays(*map(_compact, given)))
        highest = stack.max(axis=0)
        return [np.where(((stack == highest) | (stack == PLAIN)).all(axis=0), highest, _MIXED)]
    match name:
        case "broadcast_in_dim":
            new = [k for k in range(len(shape)) if k not in params["broadcast_dimensions"]]
            return [np.expand_dims(first, new)]
        case "reshape" | "squeeze" if params.get("dimensions") is None or name == "squeeze":
            return [first.reshape(shape)]
        case "transpose":
            return [first.transpose(params["permutation"])]
        case "slice":
            steps = params["strides"] or [1] * first.ndim
            return [
                first[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]
            ]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "concatenate":
            return [np.concatenate(given, params["dimension"])]
        case "stack":
            return [np.stack(given, params["axis"])]
        case "unstack":
            return list(np.moveaxis(first, params["axis"], 0))
        case "reduce_sum":  # as for the columns' means
            return [_shared_by(first, params["axes"]).squeeze(tuple(params["axes"]))]
        case "gather" | "dynamic_slice" if first.ndim > 1 and shape[-1:] == first.shape[-1:]:
            if params["slice_sizes"][-1] == first.shape[-1]:  # it picks whole rows
                return [_shared_by(first, range(first.ndim - 1)).ravel()]
    return None
