"""The fit under a hypothesis: followed from a neighbour, or searched for if that is in doubt."""

import dataclasses

import numpy as np

from hola._base.special import magnitude
from hola._base.status import Status, flag, has
from hola._base.types import Batch
from hola._core.batch import namespace, only
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.matrices import invert, quadratic, without
from hola._core.rescue import Way, better, from_the_constraint, highest, nearly_quadratic
from hola._core.solve import Solver
from hola._declaration.parameters import Range
from hola._search.lagrangian import Constrained
from hola._search.newton import Optimum

# From this many standard errors off a bound, a constrained fit is taken to move smoothly.
ROOMY = 0.7  # chosen with the guard's constants, by studies/calibration.py
_PROBED = 1e-3  # as `Solver.roughly`
_FEW_VALUES = 1000  # up to here, trying every start costs less than deciding not to
# A followed fit is trusted where W is within this factor of Wald's statistic, and the nuisance
# parameters' curvature has changed by less than this share. See benchmarks/two_peaks.py.
_NEAR_WALD, _SAME_CURVATURE = 2.0, 3.0


def step_size(estimate: Estimate, interest: Interest) -> Batch:
    """The interest's standard error, or a stand-in of its size where there is none."""
    optimum, xp = estimate.optimum, estimate.problem.xp
    centre, normal = interest.at(estimate.problem, optimum.theta)
    error = xp.sqrt(quadratic(_for_steps(estimate), normal))
    running = (optimum.diverging * normal != 0).any(axis=1)
    error = xp.where(estimate.degenerate, 1e-3, error)  # it is 0, and the scan will widen this
    size = xp.where(centre != 0, magnitude(centre) / 4, 1.0)
    return xp.where((error > 0) & xp.isfinite(error) & ~(running & (error > size)), error, size)


def _for_steps(estimate: Estimate) -> Batch:
    """With a solver a step too far is dear. So those on a bound are taken to stay there."""
    hat, covariance = estimate.optimum, estimate.covariance
    if not estimate.problem.likelihood.has_a_solver:
        return covariance
    either = hat.on_bound[:, None] | hat.on_bound[..., None]
    apart = covariance * np.eye(either.shape[1])
    return estimate.problem.xp.where(either, apart, _on_the_face(hat))


def _on_the_face(hat: Optimum) -> Batch:
    return invert(without(hat.on_bound, hat.information))


def room_of(estimate: Estimate, interest: Interest, fit: Optimum) -> Batch:
    """Standard errors from a nuisance parameter to its bound: few if the likelihood is flat."""
    layout, xp = estimate.problem.layout, namespace(fit.theta)
    room = xp.full(len(fit.theta), np.inf)
    for place, region in layout.regions:
        slacks = layout.room(place, region, fit.theta, fit.information)
        room = xp.minimum(room, slacks.min(axis=1, initial=np.inf))
    if layout.regions:
        room = xp.where((fit.on_bound & layout.in_region).any(axis=1), 0.0, room)
    for k in np.flatnonzero(layout.closed & ~layout.in_region):
        gap = xp.minimum(fit.theta[:, k] - layout.lower[k], layout.upper[k] - fit.theta[:, k])
        errors = gap * xp.sqrt(magnitude(fit.information[:, k, k]))
        room = xp.minimum(room, errors + np.where(interest.index == k, np.inf, 0.0))
    return room


def tangent_at(estimate: Estimate, interest: Interest) -> Batch:
    """dθ̃/dψ at the estimate, which is Σψ′ / (ψ′ᵀΣψ′). A nuisance on a bound, or at ∞, stays."""
    hat, xp = estimate.optimum, estimate.problem.xp
    normal = interest.at(estimate.problem, hat.theta)[1]
    stays = (hat.on_bound | (hat.diverging != 0)) & (normal == 0)
    # On a bound the covariance is from the expected information, which may take many draws.
    observed = estimate.problem.simulated and interest.index is not None
    covariance = _on_the_face(hat) if observed else _for_steps(estimate)
    towards = xp.where(stays, 0.0, (xp.nan_to_num(covariance) @ normal[..., None])[..., 0])
    return xp.nan_to_num(towards / (towards * normal).sum(axis=1, keepdims=True))


