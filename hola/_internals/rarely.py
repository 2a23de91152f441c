"""A step that is seldom needed and slow to compile, and a program that leaves it out."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from hola._base.types import Array
from hola._internals.programs import Program, Result, applied, called_by


def where_rarely(needed: Array, step: Callable[[Array], Array], otherwise: Array) -> Array:
    """`step(True)` where it is `needed`, in a loop that runs once or not at all.

    Under `vmap` a branch would always be run. So would any work that did not depend on the loop's
    state, because XLA moves that out of it. That is why `step` is given an argument.
    """
    program = jax.make_jaxpr(step)(np.True_)

    def rare_step(needed: Array, otherwise: Array, *captured: Array) -> Array:
        def once(state: tuple[Array, Array]) -> tuple[Array, Array]:
            (found,) = jax.core.eval_jaxpr(program.jaxpr, captured, state[0])
            return state[0] & False, jnp.where(needed, found, state[1])

        begin: tuple[Array, Array] = jnp.any(needed), otherwise
        return lax.while_loop(lambda state: state[0], once, begin)[1]

    return jax.jit(rare_step)(needed, otherwise, *program.consts)


def without_rare_steps(function: Callable[[], Result]) -> tuple[Result, Array]:
    """Its result, and whether that is right: whether none of them was needed."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    missed: list[Array] = []
    result = jax.tree.unflatten(jax.tree.structure(shapes), _skipping(program, [], missed))
    return result, ~jnp.any(jnp.array(missed, bool))


def _skipping(program: Program, inputs: Sequence[Array], missed: list[Array]) -> list[Array]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))
    read = lambda x: x.val if isinstance(x, core.Literal) else values[x]
    for equation in jaxpr.eqns:
        given, inner = [*map(read, equation.invars)], called_by(equation)
        found: list[Array]
        if inner and equation.params["name"] == "rare_step":
            missed.append(jnp.any(given[0]))
            found = [jnp.broadcast_to(given[1], inner.out_avals[0].shape)]
        else:
            found = _skipping(inner, given, missed) if inner else applied(equation, given)
        values.update(zip(equation.outvars, found, strict=True))
    return [*map(read, jaxpr.outvars)]
