"""Derivatives of a fit in the data and the tested value, by the implicit function theorem.

At a solution, with μ the multiplier of any constraint ψ(θ) = ψ₀,

    score(θ) − μ ψ'(θ) = 0   in the free coordinates,
    θ = its given value      in those that are fixed or on a bound.

Linearising these gives dθ and dμ, however the solution was found. A coordinate on a bound stays
there, which is right wherever the bound is strictly active. In a region it slides along the bound,
as the search's barrier lets it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from hola._base.types import Array, Arrays, Vector
from hola._declaration.layout import Layout
from hola._declaration.tracing import Traced
from hola._search.barrier import barrier, held_too
from hola._search.lagrangian import Constrained, Goal
from hola._search.newton import Objective, derivatives

Inputs = tuple[Arrays, Vector, Goal, object]  # the data, fixed values, constraint and K's draws


def with_derivatives(
    objective: Callable[[Arrays, object], Objective],
    layout: Layout,
    maximises: bool,
    function: Traced[Array] | None,
    found: Constrained,
    fixed: Vector,
    inputs: Inputs,
) -> Constrained:
    """`found` as it is, but differentiable. `objective(data, draws)` gives the equations.

    Where it `maximises`, the information under a constraint is the Lagrangian's.
    """

    def state(unknowns: Array, found: Constrained, inputs: Inputs) -> tuple[Constrained, Vector]:
        """All that follows from θ and μ, and the score less its share that the constraint holds."""
        (data, _, goal, draws), theta, multiplier = inputs, unknowns[:-1], unknowns[-1]
        value, score, information = objective(data, draws)(theta)
        optimum = found.optimum._replace(
            theta=theta, value=value, gradient=score, information=information
        )
        if function is None:
            return found._replace(optimum=optimum, reached=multiplier), score
        reached, normal, bend = derivatives(lambda x: goal.of(function, data, x))(theta)
        if maximises:
            optimum = optimum._replace(information=information - multiplier * bend)
        return Constrained(optimum, normal, multiplier, reached), score - multiplier * normal

    def still(found: Constrained, fixed: Vector) -> Vector:
        forced = held_too(layout, found.optimum.theta, fixed)
        return found.optimum.on_bound & ~layout.in_region | forced

    def push_back(theta: Vector, fixed: Vector) -> Vector | float:
        return barrier(layout, theta, fixed)[1] if layout.regions else 0.0

    def equations(unknowns: Array, found: Constrained, fixed: Vector, inputs: Inputs) -> Array:
        now, slope = state(unknowns, found, inputs)
        held = unknowns[:-1] - jnp.where(fixed, inputs[1], 0.0)
        rest = jnp.where(fixed | still(found, fixed), held, slope + push_back(unknowns[:-1], fixed))
        return jnp.append(rest, now.reached - inputs[2].value)

    @jax.custom_jvp
    def solution(found: Constrained, fixed: Vector, inputs: Inputs) -> Constrained:
        return found

    @solution.defjvp
    def _(
        primals: tuple[Constrained, Vector, Inputs], tangents: tuple[Constrained, Vector, Inputs]
    ) -> tuple[Constrained, Constrained]:
        found, (_, fixed, inputs), change = solution(*primals), primals, tangents[2]
        along = found.normal * ~still(found, fixed)
        slope = found.optimum.gradient + push_back(found.optimum.theta, fixed)
        multiplier = along @ slope / (along @ along) if function else 0.0
        unknowns = jnp.append(found.optimum.theta, multiplier)
        push = jax.jvp(lambda x: equations(unknowns, found, fixed, x), (inputs,), (change,))[1]
        move = -jnp.linalg.solve(jax.jacfwd(equations)(unknowns, found, fixed, inputs), push)
        return found, jax.jvp(
            lambda u, x: state(u, found, x)[0], (unknowns, inputs), (move, change)
        )[1]

    return solution(found, fixed, inputs)