def constrain(estimate: Estimate, interest: Interest, values: Batch) -> Constrained:
    if always_in_doubt(estimate):
        return _searched(estimate, interest, values)
    theta = estimate.optimum.theta
    gap = values - interest.at(estimate.problem, theta)[0]
    found = follow(estimate, interest, values, theta, tangent_at(estimate, interest) * gap[:, None])
    return confirmed(found, estimate, interest, values) if estimate.solver.everywhere else found


def follow(
    estimate: Estimate,
    interest: Interest,
    values: Batch,
    neighbour: Batch,
    move: Batch,
    roughly: bool = False,
) -> Constrained:
    """One climb, from a `neighbour` and its predicted `move`, but at most halfway to a bound.

    `roughly` is for a probe, which needs the profile's height and slope to three digits.
    """
    layout, roughly = estimate.problem.layout, roughly and not always_in_doubt(estimate)
    roughly = roughly and not estimate.optimum.diverging.any()  # only the last steps show that
    solver = dataclasses.replace(estimate.solver, everywhere=False, roughly=_PROBED * roughly)
    guess = np.clip(
        neighbour + move, (neighbour + layout.lower) / 2, (neighbour + layout.upper) / 2
    )
    if interest.index is None:
        return solver.subject_to(interest, guess, values, step_size(estimate, interest))
    fixed = interest.marks(layout.size)
    guess, information = np.where(fixed, values[:, None], guess), estimate.optimum.information
    settled = layout.settled(guess, neighbour, information, fixed) if layout.regions else None
    return _held(solver.solve(guess, fixed, settled), interest, values)


def checked(
    estimate: Estimate, interest: Interest, values: Batch, neighbour: Batch, move: Batch
) -> Constrained:
    """A probe beyond an interval: followed from its neighbour, and searched for if in doubt."""
    if always_in_doubt(estimate):
        return _searched(estimate, interest, values)
    found = follow(estimate, interest, values, neighbour, move, roughly=True)
    return confirmed(found, estimate, interest, values, far_out=True)


def confirmed(
    found: Constrained, estimate: Estimate, interest: Interest, values: Batch, far_out: bool = False
) -> Constrained:
    """`found`, unless there is a sign of another peak, and a search from every start finds one.

    `far_out`, beyond an interval, any likelihood bends, so that is no sign.
    """
    best = lambda found, *question: better(_searched(*question), found)
    doubt = _in_doubt(found.optimum, estimate, interest)
    if not (far_out or doubt.all()):
        doubt = doubt | _bent(found.optimum, estimate, interest, values)
    return only(doubt, best, found, found, estimate, interest, values)


def always_in_doubt(estimate: Estimate) -> bool:
    problem = estimate.problem
    if problem.traced or not estimate.solver.maximises or problem.likelihood.scanned is not None:
        return True
    if problem.likelihood.is_approximate:  # no start is cheap
        return False
    return problem.values <= _FEW_VALUES


def _in_doubt(found: Optimum, estimate: Estimate, interest: Interest) -> Batch:
    """The signs are a failure, a second peak, a penalty that may add one, and a new infinity.

    A bound is no sign, whether the fit stays on it, leaves it or comes to it.
    """
    if always_in_doubt(estimate):
        return np.ones(estimate.count, bool)
    hat, nuisance = estimate.optimum, ~interest.marks(found.theta.shape[1])
    flagged = has(hat.status | found.status, ~(Status.BOUNDARY | Status.INFINITE_ESTIMATE))
    ran_off = (nuisance & (found.diverging != hat.diverging)).any(axis=1)
    return flagged | ran_off | (hat.rival.value > -np.inf) | estimate.adds_peaks


def _bent(found: Optimum, estimate: Estimate, interest: Interest, values: Batch) -> Batch:
    """Within the free fit's face. An interest on its bound has no parabola, so only j is judged."""
    hat = estimate.optimum
    centre, normal = interest.at(estimate.problem, hat.theta)
    stuck = hat.on_bound | (hat.diverging != 0)
    variance = quadratic(invert(without(stuck, hat.information)), normal * ~stuck)
    wald = _distance(interest.range, centre, values) ** 2 / variance
    wald = np.where((stuck & (normal != 0)).any(axis=1), 2 * (hat.value - found.value), wald)
    nuisance = ~interest.marks(hat.theta.shape[1]) & ~stuck
    return ~nearly_quadratic(hat, found, wald, nuisance, _NEAR_WALD, _SAME_CURVATURE)


