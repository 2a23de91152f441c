"""A fit or an answer that the usual form of a likelihood cannot give is sought with a sturdier one.

A quadrature is checked against the rule with more nodes, and gives way to it. A search that stalls
at a probability of 1 or a mean of 0 gets a likelihood that goes on past that edge (edges.py).
"""

import dataclasses

import numpy as np

from hola._base.effort import Effort
from hola._base.status import Status, flag, has
from hola._base.types import Batch
from hola._core.batch import each, put, take
from hola._core.constrain import follow, tangent_at
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.kept import Kept
from hola._core.problem import Problem
from hola._declaration.edges import STIFFNESS, STIFFNESSES
from hola._inference.draws import Result, estimate_with_enough_draws
from hola._inference.identities import loglik
from hola._inference.local_maxima import Answer, Query, from_the_highest
from hola._latent.structure import MOST_REFINED

# In the log-likelihood: for one effect in a group and for two, whose nodes cost far more; and by
# how often the rule was refined. 0.004 moves the upper end for a variance by about 0.5%. A huge
# variance spoils the slopes of the second rule for one effect before it spoils its value.
_TOLERANCE = {1: (0.001, 0.0001, 0.001), 2: (0.004, 0.004, 0.004)}
_ASIDE = 0.2  # of the way back to the estimate
_FEW_TERMS = 2**20  # for which an unoptimised kernel is done before an optimised one is compiled
_STALLED = int(Status.NOT_CONVERGED | Status.INVALID_DATA)


def sturdy(estimate: Estimate) -> Estimate:
    """The fit by the first form of the likelihood that serves at the estimate."""
    if not _has_other_forms(estimate):
        return estimate
    problem, optimum = estimate.problem, estimate.optimum
    stalled = has(optimum.status, _STALLED) & ~problem.invalid
    if problem.likelihood.has_edges:
        return _past_the_edges(estimate, np.flatnonzero(stalled)) if stalled.any() else estimate
    rough = _error(problem, optimum.theta, estimate.observed()[0]) > 1
    if _times_refined(problem) < MOST_REFINED and (rough | stalled).any():
        # The stalled members are tried alone first, since the rest may be many.
        some = np.flatnonzero(stalled | rough.any())
        is_whole = len(some) == estimate.count
        tried = _refitted(estimate if is_whole else estimate.take(some))
        if rough.any() or tried.usable.any():
            return sturdy(tried if is_whole else _refitted(estimate))
    status = optimum.status | flag(rough, Status.QUADRATURE_ERROR)
    return dataclasses.replace(estimate, optimum=optimum._replace(status=status))


def _past_the_edges(estimate: Estimate, stalled: np.ndarray) -> Estimate:
    """The rest keep the plain form, in which r* has a basis and an estimate can be infinite."""
    tried = _refitted(estimate.take(stalled))
    if not (mended := stalled[tried.usable]).size:
        return estimate
    edged = np.isin(np.arange(estimate.count), mended) | estimate.problem.edged
    problem = estimate.problem.with_entry(STIFFNESS, STIFFNESSES[-1] * edged)
    optimum = put(estimate.optimum, mended, take(tried.optimum, np.flatnonzero(tried.usable)))
    solver = dataclasses.replace(estimate.solver, problem=problem)
    return dataclasses.replace(estimate, solver=solver, optimum=optimum)


