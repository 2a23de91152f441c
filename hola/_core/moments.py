"""The first derivatives of K that r* and the score test need, whichever form K has.

S = ∂a∂b K(θ̂, θ̃), q = ∂a K(θ̂, θ̂) − ∂a K(θ̂, θ̃) and i = ∂a∂b K(θ, θ) (Skovgaard, 1996).

A closed form is compiled together with the formula that uses it. A simulated K goes in three
stages: draw, differentiate, apply the formula. So the sampler is compiled once, the draws at the
estimate serve a whole profile, and the formula is compiled once for all models of a size.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._core.batch import only
from hola._core.problem import Problem
from hola._declaration.likelihood import Likelihood
from hola._effort import Effort
from hola._expectation import BINS, Cross, closed_cross, jackknife, sampled_cross
from hola._random import Purpose, as_key
from hola._types import Arrays, Batch, Matrix, Scalar, Stream, Vector

Result = TypeVar("Result")

_HELD = 2**22  # simulated values in one call
_FEW = 2**20  # of one data set
_KEPT = 2**24  # and between calls


class Covariances(NamedTuple):
    """At the estimate (hat) and the constrained estimate (tilde)."""

    S: Matrix  # of the scores at hat (rows) and at tilde, under hat
    q: Vector  # of the score at hat with l(hat) − l(tilde)
    i_hat: Matrix
    i_tilde: Matrix  # it takes a second pass, under tilde, so it is NaN unless asked for


class Points(NamedTuple):
    hat: Vector
    tilde: Vector
    with_i_tilde: Scalar


def from_covariances(
    formula: Callable[..., Result], problem: Problem, at: Points, rounds: Batch, *arguments: object
) -> Result:
    """`formula(covariances, *arguments)`: members × (the estimate, then jackknife replicates)."""
    if not problem.simulated:
        return problem.run(_in_closed_form, at, arguments, formula=formula)
    S, q, i_hat = _sampled(problem, at.hat, at.tilde, rounds)
    information = lambda problem, tilde, rounds: _sampled(problem, tilde, tilde, rounds).i
    i_tilde = only(at.with_i_tilde, information, i_hat * np.nan, problem, at.tilde, rounds)
    return for_each_replicate(problem, formula, Covariances(S, q, i_hat, i_tilde), arguments)


def for_each_replicate(
    problem: Problem,
    formula: Callable[..., Result],
    stack: Covariances,
    arguments: tuple[object, ...],
) -> Result:
    return problem.execute(_for_each, stack, arguments, effort=Effort.SOME, formula=formula)


def expected_information(problem: Problem, theta: Batch, rounds: Batch) -> Batch:
    """Stacked as by `from_covariances`."""
    problem.require_expectation("The expected information")
    if problem.simulated:
        return _sampled(problem, theta, theta, rounds).i
    return problem.run(_closed_information, theta)[:, None]


def _closed_information(data: Arrays, theta: Vector, *, likelihood: Likelihood) -> Matrix:
    return closed_cross(likelihood, data, theta, theta).i


def _in_closed_form(
    data: Arrays,
    at: Points,
    arguments: tuple[object, ...],
    *,
    likelihood: Likelihood,
    formula: Callable[..., Result],
) -> Result:
    def one_pass(k: Scalar, known: Covariances) -> Covariances:
        """Under hat, then under tilde: a loop, so that K's derivatives are compiled once."""
        S, q, i = closed_cross(likelihood, data, lax.select(k == 0, at.hat, at.tilde), at.tilde)
        first, second = Covariances(S, q, i, known.i_tilde), known._replace(i_tilde=i)
        return jax.tree.map(functools.partial(lax.select, k == 0), first, second)

    matrix = np.full((len(at.hat),) * 2, np.nan)
    blank = Covariances(matrix, matrix[0], matrix, matrix)
    found = lax.fori_loop(0, 1 + at.with_i_tilde.astype(int), one_pass, blank)
    return jax.tree.map(lambda x: x[None], formula(found, *arguments))


def _for_each(
    stack: Covariances, arguments: tuple[object, ...], *, formula: Callable[..., Result]
) -> Result:
    return jax.vmap(lambda covariances: formula(covariances, *arguments))(stack)


