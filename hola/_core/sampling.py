"""A simulated K: blocks of draws, and the covariances of their scores.

A lone fit keeps its draws at θ̂ and their scores there, so that each tested value needs only their
scores at θ̃.
"""

import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax

from hola._base.effort import Effort
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays, Batch, Scalar, Vector
from hola._core.batch import concatenate, only, shared_or
from hola._core.kept import Round
from hola._core.problem import Problem
from hola._declaration.likelihood import Likelihood
from hola._expectation.covariances import (
    Cross,
    centred_scores,
    cross_of_scores,
    drawn_block,
    drawn_crosses,
    sampled_cross,
    usual_block,
)
from hola._expectation.jackknife import BINS, dealt_out, jackknife

_HELD = 2**22  # simulated values in one call
_FEW = 2**20  # of one data set
_KEPT = 2**25  # and between calls
_CACHED = 2**16  # terms at once, beyond which a kernel's arrays leave the processor's caches
_MANY_GROUPS = 1000  # whose one block is as good as a round of a small model


def draw_blocks(
    problem: Problem,
    theta: Batch,
    index: Batch,
    purpose: Purpose = Purpose.EXPECTATION,
    once: bool = True,
) -> Arrays:
    """A sampler is slow to compile, and an unoptimised one will do for a few draws made `once`."""
    if problem.traced:
        return problem.run(drawn_block, theta, problem.stream(purpose), index, size=problem.block)

    def in_full(rows: np.ndarray) -> Arrays:
        few = problem.alone and len(rows) * _values_in_a_block(problem) <= _FEW
        part = problem.take(rows) if problem.count > 1 else problem
        at, effort = shared_or(theta, rows), Effort.LEAST if few else Effort.SHARED
        arguments = at, part.stream(purpose), shared_or(index, rows)
        return part.run(drawn_block, *arguments, effort=effort, size=problem.block)

    drawn, right = usual_blocks(problem, theta, index, purpose, once)
    return only(~right, in_full, drawn, np.arange(len(right)))


def usual_blocks(
    problem: Problem, theta: Batch, index: Batch, purpose: Purpose, once: bool
) -> tuple[Arrays, Batch]:
    few = once and problem.alone and (index.max() + 1) * _values_in_a_block(problem) <= _FEW
    # With latent effects a round is so small that more will soon be wanted.
    effort = Effort.LEAST if few and not problem.likelihood.effects else Effort.SHARED
    stream = problem.stream(purpose)
    return problem.run(usual_block, theta, stream, index, effort=effort, size=problem.block)


def _values_in_a_block(problem: Problem) -> int:
    return problem.block * sum(math.prod(x.shape) for x in problem.likelihood.drawn_shapes.values())


def cross_of_blocks(problem: Problem, drawn: Arrays, a: Batch, b: Batch) -> Cross:
    return problem.run(_cross_of_block, drawn, a, b, effort=Effort.SHARED)


def keeps_scores(problem: Problem) -> bool:
    """A batch would not ask for them again, and a large data set has no room for them."""
    return problem.alone and _values_in_a_round(problem, _kept_blocks(problem)) <= _KEPT // 2


def _kept_blocks(problem: Problem) -> int:
    """In a round. Where very many groups pool their draws, one block is dealt out to the bins."""
    many = problem.likelihood.effects and math.prod(problem.likelihood.units) >= _MANY_GROUPS
    return 1 if many and not problem.draws else BINS


def _values_in_a_round(problem: Problem, blocks: int = BINS) -> int:
    scores = math.prod(problem.likelihood.units) * (problem.layout.size + 1) * problem.alone
    return blocks * (_values_in_a_block(problem) + problem.block * scores)


def scores_of_blocks(problem: Problem, drawn: Arrays, theta: Batch) -> np.ndarray:
    found = scores_in_rows(problem, drawn, theta)
    return np.reshape(found, (-1, *found.shape[2:]))


def scores_in_rows(problem: Problem, drawn: Arrays, theta: Batch) -> Array:
    together = blocks_at_once(problem)
    rows = {name: x.reshape(-1, together, *x.shape[1:]) for name, x in drawn.items()}
    return problem.run(_scores_of_blocks, rows, theta, effort=Effort.SHARED)


