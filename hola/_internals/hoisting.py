"""Take out of a loop the work that does not change in it. XLA does not, on a CPU."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend import core

from hola._base.types import Array
from hola._internals.programs import Argument, Equation, Program, Result, applied, called_by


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
        values = dict(zip(inputs, jax.tree.leaves(argument), strict=True))
        read = lambda x: values[x] if isinstance(x, _Later) else x
        for step in steps:
            found = applied(step.equation, [*map(read, step.inputs)])
            values.update(zip(step.outputs, found, strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(read, outputs))

    return the_rest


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
