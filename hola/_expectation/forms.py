"""K(a, b) = E_a[l(b; Y)], the expected log-likelihood: the one seam of the library.

Every higher-order quantity is a derivative of K. No statistic knows whether K came in closed
form, as a sum over outcomes, or from simulation.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.streams import as_key
from hola._base.types import Array, Arrays, Matrix, Scalar, Stream, Vector
from hola._declaration.likelihood import Likelihood
from hola._declaration.units import weighted

Expectation: TypeAlias = Callable[[Vector, Vector], Scalar]

MOST_OUTCOMES = 2048  # of a unit, for K to be a sum over them
_OUTCOMES_AT_ONCE = 16
_BLOCK = 400_000  # simulated values held at once, times the number of parameters


def expectation(
    likelihood: Likelihood,
    data: Arrays,
    anchor: Vector,
    stream: Stream,
    draws: int,
    moves: bool = True,
) -> Expectation:
    """K in closed form if the family has one; otherwise from `draws` data sets made at `anchor`.

    If `a` only ever has the value of `anchor`, `moves=False` saves a third of the work. That
    spoils derivatives in the anchor, so it is not done for a differentiable likelihood.
    """
    if likelihood.closed_form:
        return (_summed if likelihood.summed else in_closed_form)(likelihood, data)
    return _simulated(
        likelihood, data, anchor, as_key(stream), draws, moves or likelihood.differentiable
    )


def over_outcomes(
    likelihood: Likelihood,
    data: Arrays,
    function: Callable[[Arrays, Array], Array],
    reversible: bool = False,
) -> Array:
    """The sum of `function(entries, counted)` over blocks of outcomes, until no unit has more.

    A `reversible` sum has a fixed length, and is NaN if outcomes lie beyond it.
    """
    outcomes = jax.vmap(lambda k: likelihood.outcome(k, data))
    block = jax.jit(lambda first: function(*outcomes(first + np.arange(_OUTCOMES_AT_ONCE))))
    more = lambda first: likelihood.outcome(first, data)[1].any()
    zero = jnp.zeros(block.eval_shape(np.array(0)).shape)
    if not reversible:
        add = lambda state: (state[0] + _OUTCOMES_AT_ONCE, state[1] + block(state[0]))
        return lax.while_loop(lambda state: more(state[0]), add, (np.array(0), zero))[1]
    part = jax.checkpoint(lambda first: lax.cond(more(first), block, lambda _: zero, first))
    total = lax.map(part, np.arange(0, MOST_OUTCOMES, _OUTCOMES_AT_ONCE)).sum(axis=0)
    return total * jnp.where(more(np.array(MOST_OUTCOMES)), np.nan, 1.0)


def _summed(likelihood: Likelihood, data: Arrays) -> Expectation:
    """Σ over the units and their outcomes y of exp(l(a; y)) l(b; y)."""

    def expected(a: Vector, b: Vector) -> Scalar:
        def one(entries: Arrays, counted: Array) -> Scalar:
            at_a, at_b = jax.vmap(lambda x: likelihood.terms(x, {**data, **entries}))(
                jnp.stack([a, b])
            )
            return jnp.sum(weighted(counted * jnp.exp(at_a) * at_b, data))

        return over_outcomes(likelihood, data, lambda *x: jax.vmap(one)(*x).sum(), reversible=True)

    return expected


def in_closed_form(likelihood: Likelihood, data: Arrays) -> Expectation:
    expected = jax.jit(lambda *at: likelihood.expected_loglik(*at))  # traced once, for all uses
    return lambda a, b: expected(a, b, data)


def _simulated(
    likelihood: Likelihood, data: Arrays, anchor: Vector, key: jax.Array, draws: int, moves: bool
) -> Expectation:
    """Importance sampling, totals unit by unit.

    At a = anchor the derivatives in a are exactly sample covariances with the score.
    """
    per_draw = sum(value.size for value in data.values()) * likelihood.layout.size
    blocks = math.ceil(draws / max(1, _BLOCK // per_draw))
    keys = jax.random.split(key, (blocks, math.ceil(draws / blocks)))
    counted = np.arange(keys.size).reshape(keys.shape) < draws  # so that blocks change no result

    def sums(a: Vector, b: Vector, block: tuple[jax.Array, Array]) -> tuple[Array, Array]:
        def one(key: jax.Array, counted: Array) -> tuple[Array, Array]:
            drawn = {**data, **likelihood.simulate(key, anchor, data)}
            at_a = likelihood.terms(a, drawn)
            at_anchor = likelihood.terms(anchor, drawn) if moves else lax.stop_gradient(at_a)
            weight = counted * (jnp.exp if moves else _exp_at_zero)(at_a - at_anchor)
            return weight * (likelihood.terms(b, drawn) - at_anchor), weight

        totals, weights = jax.vmap(one)(*block)
        return totals.sum(axis=0), weights.sum(axis=0)

    def expected(a: Vector, b: Vector) -> Array:
        if blocks == 1:
            totals, weights = sums(a, b, (keys[0], counted[0]))
        else:
            parts = lax.map(jax.checkpoint(functools.partial(sums, a, b)), (keys, counted))
            totals, weights = (part.sum(axis=0) for part in parts)
        return jnp.sum(weighted(totals / weights, data))

    return expected


@jax.custom_jvp
def _exp_at_zero(x: Array) -> Array:
    """A constant 1, which XLA can fold away, with the derivatives of exp.

    It must seem to depend on x: `vmap` needs a function and its rule to agree on what is mapped.
    """
    return lax.select(np.True_, jnp.ones_like(x), x)


_exp_at_zero.defjvps(lambda tangent, _, x: tangent * _exp_at_zero(x))


def expected_information(
    expected: Expectation, theta: Vector, wanted: np.ndarray | None = None
) -> Matrix:
    """∂a∂b K(θ, θ). Columns that are not `wanted` are zero."""
    if wanted is None or wanted.all():
        return jax.jacfwd(jax.grad(expected, 0), 1)(theta, theta)
    slope = lambda b: jax.grad(expected)(theta, b)
    rows = np.eye(len(theta))[wanted]
    columns = iter(jax.vmap(lambda e: jax.jvp(slope, (theta,), (e,))[1])(rows) if len(rows) else ())
    return jnp.stack([next(columns) if k else np.zeros(len(theta)) for k in wanted], axis=1)