def draw_blocks(
    problem: Problem, theta: Batch, index: Batch, purpose: Purpose = Purpose.EXPECTATION
) -> Arrays:
    """A sampler is slow to compile, and a few draws are quick even from an unoptimised one."""
    values = problem.block * sum(
        math.prod(blank.shape) for blank in problem.likelihood.random.values()
    )
    few = problem.alone and (index.max() + 1) * values <= _FEW
    stream, effort = problem.stream(purpose), Effort.LEAST if few else Effort.SOME
    return problem.run(_draw_block, theta, stream, index, effort=effort, size=problem.block)


def cross_of_blocks(problem: Problem, drawn: Arrays, a: Batch, b: Batch) -> Cross:
    return problem.run(_cross_of_block, drawn, a, b, effort=Effort.SOME)


def _draw_block(
    data: Arrays, theta: Vector, stream: Stream, index: Scalar, *, likelihood: Likelihood, size: int
) -> Arrays:
    """The random entries of `size` data sets."""
    keys = jax.random.split(jax.random.fold_in(as_key(stream), index), size)
    return jax.vmap(lambda key: likelihood.simulate(key, theta, data))(keys)


def _cross_of_block(
    data: Arrays, drawn: Arrays, a: Vector, b: Vector, *, likelihood: Likelihood
) -> Cross:
    return sampled_cross(likelihood, data, drawn, a, b)


def _sampled(problem: Problem, a: Batch, b: Batch, rounds: Batch) -> Cross:
    """From each member's `rounds` of draws at `a`, with jackknife replicates over `BINS` groups."""
    if problem.traced:

        def block(index: Scalar) -> Cross:
            return cross_of_blocks(problem, draw_blocks(problem, a, index[None]), a, b)

        blocks = lax.map(block, jnp.arange(problem.first_rounds * BINS))
        in_bins = lambda x: x.reshape(1, -1, BINS, *x.shape[2:]).mean(axis=1)
        return Cross(*(jackknife(in_bins(x)) for x in blocks))
    size = a.shape[1]
    sums = Cross(
        *(np.zeros((len(a), BINS, *shape)) for shape in ((size, size), (size,), (size, size)))
    )
    for members, drawn in rounds_of_draws(problem, a, np.asarray(rounds)):
        rows = np.repeat(members, BINS)
        found = cross_of_blocks(problem.take(rows), drawn, a[rows], b[rows])
        for total, part in zip(sums, found, strict=True):
            np.add.at(np.asarray(total), members, part.reshape(-1, *total.shape[1:]))
    return Cross(*(jackknife((total.T / rounds).T) for total in sums))


def rounds_of_draws(
    problem: Problem, theta: Batch, rounds: np.ndarray
) -> Iterator[tuple[np.ndarray, Arrays]]:
    """Some rounds at a time: whose each is, and their blocks, one a row. The latest are kept."""
    members = np.repeat(np.arange(len(rounds)), rounds)
    numbers = np.arange(len(members)) - np.repeat(np.cumsum(rounds) - rounds, rounds)
    origins = np.arange(len(rounds)) if problem.origin is None else problem.origin
    values = (
        BINS * problem.block * sum(problem.data[name][0].size for name in problem.likelihood.random)
    )
    step, kept = max(_HELD // values, 1), problem.drawn
    for start in range(0, len(members), step):
        some = list(zip(members[start : start + step], numbers[start : start + step], strict=True))
        keys = [(origins[member], theta[member].tobytes(), number) for member, number in some]
        found = {key: kept.get(key) for key in keys}
        missing = {key: pair for key, pair in zip(keys, some, strict=True) if found[key] is None}
        if missing:
            rows, number = np.repeat(list(missing.values()), BINS, axis=0).T
            part, index = problem.take(rows), number * BINS + np.arange(len(rows)) % BINS
            drawn = draw_blocks(part, theta[rows], index)
            for k, key in enumerate(missing):
                found[key] = kept[key] = {n: x[k * BINS : (k + 1) * BINS] for n, x in drawn.items()}
            for oldest in list(kept)[: max(len(kept) - _KEPT // values, 0)]:
                kept.pop(oldest, None)
        parts = [blocks for key in keys if (blocks := found[key]) is not None]
        yield (
            members[start : start + step],
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
        )
