"""Directions in which the data say nothing. Each is held, and the rest is analysed as usual.

A level with no events sends its coefficient to infinity, and two parameters may enter only as a
product. Either way the likelihood is flat in some direction. One coordinate of it is then held
where it is, which changes no maximum. An interest is *identified* if it does not move that way.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from hola._base.effort import Effort
from hola._base.status import FAILED, Status, any_has, flag, has
from hola._base.types import Batch
from hola._core.batch import choose, only
from hola._core.estimate import Estimate, fitted
from hola._core.matrices import invert, without
from hola._core.moments import expected_information
from hola._core.solve import Solver
from hola._inference.peaks import own_starts
from hola._search.newton import Optimum

SIGNS = int(Status.INFINITE_ESTIMATE | Status.SINGULAR_INFORMATION)
SAME_HEIGHT = 1e-6  # in the log-likelihood
# The curvature that is left to a coordinate, given the others. For one that runs to infinity the
# unit is the way that it has come, and otherwise its own standard error.
_RUN_OUT, _SINGULAR = 1e-3, 1e-7
_NO_PART = 1e-4  # of a coordinate or an interest in a direction, beside the largest part
_ASIDE = 0.1  # of a held coordinate from its start, which may be the estimate itself


class Flat(NamedTuple):
    """For a batch. A member that has no flat direction holds nothing."""

    held: Batch  # the values of the coordinates that are held, and NaN for the others
    directions: Batch  # members × p × p, with a row for each held coordinate and 0 in the rest
    optimum: Optimum  # with them held

    @property
    def any(self) -> Batch:
        return ~np.all(np.isnan(self.held), axis=1)

    def identifies(self, normals: Batch) -> Batch:
        """Whether all of a member's interests are identified. `normals` are their gradients."""
        parts = normals[:, :, None] * self.directions[:, None]
        return ~(np.abs(parts.sum(axis=3)) > _NO_PART * np.abs(parts).max(axis=3)).any(axis=(1, 2))

    def sets(self, member: int) -> list[list[int]]:
        """The coordinates of each direction. Directions that share one make a single set."""
        found: list[set[int]] = []
        for row in self.directions[member][self.directions[member].any(axis=1)]:
            own = set(np.flatnonzero(row).tolist())
            found = [x for x in found if not x & own] + [own.union(*(x for x in found if x & own))]
        return sorted(map(sorted, found))


def flat_directions(estimate: Estimate) -> Flat | None:
    """None if no member shows a sign of any. It is kept with the estimate."""
    hat = estimate.optimum
    if estimate.solver.estimator != "ml" or not any_has(hat.status, SIGNS):
        return None
    if "flat" not in vars(estimate):
        none = Flat(hat.theta * np.nan, np.zeros(hat.information.shape), hat)
        with np.errstate(all="ignore"):
            vars(estimate)["flat"] = only(has(hat.status, SIGNS), _found, none, estimate, none)
    return vars(estimate)["flat"]


def without_drift(estimate: Estimate) -> Estimate:
    """The fit near its start, where the search drifted in a finite direction or was lost in it."""
    return _brought_back(estimate) if any_has(estimate.optimum.status, SIGNS | FAILED) else estimate


@np.errstate(all="ignore")
def _brought_back(estimate: Estimate) -> Estimate:
    first, problem = estimate.optimum, estimate.problem
    lost = first.status == int(Status.NOT_CONVERGED)
    if estimate.solver.estimator == "ml" and problem.likelihood.can_simulate and lost.any():
        estimate = dataclasses.replace(estimate, optimum=only(lost, _on_a_ridge, first, estimate))
    if (flat := flat_directions(estimate)) is None:
        return estimate
    drifted = flat.any & ~has(estimate.optimum.status, Status.INFINITE_ESTIMATE)
    optimum = only(drifted, _released, first, estimate, flat.optimum)
    moved = dataclasses.replace(estimate, optimum=optimum)
    vars(moved)["flat"] = flat
    return moved


def _on_a_ridge(estimate: Estimate) -> Optimum:
    """For a failed fit. Parameters that cannot be told apart make i singular at any point."""
    failed, start = estimate.optimum, _beside_the_start(estimate, 2 * _ASIDE)
    information = expected_information(estimate.problem, start, estimate.rounds)[:, 0]
    none = np.zeros(start.shape, bool)
    pivots = _pivots(failed._replace(information=information), none, none)
    pivots &= np.all(np.isfinite(information), axis=2)
    fit = lambda some, held: _released(some, fitted(_holding(some, held), held))
    return only(np.any(pivots, axis=1), fit, failed, estimate, np.where(pivots, start, np.nan))


def _released(estimate: Estimate, held: Optimum) -> Optimum:
    """The same point as a maximum in all the coordinates, which is singular."""
    status = held.status | flag(~has(held.status, FAILED), Status.SINGULAR_INFORMATION)
    return held._replace(status=status, information=_curvature(estimate, held.theta))


