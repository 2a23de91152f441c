"""Checks that a model is what its author meant, and that its data suit it."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from hola._base.effort import Effort
from hola._base.errors import HolaError, quoted
from hola._base.status import Status
from hola._base.streams import Purpose
from hola._base.types import Array, Arrays
from hola._core.batch import concatenate
from hola._core.estimate import Estimate
from hola._core.problem import ROUND, Problem
from hola._core.sampling import draw_blocks
from hola._declaration.data import with_mask
from hola._declaration.tracing import MASK, WEIGHTS
from hola._execution.bundled import is_ours
from hola._inference import identities
from hola._inference.fixed_start_weights import one_by_one
from hola._statistics.tangent import directions

_SMALL_BLOCK = 50_000  # simulated values times parameters
_PIVOT_MISFIT = 1e-5  # in a score, times a standard error
_BEYOND_LAPLACE = 1.0  # a mean score, in standard deviations; Laplace's own error makes less
_TOTAL_CHANCE = 1e-3  # by which a unit's may differ from 1: quadrature is not exact


def check_agreement(estimate: Estimate) -> None:
    """A loglik and a distribution must differ by a constant, or K is another model's."""
    problem = estimate.problem
    if not (
        problem.model.loglik
        and problem.model.distribution
        and (usable := np.flatnonzero(estimate.usable)[:1]).size
    ):
        return
    layout, theta = problem.layout, estimate.optimum.theta[usable[0]]
    curvature = np.abs(np.diag(estimate.optimum.information[usable[0]]))
    step = np.minimum(np.where(curvature > 0, curvature, 1.0) ** -0.5, 1 + np.abs(theta))
    moves = np.vstack([0 * theta, np.diag(step), -np.diag(step), step, 3 * step])
    points = np.clip(theta + moves, (theta + layout.lower) / 2, (theta + layout.upper) / 2)
    own, implied = problem.take(usable).run(identities.both_logliks, points)
    with np.errstate(invalid="ignore"):
        gap = np.abs((own - implied) - (own - implied)[0])
    wrong = (gap > 1e-7 + 1e-11 * (np.abs(own) + np.abs(implied))) | (
        np.isfinite(own) != np.isfinite(implied)
    )
    if wrong.any():
        moved = np.flatnonzero(wrong[1:-2].reshape(2, -1).any(axis=0))
        names = " and ".join(repr(layout.names[k]) for k in moved[:5]) or "the parameters"
        raise HolaError(
            f"loglik and distribution disagree: their difference changes with {names}, and must "
            "be constant. Correct one of them (is a variance given as a standard deviation?)."
        )


def check_mask(estimate: Estimate) -> None:
    """What fills the masked units must not matter. It does if the model mixes units."""
    problem = estimate.problem
    if MASK not in problem.data or is_ours(problem.model):
        return
    usable = np.flatnonzero(estimate.usable)
    members = usable[(problem.data[MASK][usable] == 0).any(axis=1)][:8]
    if not members.size:
        return
    part = estimate.take(members)
    data = with_mask(part.problem.data, part.problem.data[MASK], len(members), last=True)
    other = dataclasses.replace(part.solver, problem=dataclasses.replace(part.problem, data=data))
    again = other.solve(part.optimum.theta, np.ones((1, problem.layout.size), bool))
    if np.any(np.abs(again.value - part.optimum.value) > 1e-8 * (1 + np.abs(again.value))):
        raise HolaError(
            "A mask needs independent units, but this model's terms or penalty read the masked "
            "units too (through a mean over rows, say). Fit data sets of each size separately."
        )


def check_weights(estimate: Estimate) -> None:
    """Weighting a term must be the same as repeating its row. It is not if the model mixes them."""
    if WEIGHTS not in estimate.problem.data or is_ours(estimate.problem.model):
        return
    if not (members := np.flatnonzero(estimate.usable)[:1]).size:
        return
    problem, theta = estimate.problem.take(members), estimate.optimum.theta[members]
    weights = problem.data[WEIGHTS]
    few = np.minimum(weights, 1 + np.arange(weights.shape[1]) % 2)
    problem = dataclasses.replace(problem, data={**problem.data, WEIGHTS: few})
    try:
        both = problem, one_by_one(problem)
        logliks = [x.run(identities.loglik, theta, effort=Effort.LEAST) for x in both]
    except HolaError:  # the model takes only this number of rows
        return
    if not np.allclose(logliks[0], logliks[1], 1e-9, 1e-9):
        raise HolaError(
            "weights= needs independent units, but this model's terms read other rows too (through "
            "a mean or a risk set, say). Repeat the rows instead."
        )


