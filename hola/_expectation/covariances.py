"""K's first derivatives in a, from each of its forms. They are covariances with the score."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.streams import as_key
from hola._base.types import Array, Arrays, Matrix, Scalar, Stream, Vector
from hola._declaration.likelihood import Likelihood
from hola._declaration.tracing import WEIGHTS
from hola._declaration.units import weighted
from hola._expectation.forms import Expectation, in_closed_form, over_outcomes
from hola._internals.lanes import map_in_lanes
from hola._internals.rarely import without_rare_steps

_BLOCK = 400_000  # simulated values held at once, times the number of parameters
_FEW_DIRECTIONS = 8
_FEWEST_LANES = 8  # draws


class Cross(NamedTuple):
    """K's first derivatives in a, which are covariances with the score at a, under a."""

    S: Matrix  # ∂a∂b K(a, b), rows from a: with the score at b
    q: Vector  # ∂a K(a, a) − ∂a K(a, b): with l(a) − l(b)
    i: Matrix  # ∂a∂b K(a, a): with itself


def closed_cross(likelihood: Likelihood, data: Arrays, a: Vector, b: Vector) -> Cross:
    if likelihood.summed:
        return _summed_cross(likelihood, data, a, b)
    return cross(in_closed_form(likelihood, data), a, b)


def slopes(expected: Expectation, a: Vector, b: Vector) -> tuple[Vector, Matrix]:
    """∂a K(a, b) and ∂a∂b K(a, b)."""
    along = lambda direction: jax.jvp(lambda b: jax.grad(expected)(a, b), (b,), (direction,))
    return jax.vmap(along, out_axes=(None, 1))(np.eye(len(b)))


def cross(expected: Expectation, a: Vector, b: Vector) -> Cross:
    first, second = jax.vmap(lambda b: slopes(expected, a, b))(jnp.stack([b, a]))
    return Cross(second[0], first[1] - first[0], second[1])


def _jacobian_for(likelihood: Likelihood) -> Callable[..., Callable[..., tuple[Array, Array]]]:
    """Forwards, the draws share all that depends on θ alone, such as a covariance's factor."""
    few = likelihood.layout.size <= _FEW_DIRECTIONS and not likelihood.effects
    return jax.jacfwd if few or math.prod(likelihood.units) > 1 else jax.jacrev


def _scores(
    likelihood: Likelihood, data: Arrays, a: Vector, b: Vector
) -> tuple[Array, Array, Array]:
    """For each unit: its term and score at a, and all that `Cross` covaries that score with."""
    terms = lambda theta: (likelihood.terms(theta, data).ravel(),) * 2
    jacobian = _jacobian_for(likelihood)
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
    """The same for a sum over outcomes. The score's mean is 0, so these are mean products."""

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


def drawn_block(
    data: Arrays, theta: Vector, stream: Stream, index: Scalar, *, likelihood: Likelihood, size: int
) -> Arrays:
    """The random entries of `size` data sets."""
    keys = jax.random.split(jax.random.fold_in(as_key(stream), index), size)
    return jax.vmap(lambda key: likelihood.drawn(key, theta, data))(keys)


def usual_block(
    data: Arrays, theta: Vector, stream: Stream, index: Scalar, *, likelihood: Likelihood, size: int
) -> tuple[Arrays, Scalar]:
    """The same without the samplers' rare steps, as for very large counts; and whether it is."""
    return without_rare_steps(
        lambda: drawn_block(data, theta, stream, index, likelihood=likelihood, size=size)
    )


def sampled_cross(
    likelihood: Likelihood, data: Arrays, drawn: Arrays, a: Vector, b: Vector
) -> Cross:
    """The same for the simulated K, from data sets `drawn` at a.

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


def drawn_crosses(
    data: Arrays,
    a: Vector,
    b: Vector,
    stream: Stream,
    blocks: Array,
    *,
    likelihood: Likelihood,
    size: int,
) -> Cross:
    """One for each of those blocks of draws."""
    draw = lambda index: drawn_block(data, a, stream, index, likelihood=likelihood, size=size)
    return lax.map(lambda index: sampled_cross(likelihood, data, draw(index), a, b), blocks)


def centred_scores(likelihood: Likelihood, data: Arrays, drawn: Arrays, theta: Vector) -> Array:
    """For each of some blocks: a row for each coordinate's score, and a last for the terms.

    The columns run over draws and units. They are centred and scaled so that the product of two
    rows is the sample covariance that `sampled_cross` would give. So those at a can be kept.
    """
    terms = lambda theta, entries: (likelihood.terms(theta, {**data, **entries}).ravel(),) * 2
    one = functools.partial(_jacobian_for(likelihood)(terms, has_aux=True), theta)
    (blocks, draws), size = next(iter(drawn.values())).shape[:2], len(theta) + 1
    each = {name: x.reshape(-1, *x.shape[2:]) for name, x in drawn.items()}
    # Laplace's method is mostly sums by group. A quadrature's nodes fill the lanes already.
    in_lanes = likelihood.integration == "laplace" and blocks * draws >= _FEWEST_LANES
    scores, values = map_in_lanes(one, each) if in_lanes else jax.vmap(one)(each)
    both = jnp.concatenate([scores, values[..., None]], axis=2).reshape(blocks, draws, -1, size)
    scale = jnp.sqrt(_counts(likelihood, data) / (draws - 1))
    return ((both - both.mean(axis=1, keepdims=True)) * scale).reshape(blocks, -1, size).mT


def cross_of_scores(at_a: np.ndarray, at_b: np.ndarray) -> Cross:
    """From two stacks of `centred_scores`."""
    score, gap = at_a[:, :-1], at_a[:, -1] - at_b[:, -1]
    return Cross(score @ at_b[:, :-1].mT, (score @ gap[..., None])[..., 0], score @ score.mT)
