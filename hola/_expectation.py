"""K(a, b) = E_a[l(b; Y)], the expected log-likelihood: the one seam of the library.

Every higher-order quantity is a derivative of K. No statistic knows whether K came in closed
form, as a sum over outcomes, or from simulation.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._declaration.likelihood import Likelihood, weighted
from hola._declaration.tracing import WEIGHTS
from hola._random import as_key
from hola._types import Array, Arrays, Batch, Matrix, Scalar, Stream, Vector

Expectation: TypeAlias = Callable[[Vector, Vector], Scalar]

BINS = 20  # independent groups of draws, for the jackknife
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
        return (_summed if likelihood.summed else _closed_form)(likelihood, data)
    return _simulated(
        likelihood, data, anchor, as_key(stream), draws, moves or likelihood.differentiable
    )


class Cross(NamedTuple):
    """K's first derivatives in a, which are covariances with the score at a, under a."""

    S: Matrix  # ∂a∂b K(a, b), rows from a: with the score at b
    q: Vector  # ∂a K(a, a) − ∂a K(a, b): with l(a) − l(b)
    i: Matrix  # ∂a∂b K(a, a): with itself


def closed_cross(likelihood: Likelihood, data: Arrays, a: Vector, b: Vector) -> Cross:
    if likelihood.summed:
        return _summed_cross(likelihood, data, a, b)
    return cross(_closed_form(likelihood, data), a, b)


def cross(expected: Expectation, a: Vector, b: Vector) -> Cross:
    slope = jax.grad(expected)

    def at(b: Vector) -> tuple[Vector, Matrix]:
        along = lambda direction: jax.jvp(lambda b: slope(a, b), (b,), (direction,))
        return jax.vmap(along, out_axes=(None, 0))(np.eye(len(b)))

    slopes, crosses = jax.vmap(at)(jnp.stack([b, a]))
    return Cross(crosses[0].T, slopes[1] - slopes[0], crosses[1])


def _scores(
    likelihood: Likelihood, data: Arrays, a: Vector, b: Vector
) -> tuple[Array, Array, Array]:
    """For each unit: its term and score at a, and all that `Cross` covaries that score with."""
    terms = lambda theta: (likelihood.terms(theta, data).ravel(),) * 2
    jacobian = jax.jacfwd if math.prod(likelihood.units) > 1 else jax.jacrev
    scores, values = jax.vmap(jacobian(terms, has_aux=True))(jnp.stack([a, b]))
    return (
        values[0],
        scores[0],
        jnp.concatenate([*scores, (values[0] - values[1])[:, None]], axis=1),
    )


def _counts(likelihood: Likelihood, data: Arrays) -> Array | float:
    """How often each unit was seen, as a column."""
    return weighted(np.ones(likelihood.units), data).reshape(-1, 1) if WEIGHTS in data else 1.0


def _summed_cross(likelihood: Likelihood, data: Arrays, a: Vector, b: Vector) -> Cross:
    """The same for the K of `_summed`. The score's mean is 0, so these are mean products."""

    def products(entries: Arrays, counted: Array) -> Array:
        terms, score, others = jax.vmap(lambda x: _scores(likelihood, {**data, **x}, a, b))(entries)
        chance = (counted.reshape(terms.shape) * jnp.exp(terms))[..., None] * _counts(
            likelihood, data
        )
        return jnp.einsum(
            "dur,duc->rc", *(jnp.where(chance > 0, x, 0.0) for x in (chance * score, others))
        )

    found = over_outcomes(likelihood, data, products)
    return Cross(found[:, len(a) : -1], found[:, -1], found[:, : len(a)])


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


def sampled_cross(
    likelihood: Likelihood, data: Arrays, drawn: Arrays, a: Vector, b: Vector
) -> Cross:
    """The same for the K of `_simulated`, from data sets `drawn` at a.

    There its derivatives are sample covariances, unit by unit, and need only the first derivatives
    of the terms. That compiles in a fraction of the time.
    """
    count, size, counts = len(next(iter(drawn.values()))), len(a), _counts(likelihood, data)

    one = lambda entries: _scores(likelihood, {**data, **entries}, a, b)[1:]

    def sums(part: Arrays) -> tuple[Array, Array]:
        score, others = jax.vmap(one)(part)
        return jnp.einsum("dur,duc->rc", score * counts, others), others.sum(axis=0)

    most = max(_BLOCK // (math.prod(likelihood.units) * size), 1)
    at_once = max(n for n in range(1, min(most, count) + 1) if count % n == 0)
    if at_once == count:
        products, totals = sums(drawn)
    else:
        parts = {name: x.reshape(-1, at_once, *x.shape[1:]) for name, x in drawn.items()}
        products, totals = (x.sum(axis=0) for x in lax.map(sums, parts))
    covariances = (products - (totals[:, :size] * counts).T @ totals / count) / (count - 1)
    return Cross(covariances[:, size:-1], covariances[:, -1], covariances[:, :size])


def centred_scores(likelihood: Likelihood, data: Arrays, drawn: Arrays, theta: Vector) -> Matrix:
    """A row for each coordinate's score, and a last for the log-likelihood itself.

    The columns run over draws and units. They are centred and scaled so that the product of two
    rows is the sample covariance that `sampled_cross` would give. So those at a can be kept.
    """
    terms = lambda theta, entries: (likelihood.terms(theta, {**data, **entries}).ravel(),) * 2
    jacobian = jax.jacfwd if math.prod(likelihood.units) > 1 else jax.jacrev
    scores, values = jax.vmap(jacobian(terms, has_aux=True), (None, 0))(theta, drawn)
    both = jnp.concatenate([scores, values[..., None]], axis=2)  # draws × units × (p + 1)
    scale = jnp.sqrt(_counts(likelihood, data) / (len(both) - 1))
    return ((both - both.mean(axis=0)) * scale).reshape(-1, len(theta) + 1).T


def cross_of_scores(at_a: np.ndarray, at_b: np.ndarray) -> Cross:
    """From two stacks of `centred_scores`."""
    score, gap = at_a[:, :-1], at_a[:, -1] - at_b[:, -1]
    return Cross(score @ at_b[:, :-1].mT, (score @ gap[..., None])[..., 0], score @ score.mT)


def jackknife(bins: Batch) -> Batch:
    """From members × `BINS` means: their mean, then the means without each. NumPy or JAX."""
    total = bins.sum(axis=1, keepdims=True)
    xp = jnp if isinstance(bins, jax.Array) else np
    return xp.concatenate([total / BINS, (total - bins) / (BINS - 1)], axis=1)


def jackknife_error(values: Array) -> Array:
    """The Monte Carlo error of `values[..., 0]`, from the replicates after it. NumPy or JAX."""
    if values.shape[-1] == 1:
        return (jnp if isinstance(values, jax.Array) else np).zeros(values.shape[:-1])
    return ((BINS - 1) * values[..., 1:].var(axis=-1)) ** 0.5


def _closed_form(likelihood: Likelihood, data: Arrays) -> Expectation:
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