def check_pivot(estimate: Estimate) -> None:
    """A user's pivot must move with y and with every parameter, as the likelihood says."""
    members = np.flatnonzero(estimate.optimum.status == 0)[:1]
    if estimate.problem.model.pivot is None or not members.size:
        return
    problem, theta = estimate.problem.take(members), estimate.optimum.theta[members]
    V = problem.run(directions, theta, effort=Effort.SOME).reshape(-1, theta.shape[1])
    if not np.isfinite(V).all():
        raise HolaError("The pivot does not fit the data: each entry must rise or fall with its y.")
    sizes = np.linalg.norm(V, axis=0)
    if np.linalg.matrix_rank(V / np.where(sizes > 0, sizes, 1.0), 1e-9) < len(sizes):
        names = quoted(np.array(problem.layout.names)[sizes == 0].tolist()) or "every parameter"
        raise HolaError(f"The pivot does not fit the model: it must change with {names}.")
    if problem.likelihood.units != problem.data["y"].shape[1:]:
        return
    errors = np.abs(estimate.optimum.information[members[0]].diagonal()) ** -0.5
    other = np.clip(theta + errors / 10, theta, (theta + problem.layout.upper) / 2)
    misfit: Array | float = 0.0
    with contextlib.suppress(HolaError):  # JAX lacks the second derivatives of a few functions
        points = np.stack([theta, other], axis=1)
        misfit = problem.run(identities.pivot_misfit, points, errors[None], effort=Effort.LEAST)[0]
    if misfit > _PIVOT_MISFIT:
        raise HolaError(
            "The pivot does not fit the likelihood: its distribution changes with the parameters. "
            "Each observation's distribution function is always a pivot."
        )


class Discrepancies(NamedTuple):
    """One entry per coordinate. Each z is near standard normal in a sound model."""

    mean_score: Array  # in standard deviations of the score
    mean_score_z: Array
    variance_ratio: Array  # the mean square of the score, over the mean observed information
    variance_ratio_z: Array
    dependence_z: Array


def identities_of_blocks(problem: Problem, drawn: Arrays, theta: Array) -> identities.Identities:
    small = sum(x[0].size for x in drawn.values()) * theta.shape[1] < _SMALL_BLOCK
    return problem.run(
        identities.identities, drawn, theta, effort=Effort.LEAST if small else Effort.SOME
    )


def discrepancies(problem: Problem, theta: Array, draws: int) -> Discrepancies:
    """Bartlett's identities under the simulator, at one point of one member."""
    blocks = np.arange(-(-draws // problem.block))
    found = [
        identities_of_blocks(problem, draw_blocks(problem, theta, part, Purpose.CHECK), theta)
        for part in np.array_split(blocks, -(-draws // ROUND))
    ]
    score, information, dependence = (x.reshape(-1, theta.shape[1]) for x in concatenate(found))
    size = np.abs(information.mean(axis=0))

    def z(values: Array, unit: Array) -> Array:
        """Where rounding is all that varies, there is no discrepancy."""
        return values.mean(axis=0) / np.hypot(
            values.std(axis=0) / np.sqrt(len(values)), 1e-6 * unit
        )

    with np.errstate(all="ignore"):
        return Discrepancies(
            score.mean(axis=0) / np.sqrt(size),
            z(score, np.sqrt(size)),
            np.mean(score**2, axis=0) / information.mean(axis=0),
            z(score**2 - information, size),
            z(dependence, size**1.5),
        )


def trusted(problem: Problem) -> bool:
    """Whether hola's own code both draws the data and gives their density."""
    law = problem.likelihood.law
    return bool(is_ours(problem.model) or law and law.traits.ours)


def gross_mismatch(estimate: Estimate) -> bool:
    """A quick form of `Model.check`, strict enough that chance all but never trips it."""
    summed = estimate.problem.likelihood.summed
    if not (estimate.problem.simulated or summed) or trusted(estimate.problem):
        return False
    members = np.flatnonzero(estimate.optimum.status <= Status.BOUNDARY)[:1]
    if not members.size:
        return False
    problem, theta = estimate.problem.take(members), estimate.optimum.theta[members]
    if summed:
        return (
            not problem.run(identities.missing_chance, theta, effort=Effort.LEAST)[0]
            < _TOTAL_CHANCE
        )

    def beyond(limit: float, draws: int) -> bool:
        found = discrepancies(problem, theta, draws)
        ratio = np.abs(found.variance_ratio - 1) > 0.25
        off = (np.abs(found.mean_score_z) > limit) | (np.abs(found.dependence_z) > limit)
        if problem.likelihood.integration == "laplace":
            off = off & (np.abs(found.mean_score) > _BEYOND_LAPLACE)
        return bool(np.any(off | (ratio & (np.abs(found.variance_ratio_z) > limit))))

    return beyond(3, 400) and beyond(6, 4000)
