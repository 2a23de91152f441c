"""Part what depends on a function's argument from what does not. XLA does not, on a CPU."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend import core

from hola._base.types import Array
from hola._internals.programs import (
    ENTRY_BY_ENTRY,
    Argument,
    Equation,
    Program,
    Result,
    applied,
    called_by,
    described,
)


class _Later:
    """Stands for a value that depends on the argument."""


class _Step(NamedTuple):
    equation: Equation
    inputs: list[Array | _Later]
    outputs: list[_Later]


def hoisted(
    function: Callable[[Argument], Result], example: Argument
) -> Callable[[Argument], Result]:
    """`function`, with all that does not depend on its argument computed now, and only once."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    inputs, steps = [_Later() for _ in program.jaxpr.invars], list[_Step]()
    outputs = _as_far_as_known(program, inputs, steps)

    def the_rest(argument: Argument) -> Result:
        found = _run(steps, dict(zip(inputs, jax.tree.leaves(argument), strict=True)), outputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return the_rest


def last_steps(
    function: Callable[[Array], Array], example: Array
) -> tuple[Callable[[Array], list[Array]], list[Array], Callable[..., Array]]:
    """`first`, `shared` and `last`, such that `function(x)` is `last(*first(x), *shared)`.

    `last` works entry by entry, and captures nothing. `shared` does not depend on x.
    """
    argument, steps = _Later(), list[_Step]()
    (result,) = _as_far_as_known(program := jax.make_jaxpr(function)(example), [argument], steps)
    assert isinstance(result, _Later)
    shape, early, late = program.out_avals[0].shape, list[_Step](), list[_Step]()
    wanted_early, wanted = set[int](), {id(result)}
    for step in reversed(steps):
        made = set(map(id, step.outputs))
        if made.isdisjoint(wanted):
            continue
        whole = all(described(x).shape == shape for x in step.equation.outvars)
        last = whole and made.isdisjoint(wanted_early) and _entry_by_entry(step.equation)
        (late if last else early).insert(0, step)
        wanted.update(map(id, step.inputs))
        wanted_early.update(() if last else map(id, step.inputs))

    made = {id(x) for step in late for x in step.outputs}
    read = {id(x): x for step in late for x in step.inputs} | {id(result): result}
    moving = [x for key, x in read.items() if isinstance(x, _Later) and key not in made]
    shared = {key: x for key, x in read.items() if isinstance(x, jax.Array)}
    stand_ins = {key: _Later() for key in shared}
    late = [x._replace(inputs=[stand_ins.get(id(y), y) for y in x.inputs]) for x in late]
    arguments = [*moving, *stand_ins.values()]
    return (
        lambda x: _run(early, {argument: x}, moving),
        [*shared.values()],
        lambda *values: _run(late, dict(zip(arguments, values, strict=True)), [result])[0],
    )


def _entry_by_entry(equation: Equation) -> bool:
    inner = called_by(equation) or equation.params.get("call_jaxpr")
    if inner is None:
        spreads_one = equation.primitive.name == "broadcast_in_dim"
        spreads_one = spreads_one and not described(equation.invars[0]).shape
        return spreads_one or equation.primitive.name in ENTRY_BY_ENTRY
    return all(map(_entry_by_entry, inner.eqns))


def _run(
    steps: Sequence[_Step], values: dict[_Later, Array], wanted: Sequence[Array | _Later]
) -> list[Array]:
    read = lambda x: values[x] if isinstance(x, _Later) else x
    for step in steps:
        found = applied(step.equation, [*map(read, step.inputs)])
        values.update(zip(step.outputs, found, strict=True))
    return [*map(read, wanted)]


def _as_far_as_known(
    program: Program, inputs: Sequence[Array | _Later], steps: list[_Step]
) -> list[Array | _Later]:
    """Run what can be run, and add the other operations to `steps`."""
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))
    read = lambda x: x.val if isinstance(x, core.Literal) else values[x]
    for equation in jaxpr.eqns:
        given = [*map(read, equation.invars)]
        found: Sequence[Array | _Later]
        if not any(isinstance(x, _Later) for x in given):
            found = applied(equation, given)
        elif inner := called_by(equation):
            found = _as_far_as_known(inner, given, steps)
        else:
            found = [_Later() for _ in equation.outvars]
            steps.append(_Step(equation, given, found))
        values.update(zip(equation.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]