def _distance(limits: Range, centre: Batch, values: Batch) -> Batch:
    """From the estimate. A variance's likelihood is nearly quadratic on a log scale."""
    if np.isfinite(limits.lower) and np.isinf(limits.upper):
        return (centre - limits.lower) * np.log((values - limits.lower) / (centre - limits.lower))
    return values - centre


def _searched(estimate: Estimate, interest: Interest, values: Batch) -> Constrained:
    if interest.index is None:
        return _constrain_function(estimate, interest, values)
    return _held(
        hold(estimate, np.reshape(interest.index, (-1, 1)), values[:, None]), interest, values
    )


def _held(found: Optimum, interest: Interest, values: Batch) -> Constrained:
    """For a coordinate, the profile's slope is its own score."""
    if interest.range.closed:
        at_end = (values == interest.range.lower) | (values == interest.range.upper)
        found = found._replace(status=found.status | flag(at_end, Status.BOUNDARY))
    normal = namespace(found.theta).zeros(found.theta.shape) + interest.marks(found.theta.shape[1])
    return Constrained(found, normal, interest.of(found.gradient), values)


def hold(estimate: Estimate, indices: list[int] | np.ndarray, values: Batch) -> Optimum:
    """The fit with coordinates held at `values`. Both are members × coordinates, or one row."""
    theta, solver = estimate.optimum.theta, estimate.solver
    normals = np.atleast_2d(indices)[..., None] == np.arange(theta.shape[1])
    fixed, guess = normals.any(axis=1), _with_values(theta, normals, values)
    found = solver.persist(guess, fixed)
    normals = np.broadcast_to(normals, (len(theta), *normals.shape[1:]))
    found = only(
        _needs_rescue(estimate, found), _look_further, found, found, estimate, normals, values
    )
    return solver.differentiable(found, fixed, guess)


def _with_values(theta: Batch, normals: Batch, values: Batch) -> Batch:
    for k in range(values.shape[1]):
        theta = namespace(theta, values).where(normals[:, k], values[:, k, None], theta)
    return theta


def _look_further(found: Optimum, estimate: Estimate, normals: Batch, values: Batch) -> Optimum:
    def solve(solver: Solver, guess: Batch, at: Batch, normals: Batch) -> Optimum:
        return solver.solve(_with_values(guess, normals, at), normals.max(axis=1))

    centre = (normals * estimate.optimum.theta[:, None]).sum(axis=2)
    return highest(found, solve, estimate, Way.of(estimate, 1.0 * normals, centre, values), normals)


def _constrain_function(estimate: Estimate, interest: Interest, values: Batch) -> Constrained:
    def solve(
        solver: Solver, guess: Batch, at: Batch, interest: Interest, scale: Batch
    ) -> Constrained:
        return solver.subject_to(interest, guess, at[:, 0], scale)

    def look_further(
        found: Constrained, estimate: Estimate, interest: Interest, values: Batch, scale: Batch
    ) -> Constrained:
        centre, normal = interest.at(estimate.problem, estimate.optimum.theta)
        way = Way.of(estimate, normal[:, None], centre[:, None], values[:, None])
        found = highest(found, solve, estimate, way, interest, scale)
        stalled = has(found.optimum.status, Status.NOT_CONVERGED)
        return only(stalled, from_the_constraint, found, found, estimate, interest, values)

    scale = step_size(estimate, interest)
    step = tangent_at(estimate, interest) * scale[:, None]
    found = estimate.solver.subject_to(interest, estimate.optimum.theta, values, scale, step)
    context = found, estimate, interest, values, scale
    found = only(_needs_rescue(estimate, found.optimum), look_further, found, *context)
    return estimate.solver.differentiable_subject_to(found, interest, values)


def _needs_rescue(estimate: Estimate, found: Optimum) -> Batch:
    return has(found.status, Status.NOT_CONVERGED) | estimate.adds_peaks