def sturdily(
    estimate: Estimate, query: Query[Result], places: np.ndarray | None = None
) -> Answer[Result]:
    """The answer in the same way. Only the members that need it are asked again."""
    places = np.arange(estimate.count) if places is None else places
    found, source = answer = from_the_highest(estimate, query, places)
    if not _has_other_forms(estimate):
        return answer
    # Near the estimate, a rough quadrature's own error can beat the fit.
    signs = _STALLED | Status.LOCAL_MAXIMUM * (not estimate.problem.likelihood.has_edges)
    count = lambda marks: np.reshape(marks, (len(marks), -1)).sum(axis=1)
    stalls, rough = count(has(found.status, signs)) * estimate.usable, found.status < 0
    if query.rough and estimate.problem.likelihood.integration == "quadrature":
        rough = query.rough(source, places, found).reshape(rough.shape)
    found = found._replace(status=found.status | flag(rough, Status.QUADRATURE_ERROR))
    members = np.flatnonzero(stalls + count(rough))
    if not members.size or _times_refined(estimate.problem) == MOST_REFINED:
        return Answer(found, source)
    second = sturdily(_refitted(estimate.take(members)), query, places[members])
    mended = count(has(second.found.status, signs)) < stalls[members]
    better = np.flatnonzero(mended | (count(rough)[members] > 0))
    found, optimum = put(
        (found, source.optimum),
        members[better],
        take((second.found, second.estimate.optimum), better),
    )
    return Answer(found, dataclasses.replace(source, optimum=optimum))


@np.errstate(all="ignore")
def rough_at(estimate: Estimate, interest: Interest, values: Batch) -> Batch:
    """For members × values. Far from the estimate a larger error does no harm.

    A side with no end is in doubt too, until more nodes have agreed.
    """

    def check(value: Batch, estimate: Estimate, interest: Interest) -> Batch:
        hat = estimate.optimum
        gap = value - interest.at(estimate.problem, hat.theta)[0]
        move = tangent_at(estimate, interest) * gap[:, None]
        tilde = follow(estimate, interest, value, hat.theta, move, roughly=True).optimum
        # The error swings about 0 as θ moves, so at one point it may vanish by chance.
        held = dataclasses.replace(estimate.solver, everywhere=False)
        aside = tilde.theta + _ASIDE * (hat.theta - tilde.theta)
        other = held.solve(aside, np.ones((1, aside.shape[1]), bool))
        here, there = (_error(estimate.problem, x.theta, x.value) for x in (tilde, other))
        return np.fmax(here, there) > np.maximum((hat.value - tilde.value) / 2, 1)

    if estimate.solver.estimator != "ml":
        return np.zeros(values.shape, bool)
    inside = np.isfinite(values) & (values > interest.range.lower) & estimate.usable[:, None]
    rough = each(inside, check, estimate.usable & False, values, estimate, interest)
    finite = estimate.usable & ~estimate.optimum.diverging.any(axis=1)
    return rough | np.isinf(values) & finite[:, None] & (_times_refined(estimate.problem) == 0)


def _has_other_forms(estimate: Estimate) -> bool:
    problem = estimate.problem
    if problem.likelihood.has_edges:
        return estimate.solver.estimator == "ml" and not np.all(problem.edged)
    return problem.likelihood.integration == "quadrature"


def _times_refined(problem: Problem) -> int:
    return structure.refined if (structure := problem.likelihood.structure) else 0


def _error(problem: Problem, theta: Batch, value: Batch) -> Batch:
    """Of a log-likelihood's `value`, over what is allowed."""
    structure = problem.likelihood.structure
    assert structure is not None
    finer = dataclasses.replace(problem, likelihood=problem.likelihood.refined())
    effort = Effort.LEAST if len(theta) * finer.likelihood.work <= _FEW_TERMS else Effort.SOME
    return (
        np.abs(finer.run(loglik, theta, effort=effort) - value)
        / _TOLERANCE[structure.tiers[0].width][structure.refined]
    )


def _refitted(estimate: Estimate) -> Estimate:
    """With the next form."""
    problem, hat = estimate.problem, estimate.optimum
    if problem.likelihood.has_edges:
        problem = problem.with_entry(STIFFNESS, STIFFNESSES[-1])
    else:
        problem = dataclasses.replace(problem, likelihood=problem.likelihood.refined())
    start = np.where(hat.diverging != 0, np.nan, hat.theta)
    if problem.start is not None:
        start = np.where(estimate.usable[:, None], start, problem.start)
    problem = dataclasses.replace(problem, start=start, kept=Kept(), restated=None)
    found = estimate_with_enough_draws(problem, estimate.solver.estimator)
    return dataclasses.replace(found, executor=estimate.executor, peaks=estimate.peaks)
