"""Find the indices that a traced program takes from its data, and that are out of range.

JAX never complains of one: it reads the nearest entry, or drops what it was to write. An index
that depends on a parameter is not checked, nor one whose `mode=` says what to do, nor those inside
a library's solver, which reads past its ends on purpose.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from hola._base.types import Array
from hola._internals.programs import Equation, Program, described, means_to_drop
from hola._internals.solvers import checks_itself

CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
# JAX's own routines scatter to running counts, and mean those that overshoot to be dropped.
_COUNTING = ("cumsum", "reduce_sum", "sort", "reduce_window_sum")
_RECASTING = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")


class Lookup(NamedTuple):
    place: int  # among the program's lookups
    entries: tuple[str, ...]  # that the index is made from
    length: int  # of the axis


class Known(NamedTuple):
    value: Array
    entries: frozenset[str]
    # The entry that it is, but for shape, type and wrapping round, if that may not be negative.
    codes: Array | None = None


def looks_up(operation: str) -> bool:
    return operation.startswith(("gather", "scatter", "dynamic_slice", "dynamic_update_slice"))


def stray_indices(program: Program, inputs: Sequence[Known | None]) -> dict[Lookup, Array]:
    """For each lookup an index that is out of range, or NaN. None is an input that may vary."""
    found: dict[Lookup, Array] = {}
    _follow(program, inputs, found)
    return found


def _follow(
    program: Program | core.Jaxpr, inputs: Sequence[Known | None], found: dict[Lookup, Array]
) -> list[Known | None]:
    jaxpr = getattr(program, "jaxpr", program)
    assert isinstance(jaxpr, core.Jaxpr)
    constants = [Known(x, frozenset([""])) for x in getattr(program, "consts", ())]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atoms: Sequence[core.Var | core.Literal]) -> list[Known | None]:
        return [
            Known(v.val, frozenset()) if isinstance(v, core.Literal) else values.get(v)
            for v in atoms
        ]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, read(equation.invars)
        if checks_itself([equation]):
            continue
        if name in CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            values.update(zip(equation.outvars, _follow(inner, given, found), strict=True))
            continue
        if name == "scan":
            _follow_scan(equation, given, found)
        elif looks_up(name):
            _check(equation, given, found)
        known = [part for part in given if part is not None]
        if len(known) == len(given) and not equation.effects:
            primitive = equation.primitive
            params = primitive.get_bind_params(equation.params)
            results = primitive.bind(*(part.value for part in known), **params)
            entries = frozenset().union(*(p.entries for p in known if name not in _COUNTING))
            results = results if primitive.multiple_results else [results]
            made = (Known(x, entries, _codes(name, known)) for x in results)
            values.update(zip(equation.outvars, made, strict=True))
    return read(jaxpr.outvars)


def _codes(operation: str, given: list[Known]) -> Array | None:
    """JAX wraps an index i round by a choice between i and i + length."""
    if operation == "select_n" and given[0].entries == given[1].entries == given[-1].entries:
        return given[1].codes if np.shape(given[-1].value) == np.shape(given[1].value) else None
    return given[0].codes if operation in _RECASTING else None


def _follow_scan(equation: Equation, given: list[Known | None], found: dict[Lookup, Array]) -> None:
    """Every step at once. What is carried from step to step counts as varying."""
    body = equation.params["jaxpr"]
    same_rank = lambda outer, inner: sum(
        a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True)
    )
    unsliced = same_rank(equation.invars, body.in_avals)
    carried = same_rank(equation.outvars, body.out_avals)
    sliced = given[unsliced:]

    def step(items: list[Array | None]) -> dict[Lookup, Array]:
        inputs = [
            None if old is None or x is None else Known(x, old.entries)
            for old, x in zip(sliced, items, strict=True)
        ]
        inside: dict[Lookup, Array] = {}
        _follow(body, [*given[: unsliced - carried], *[None] * carried, *inputs], inside)
        return inside

    steps = jax.vmap(step, axis_size=equation.params["length"])([x and x.value for x in sliced])
    for lookup, index in steps.items():
        found[lookup._replace(place=len(found))] = jnp.nanmax(jnp.append(index, np.nan))


def _check(equation: Equation, given: list[Known | None], found: dict[Lookup, Array]) -> None:
    name, params = equation.primitive.name, equation.params
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    # Under vmap, JAX itself turns a[k] into a gather that clips, and that keeps the axis.
    sliced = name == "gather" and not params["dimension_numbers"].collapsed_slice_dims
    clips = params.get("mode") == lax.GatherScatterMode.CLIP and not sliced
    if clips or _fills(params.get("fill_value")) or means_to_drop(equation):
        return
    if name.startswith("dynamic"):
        indices = list(enumerate(given[-len(shape) :])) if shape else []
        widths = params.get("slice_sizes") or described(equation.invars[1]).shape if shape else ()
    else:
        numbers, whole = params["dimension_numbers"], given[1]
        if whole is None or (name != "gather" and not whole.entries):
            return
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        widths = params["slice_sizes"] if name == "gather" else (1,) * len(shape)
        indices = [(a, whole._replace(value=whole.value[..., k])) for k, a in enumerate(axes)]
    for axis, index in indices:
        if index is not None and np.size(index.value):
            length, value = shape[axis], jnp.asarray(index.value, float)
            # By now, a negative index has had the length added.
            last = value + widths[axis] - 1
            stray = jnp.where(value < 0, value - length, jnp.where(last >= length, last, np.nan))
            if index.codes is not None and given[0] is None:
                least = jnp.min(index.codes)  # pandas codes a missing group as −1
                stray = jnp.append(stray, jnp.where(least < 0, least, np.nan))
            entries = tuple(sorted(index.entries - {""}))
            found[Lookup(len(found), entries, length)] = jnp.nanmax(stray)


def _fills(value: float | None) -> bool:
    """Whether the caller chose a fill value: JAX's own are NaN and the most negative integer."""
    return value is not None and bool(value > np.iinfo(np.int32).min or np.isinf(value))