def blocks_at_once(problem: Problem) -> int:
    """With latent effects a block has so few draws that a kernel is quicker on several."""
    blocks, likelihood = _kept_blocks(problem), problem.likelihood
    room = _CACHED // (problem.block * likelihood.work) if likelihood.effects else 1
    return max(n for n in range(1, max(min(room, blocks // 2), 1) + 1) if blocks % n == 0)


def _scores_of_blocks(
    data: Arrays, drawn: Arrays, theta: Vector, *, likelihood: Likelihood
) -> Array:
    return centred_scores(likelihood, data, drawn, theta)


def _cross_of_block(
    data: Arrays, drawn: Arrays, a: Vector, b: Vector, *, likelihood: Likelihood
) -> Cross:
    return sampled_cross(likelihood, data, drawn, a, b)


def sampled(problem: Problem, a: Batch, b: Batch | None, rounds: Batch, keep: bool) -> Cross:
    """From each member's `rounds` of draws at `a`, with jackknife replicates over `BINS` groups."""
    if problem.traced:

        def block(index: Scalar) -> Cross:
            drawn = draw_blocks(problem, a, index[None])
            return cross_of_blocks(problem, drawn, a, a if b is None else b)

        blocks = lax.map(block, jnp.arange(problem.first_rounds * BINS))
        in_bins = lambda x: x.reshape(1, -1, BINS, *x.shape[2:]).mean(axis=1)
        return Cross(*(jackknife(in_bins(x)) for x in blocks))
    size = a.shape[1]
    shapes = (size, size), (size,), (size, size)
    sums = Cross(*(np.zeros((len(a), BINS, *shape)) for shape in shapes))
    by_rounds = _in_tiles if _draws_in_tiles(problem) else _from_new_draws
    by_rounds = _from_kept_scores if keeps_scores(problem) else by_rounds
    for members, found in by_rounds(problem, a, b, np.asarray(rounds), keep):
        for total, part in zip(sums, found, strict=True):
            np.add.at(np.asarray(total), members, part.reshape(-1, *total.shape[1:]))
    return Cross(*(jackknife((total.T / rounds).T) for total in sums))


def _block_numbers(rounds: np.ndarray | list[int], blocks: int = BINS) -> np.ndarray:
    return (blocks * np.asarray(rounds)[:, None] + np.arange(blocks)).ravel()


def _from_new_draws(
    problem: Problem, a: Batch, b: Batch | None, rounds: np.ndarray, keep: bool
) -> Iterator[tuple[np.ndarray, Cross]]:
    """Some rounds at a time: whose each is, and a row for each of their blocks."""
    members = np.repeat(np.arange(len(rounds)), rounds)
    numbers = np.arange(len(members)) - np.repeat(np.cumsum(rounds) - rounds, rounds)
    step = max(_HELD // _values_in_a_round(problem), 1)
    for start in range(0, len(members), step):
        some, rows = np.s_[start : start + step], members[start : start + step].repeat(BINS)
        part = problem.take(rows)
        drawn = draw_blocks(part, a[rows], _block_numbers(numbers[some]), once=False)
        yield members[some], cross_of_blocks(part, drawn, a[rows], (a if b is None else b)[rows])


def _draws_in_tiles(problem: Problem) -> bool:
    """Under `vmap`, a sampler of counts would always take the steps that it rarely needs."""
    law = problem.likelihood.law
    counts = law is not None and law.traits.discrete
    return problem.is_large and not (problem.likelihood.effects or counts)


def _in_tiles(
    problem: Problem, a: Batch, b: Batch | None, rounds: np.ndarray, keep: bool
) -> Iterator[tuple[np.ndarray, Cross]]:
    """The same for a large batch. No draw leaves the kernel, and a tile makes its noise once."""
    for number in range(rounds.max()):
        part = problem.take(members := np.flatnonzero(rounds > number))
        points, stream = (a[members], (a if b is None else b)[members]), part.stream
        arguments = *points, stream(Purpose.EXPECTATION), _block_numbers([number])[None]
        yield members, part.run(drawn_crosses, *arguments, effort=Effort.TILED, size=part.block)


def _from_kept_scores(
    problem: Problem, a: Batch, b: Batch | None, rounds: np.ndarray, keep: bool
) -> Iterator[tuple[np.ndarray, Cross]]:
    """The same for a lone fit, whose members are tested values."""
    lone, blocks = problem.take(np.zeros(1, int)), _kept_blocks(problem)
    step = max(_HELD // _values_in_a_round(problem, blocks), 1)

    def of_rounds(a: Batch, b: Batch | None, numbers: list[int]) -> list[Cross]:
        make = functools.partial(_new_rounds, lone, a, keep)
        found = problem.kept.rounds(a.tobytes(), numbers, make, _KEPT) if keep else make(numbers)
        at_a = at_b = np.concatenate([each.scores for each in found])
        if b is not None:
            drawn = {n: np.concatenate([x.drawn[n] for x in found]) for n in found[0].drawn}
            at_b = scores_of_blocks(lone, drawn, b)
        if blocks == 1:
            at_a, at_b = (dealt_out(x, problem.block, numbers) for x in (at_a, at_b))
        parts = (np.split(x, len(numbers)) for x in cross_of_scores(at_a, at_b))
        return [*map(Cross._make, zip(*parts, strict=True))]

    for member, count in enumerate(rounds):
        points = a[member, None], None if b is None else b[member, None]
        for start in range(0, count, step):
            numbers = range(start, min(start + step, count))
            name = keep, *(x is None or x.tobytes() for x in points)
            found = problem.kept.recalled(name, numbers, functools.partial(of_rounds, *points))
            yield np.full(len(numbers), member), concatenate(found)


def _new_rounds(problem: Problem, theta: Batch, once: bool, numbers: list[int]) -> list[Round]:
    blocks = _kept_blocks(problem)
    drawn = draw_blocks(problem, theta, _block_numbers(numbers, blocks), once=once)
    scores = scores_of_blocks(problem, drawn, theta)
    rounds = (np.s_[k * blocks : (k + 1) * blocks] for k in range(len(numbers)))
    return [Round({name: x[at] for name, x in drawn.items()}, scores[at]) for at in rounds]
