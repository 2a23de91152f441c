"""A `vmap` for the processor's vector lanes: the data sets go along the last axis of every array.

JAX's own puts them first, so that a small matrix's entries, and not the data sets, lie side by
side in memory. With them last, each operation is a loop that LLVM turns into vector instructions,
and most operations keep their settings.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from hola._base.types import Array
from hola._internals import logarithms
from hola._internals.fusion import widest_array
from hola._internals.programs import (
    ENTRY_BY_ENTRY,
    Argument,
    Equation,
    Program,
    Result,
    applied,
    described,
    equations,
    evaluate,
    live_equations,
)
from hola._internals.reuse import computed_once

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# Their settings name axes from the front, so one more at the back changes nothing.
_FROM_THE_FRONT = frozenset({"concatenate", "rev", "split", "squeeze", "stack", "unstack"})
_FOLDS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_PLACING = frozenset({"gather", "scatter-add", "pad"})  # their second argument says where, or what
LANES = 64  # LLVM unrolls a shorter loop, and then does not vectorise it
_WIDEST = 2**11  # values in one array of one data set. A tile of more would leave the caches
_UNROLLED = 32  # the longest sum of products that is written out term by term


def suits(program: Program, by_group: bool = False) -> bool:
    """Whether its arrays are small, and there is a rule here for each of its operations.

    What is picked or summed `by_group` cannot be part of one native function.
    """
    known = lambda x: _has_a_rule(x) or by_group and x.primitive.name in _PLACING
    return widest_array(program) <= _WIDEST and all(map(known, equations(program)))


def map_in_lanes(function: Callable[[Argument], Result], stack: Argument) -> Result:
    """`jax.vmap(function)(stack)` inside a kernel; and by that, if some operation has no rule here.

    What is picked or summed by group is then a whole row of lanes, and not one number.
    """
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stack)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    arguments, steps = jax.tree.leaves(stack), equations(program)
    found: list[Array]
    if all(_has_a_rule(x) or x.primitive.name in _PLACING for x in steps):
        lanes = _Lanes(np.ones(len(arguments[0]), bool))
        turned = lanes.run(program, [jnp.moveaxis(x, 0, -1) for x in arguments])
        pairs = zip(turned, program.out_avals, strict=True)
        found = [jnp.moveaxis(lanes.full(x, aval.shape), -1, 0) for x, aval in pairs]
    else:
        found = jax.vmap(functools.partial(evaluate, program))(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _has_a_rule(equation: Equation) -> bool:
    name, first = equation.primitive.name, equation.invars[:1]
    match name:
        case "reshape":
            return equation.params["dimensions"] is None
        case "dot_general":
            return all(described(x).dtype == float for x in equation.invars)
        case "while":  # under a `vmap` of the model's own, it has a test for each entry
            return not equation.effects and not equation.params["cond_jaxpr"].out_avals[0].shape
        case "pad" | "dynamic_slice":  # the filler or the place must be the same in every lane
            return all(isinstance(x, core.Literal) for x in equation.invars[1:])
    plain = ("cond", "iota", "broadcast_in_dim", "transpose", "slice")
    known = name in (*plain, *_CALLS, *ENTRY_BY_ENTRY, *_FOLDS, *_FROM_THE_FRONT)
    return known and not equation.effects and all(described(x).size for x in first)


def in_lanes(program: Program, *arguments: Array) -> list[Array]:
    """A program that `suits`, for each place along the last axis of the arguments that have one."""

    def widened(*arguments: Array) -> list[Array]:
        lanes = _Lanes(np.ones(arguments[0].shape[-1], bool))
        results = zip(lanes.run(program, arguments), program.out_avals, strict=True)
        return [lanes.full(x, aval.shape) for x, aval in results]

    return computed_once(jax.make_jaxpr(widened)(*arguments), *arguments)


class _Lanes:
    """An array has one axis more than the program says if it differs between the lanes."""

    def __init__(self, active: Array) -> None:
        self.count, self.active = len(active), active  # what the others compute is thrown away

    def run(self, program: Program, arguments: Sequence[Array]) -> list[Array]:
        jaxpr = program.jaxpr
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables, [*program.consts, *arguments], strict=True))
        read = lambda x: x.val if isinstance(x, core.Literal) else values[x]
        live = live_equations(jaxpr)
        used = {id(x) for x in itertools.chain(jaxpr.outvars, *(e.invars for e in live))}
        for equation in live:
            given = [*map(read, equation.invars)]
            if equation.primitive is lax.while_p:
                results = self._loop(equation, given, [id(x) in used for x in equation.outvars])
            else:
                results = self._apply(equation, given)
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def full(self, x: Array, shape: tuple[int, ...], varies: bool | None = None) -> Array:
        """`x` with that shape in every lane."""
        varies = np.ndim(x) > len(shape) if varies is None else varies
        if np.shape(x) == (*shape, self.count):
            return x
        kept = [*range(np.ndim(x) - varies), *[len(shape)] * varies]
        return lax.broadcast_in_dim(x, (*shape, self.count), kept)

    def _apply(self, equation: Equation, given: list[Array]) -> list[Array]:
        name, settings = equation.primitive.name, equation.params
        shapes = [described(x).shape for x in equation.invars]
        varies = [np.ndim(x) > len(shape) for x, shape in zip(given, shapes, strict=True)]
        if not any(varies):
            return applied(equation, given)
        if name in _CALLS:
            return self.run(settings[_CALLS[name]], given)
        if name == "cond":
            return self._branches(settings["branches"], given[0], given[1:])
        result = described(equation.outvars[0])
        if name in logarithms.IN_LANES and result.dtype == float:
            return [logarithms.IN_LANES[name](given[0])]
        if name in ENTRY_BY_ENTRY:
            pairs = zip(given, varies, strict=True)
            as_it_is = lambda x: name not in ("select_n", "add_any") and not np.ndim(x)
            spread = [x if as_it_is(x) else self.full(x, result.shape, own) for x, own in pairs]
            return applied(equation, spread)
        if name in _FOLDS:
            fold = functools.partial(_folded, _FOLDS[name])
            return [functools.reduce(fold, sorted(settings["axes"], reverse=True), given[0])]
        whole = lambda: [self.full(x, own) for x, own in zip(given, shapes, strict=True)]
        if name in _FROM_THE_FRONT:
            return applied(equation, whole())
        if name in _PLACING and varies[1]:
            return jax.vmap(lambda *given: applied(equation, [*given]), -1, -1)(*whole())
        if name in _PLACING and name != "pad":
            table, _, *added = whole()
            return self._by_index(equation, table, given[1], added)
        if name == "dot_general":
            first, second = whole()
            return [_product(first, second, settings["dimension_numbers"])]
        return [self._rearranged(equation, given)]

    def _by_index(
        self, equation: Equation, table: Array, index: Array, added: list[Array]
    ) -> list[Array]:
        """The lanes share the `index`, so they are one more axis of each slice."""
        settings = dict(equation.params)
        axes = settings["dimension_numbers"]
        if added:
            axes = axes._replace(update_window_dims=(*axes.update_window_dims, added[0].ndim - 1))
        else:
            last = described(equation.outvars[0]).ndim
            axes = axes._replace(offset_dims=(*axes.offset_dims, last))
            settings["slice_sizes"] = (*settings["slice_sizes"], self.count)
        wider = equation.replace(params=settings | {"dimension_numbers": axes})
        return applied(wider, [table, index, *added])

    def _rearranged(self, equation: Equation, given: list[Array]) -> Array:
        settings, x, shape = equation.params, given[0], described(equation.outvars[0]).shape
        match equation.primitive.name:
            case "broadcast_in_dim":
                kept = (*settings["broadcast_dimensions"], len(shape))
                return lax.broadcast_in_dim(x, (*shape, self.count), kept)
            case "transpose":
                return lax.transpose(x, (*settings["permutation"], len(shape)))
            case "slice":
                first, last = settings["start_indices"], settings["limit_indices"]
                steps = settings["strides"] and (*settings["strides"], 1)
                return lax.slice(x, (*first, 0), (*last, self.count), steps)
            case "pad":
                return lax.pad(x, given[1], (*settings["padding_config"], (0, 0, 0)))
            case "dynamic_slice":
                return lax.dynamic_slice(x, (*given[1:], 0 * given[1]), (*shape, self.count))
        return lax.reshape(x, (*shape, self.count))

    def _loop(self, equation: Equation, given: list[Array], read: list[bool]) -> list[Array]:
        """It goes on while any lane does. The others keep what will be `read` afterwards."""
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        first = equation.params["cond_nconsts"]
        second = first + equation.params["body_nconsts"]
        shapes = [aval.shape for aval in body.out_avals]
        whole = lambda state: [self.full(*x) for x in zip(state, shapes, strict=True)]
        passes = lambda state: self.full(self.run(test, [*given[:first], *state])[0], ())

        def turn(old: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, state = old
            new = whole(_Lanes(going).run(body, [*given[first:second], *state]))
            kept = zip(new, state, read, strict=True)
            return going & passes(new), [self._where(going, a, b) if k else a for a, b, k in kept]

        state = whole(given[second:])
        return lax.while_loop(lambda now: _any(now[0]), turn, (self.active & passes(state), state))[
            1
        ]

    def _branches(
        self, branches: Sequence[Program], index: Array, given: list[Array]
    ) -> list[Array]:
        """The first is always run, and each other if any lane takes it."""
        avals = branches[0].out_avals

        def whole(branch: Program, active: Array) -> list[Array]:
            found = zip(_Lanes(active).run(branch, given), avals, strict=True)
            return [self.full(x, aval.shape) for x, aval in found]

        def mixed_in(branch: Program, taken: Array, old: list[Array]) -> list[Array]:
            return [
                self._where(taken, *pair) for pair in zip(whole(branch, taken), old, strict=True)
            ]

        results = whole(branches[0], self.active & (self.full(index, ()) == 0))
        for k, branch in enumerate(branches[1:], 1):
            taken = self.active & (self.full(index, ()) == k)
            run = functools.partial(mixed_in, branch, taken)
            results = lax.cond(_any(taken), run, lambda old: old, results)
        return results

    def _where(self, condition: Array, first: Array, second: Array) -> Array:
        if first is second:
            return first
        return lax.select(self.full(condition, first.shape[:-1], True), first, second)


def _folded(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    """A reduction, half against half. XLA does not vectorise its own across the lanes."""
    odd: list[Array] = []
    while (length := x.shape[axis]) > 1:
        first, second, *rest = lax.split(x, [length // 2] * 2 + [1] * (length % 2), axis)
        x, odd = combine(first, second), odd + rest
    return lax.squeeze(functools.reduce(combine, odd, x), [axis])


def _any(conditions: Array) -> Array:
    return lax.reduce_or(conditions, (0,))


def _product(a: Array, b: Array, dimensions: lax.DotDimensionNumbers) -> Array:
    """`dot_general` as a sum over leading axes, which XLA vectorises along the last."""
    summed, batch = dimensions
    own = [
        [k for k in range(x.ndim - 1) if k not in (*summed[side], *batch[side])]
        for side, x in enumerate((a, b))
    ]
    shared, parts = len(summed[0]) + len(batch[0]), []
    for side, x in enumerate((a, b)):
        x = lax.transpose(x, (*summed[side], *batch[side], *own[side], x.ndim - 1))
        at = shared + (0 if side else len(own[0]))
        parts.append(lax.expand_dims(x, range(at, at + len(own[1 - side]))))
    if len(summed[0]) == 1 and len(parts[0]) <= _UNROLLED:  # so the products are never stored
        return functools.reduce(lax.add, map(lax.mul, *map(jnp.unstack, parts)))
    products: Array = lax.mul(*parts)
    for _ in summed[0]:
        products = _folded(lax.add, products, 0)
    return products