def covariance(estimate: Estimate) -> Batch:
    """With the flat directions held. It is right for whatever is identified."""
    if (flat := flat_directions(estimate)) is None or not flat.any.any():
        return estimate.covariance
    free = np.isnan(flat.held)
    return with_them_held(estimate, flat).covariance * (free[:, None] & free[:, :, None])


def with_them_held(estimate: Estimate, flat: Flat) -> Estimate:
    solver = _holding(estimate, flat.held)
    return Estimate(solver, flat.optimum, estimate.rounds, peaks=estimate.peaks)


def _holding(estimate: Estimate, held: Batch) -> Solver:
    if (already := estimate.problem.held) is not None:
        held = np.where(np.isnan(already), held, already)
    return Solver(dataclasses.replace(estimate.problem, held=held), "ml")


def _found(estimate: Estimate, none: Flat) -> Flat:
    """A direction counts only if the fit that holds it is regular, and no lower."""
    hat, layout = estimate.optimum, estimate.problem.layout
    # A bounded parameter at infinity, such as a shape, is at an end of its range, and may leave it.
    running = (hat.diverging != 0) & layout.locations
    pivots = _pivots(hat, running, hat.on_bound & layout.closed | (hat.diverging != 0) & ~running)
    guess = np.where((hat.diverging != 0) & ~running, np.nan, hat.theta)
    if (adrift := (pivots & ~running).any(axis=1) & ~running.any(axis=1)).any():
        starts = _beside_the_start(estimate, _ASIDE)
        guess = np.where(adrift[:, None], np.where(pivots, starts, np.nan), guess)
    held = np.where(pivots, guess, np.nan)
    optimum = fitted(_holding(estimate, held), guess)
    flat = pivots.any(axis=1) & ~has(optimum.status, FAILED | Status.SINGULAR_INFORMATION)
    flat &= optimum.value > hat.value - SAME_HEIGHT - estimate.problem.likelihood.noise
    observed = only(adrift, _curvature, hat.information, estimate, optimum.theta)
    return choose(flat, Flat(held, _directions(observed, pivots, optimum), optimum), none)


def _pivots(hat: Optimum, running: Batch, apart: Batch) -> Batch:
    """The coordinates that have no curvature left, once the others have been swept out in turn."""
    curvature, members = np.abs(hat.information.diagonal(0, 1, 2)), np.arange(len(running))
    units = np.where(running, np.abs(hat.theta), np.where(curvature > 0, curvature, 1) ** -0.5)
    rest = without(apart, hat.information * units[:, :, None] * units[:, None])
    least, left = np.where(running, _RUN_OUT, _SINGULAR), np.ones(running.shape, bool)
    for _ in range(running.shape[1]):
        # Those that run go last, so that the coordinate which is held is one of them.
        sizes = rest.diagonal(0, 1, 2)
        ranks = np.where(running, sizes / (1 + sizes) * _SINGULAR, sizes)
        ranks = np.where(left & (sizes > least), ranks, 0.0)
        k, going = ranks.argmax(axis=1), ranks.any(axis=1)
        column = rest[members, k] / np.sqrt(np.where(going, sizes[members, k], np.inf))[:, None]
        rest = rest - column[:, :, None] * column[:, None]
        left[members[going], k[going]] = False
    return left


def _directions(information: Batch, pivots: Batch, held: Optimum) -> Batch:
    """How the other coordinates follow each pivot. The parts that are only rounding are 0."""
    still = pivots | held.on_bound | (held.diverging != 0)
    follow = -(information * ~still[:, None]) @ np.nan_to_num(invert(without(still, information)))
    directions = (follow * ~still[:, None] + np.eye(pivots.shape[1])) * pivots[:, :, None]
    errors = np.abs(held.information.diagonal(0, 1, 2)) ** -0.5
    parts = np.abs(directions) / np.where(pivots, np.inf, errors)[:, None]
    parts *= np.maximum(np.abs(held.theta), 1e-300)[:, :, None]
    return np.where((parts > _NO_PART) | np.eye(pivots.shape[1], dtype=bool), directions, 0.0)


def _curvature(estimate: Estimate, theta: Batch) -> Batch:
    """The observed information there, with nothing held, and without a solver's rough part."""
    solver = dataclasses.replace(estimate.solver, everywhere=False, roughly=np.inf)
    return solver.solve(theta, np.ones((1, theta.shape[1]), bool)).information


def _beside_the_start(estimate: Estimate, share: float) -> Batch:
    """That far from the model's first, as a share of each coordinate or of its room."""
    starts = estimate.problem.run(own_starts, effort=Effort.LEAST)
    first = starts[np.arange(len(starts)), np.isfinite(starts).all(axis=2).argmax(axis=1)]
    room = np.minimum(estimate.problem.layout.upper - first, np.abs(first) + (first == 0))
    return np.broadcast_to(first + share * room, estimate.optimum.theta.shape)
