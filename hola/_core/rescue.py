"""The careful search for a constrained fit: by a path, scattered starts or a projection."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hola._base.special import magnitude
from hola._base.status import FAILED, Status, has
from hola._base.types import Batch
from hola._core.batch import choose, iterate, namespace, only
from hola._core.estimate import Estimate
from hola._core.interest import Interest
from hola._core.matrices import invert, quadratic
from hola._core.solve import Solver
from hola._search.lagrangian import Constrained
from hola._search.newton import Optimum

# The path and the scattered starts were tuned on benchmarks/separation.py.
_PATH_STEPS = 14  # at most
_FIRST_STRIDE = 0.25  # as a share of the way from the estimate to the hypothesis
_SHORTEST_STRIDE = 0.01  # below which the path is given up
_MOST_ROUNDS = 12  # of scattered starts
_PARAMETERS_A_ROUND = 3  # there are more peaks in more dimensions
# A criterion is too near a quadratic to have another peak where W is within this factor of Wald's
# statistic, and the curvature has changed by less than this share. See benchmarks/separation.py.
_NEARLY_QUADRATIC, _SAME_CURVATURE = 1.1, 0.6
_PROJECTIONS = 40  # Newton steps towards a constraint


Fit = TypeVar("Fit", Optimum, Constrained)  # with coordinates held, or with a function held


def _optimum(fit: Optimum | Constrained) -> Optimum:
    return fit.optimum if isinstance(fit, Constrained) else fit


class Way(NamedTuple):
    """From the interests' estimates to their tested values, and what a quadratic predicts there."""

    centre: Batch  # members × interests
    goal: Batch
    wald: Batch
    move: Batch  # of θ
    covariance: Batch  # of θ, given the interests

    @classmethod
    def of(cls, estimate: Estimate, normals: Batch, centre: Batch, goal: Batch) -> "Way":
        xp = estimate.problem.xp
        covariance = xp.nan_to_num(invert(estimate.optimum.information))
        towards = normals @ covariance
        precision = invert(towards @ normals.mT)
        gain = xp.nan_to_num(towards.mT @ precision)
        move = (gain @ (goal - centre)[..., None])[..., 0]
        return cls(
            centre, goal, quadratic(precision, goal - centre), move, covariance - gain @ towards
        )


class _Walk(NamedTuple, Generic[Fit]):
    going: Batch
    steps: Batch
    theta: Batch
    slope: Batch  # of θ along the way
    done: Batch  # the share of the way, members × 1
    stride: Batch
    best: Fit


class _Scatter(NamedTuple, Generic[Fit]):
    going: Batch
    rounds: Batch
    quiet: Batch  # rounds since the last gain
    best: Fit


def highest(
    direct: Fit,
    solve: Callable[..., Fit],
    estimate: Estimate,
    way: Way,
    *more: object,
) -> Fit:
    """Follow the profile from the estimate; with a penalty, also try rounds of scattered starts."""
    xp, layout, hat = estimate.problem.xp, estimate.problem.layout, estimate.optimum
    first, every = _optimum(direct), np.ones((1, layout.size), bool)
    bent = ~nearly_quadratic(hat, first, way.wald, every, _NEARLY_QUADRATIC, _SAME_CURVATURE)
    going = (has(first.status, Status.NOT_CONVERGED) | bent) & estimate.usable

    def stride(walk: _Walk, solver: Solver, way: Way, *more: object) -> _Walk:
        """Each fit is predicted from the last two. A fall shortens the stride."""
        share = xp.minimum(walk.done + walk.stride, 1.0)
        limits = (walk.theta + layout.lower) / 2, (walk.theta + layout.upper) / 2
        guess = xp.clip(walk.theta + walk.slope * (share - walk.done), *limits)
        found = solve(solver, guess, way.goal - (1 - share) * (way.goal - way.centre), *more)
        good, theta = ~has(_optimum(found).status, FAILED), _optimum(found).theta
        advanced = theta, (theta - walk.theta) / (share - walk.done), share
        theta, slope, done = choose(good, advanced, (walk.theta, walk.slope, walk.done))
        length = (share - walk.done) * xp.where(good, 1.5, 0.3)[:, None]
        arrived = done[:, 0] == 1
        going = ~arrived & (length[:, 0] > _SHORTEST_STRIDE) & (walk.steps + 1 < _PATH_STEPS)
        best = choose(arrived, better(walk.best, found), walk.best)
        return _Walk(going, walk.steps + 1, theta, slope, done, length, best)

    def scatter(old: _Scatter, solver: Solver, way: Way, theta: Batch, *more: object) -> _Scatter:
        """By turns around the quadratic's prediction and around the best so far."""
        best = _optimum(old.best)
        centre = choose(old.rounds % 2 == 1, best.theta, theta + way.move)
        starts = centre[:, None] + _scattered(way, old.rounds, solver)
        found = solve(dataclasses.replace(solver, starts=starts), best.theta, way.goal, *more)
        found = better(old.best, found)
        quiet = xp.where(_optimum(found).value > best.value, 0, old.quiet + 1)
        going = (quiet < layout.size // _PARAMETERS_A_ROUND) & (old.rounds + 1 < _MOST_ROUNDS)
        return _Scatter(going, old.rounds + 1, quiet, found)

    zero, start = xp.zeros(len(going), int), xp.zeros((len(going), 1))
    walk = _Walk(going, zero, hat.theta, way.move, start, start + _FIRST_STRIDE, direct)
    # Without a penalty's peaks, the other starts have had their turn.
    walker = dataclasses.replace(estimate.solver, everywhere=bool(estimate.solver.spare_starts))
    best = iterate(
        stride, walk, estimate.solver if estimate.problem.traced else walker, way, *more
    ).best
    if not estimate.solver.spare_starts:
        return best
    return iterate(
        scatter, _Scatter(going, zero, zero, best), estimate.solver, way, hat.theta, *more
    ).best


def nearly_quadratic(
    hat: Optimum, tilde: Optimum, wald: Batch, among: Batch, factor: float, share: float
) -> Batch:
    """Whether W is within `factor` of Wald's statistic, and the curvature within `share` of ĵ.

    W alone can meet Wald's statistic by chance. The curvature is that `among` some coordinates.
    """
    xp = namespace(wald)
    departure = magnitude(xp.log(2 * (hat.value - tilde.value) / wald))
    block, unit = among[:, :, None] & among[:, None], np.eye(among.shape[1])
    before, after = (xp.where(block, fit.information, unit) for fit in (hat, tilde))
    change = invert(before) @ (after - before)
    squares = (change * change.mT).sum(axis=(1, 2))  # of its eigenvalues
    return (departure < np.log(factor)) & (squares < share**2) | (wald < 0.01)


def _scattered(way: Way, rounds: Batch, solver: Solver) -> Batch:
    """Moves of the nuisance parameters, the wider the further out the hypothesis is."""
    xp, shape = solver.problem.xp, (solver.spare_starts, way.move.shape[1])
    errors = xp.sqrt(magnitude(way.covariance.diagonal(0, 1, 2)))[..., None]
    scale = xp.where(errors > 0, errors, 1.0)
    variances, axes = xp.linalg.eigh(way.covariance / scale / scale.mT)
    root = scale * (axes * xp.sqrt(magnitude(variances))[:, None]) @ axes.mT
    noise = np.random.default_rng(0).normal(size=(_MOST_ROUNDS, *shape))
    noise = xp.asarray(noise * np.geomspace(0.3, 3, shape[0])[:, None])[rounds]
    return xp.sqrt(xp.fmax(way.wald, 1))[:, None, None] * noise @ root.mT


def better(old: Fit, new: Fit) -> Fit:
    before, after = _optimum(old), _optimum(new)
    gains = has(before.status, Status.NOT_CONVERGED) | (after.value > before.value + 1e-9)
    return choose(~has(after.status, FAILED) & gains, new, old)


class _Projection(NamedTuple):
    going: Batch
    steps: Batch
    theta: Batch
    gap: Batch
    error: Batch


def from_the_constraint(
    stalled: Constrained, estimate: Estimate, interest: Interest, values: Batch
) -> Constrained:
    """A last try, from a point that meets the constraint: Newton's method on that alone."""
    xp, layout = estimate.problem.xp, estimate.problem.layout

    def project(
        old: _Projection, estimate: Estimate, interest: Interest, values: Batch
    ) -> _Projection:
        variances = estimate.covariance.diagonal(0, 1, 2)
        level, normal = interest.at(estimate.problem, old.theta)
        variance = (variances * normal**2).sum(axis=1)
        move = variances * normal * ((values - level) / variance)[:, None]
        theta = xp.clip(
            old.theta + move, (old.theta + layout.lower) / 2, (old.theta + layout.upper) / 2
        )
        return _Projection(
            old.steps + 1 < _PROJECTIONS, old.steps + 1, theta, values - level, xp.sqrt(variance)
        )

    begin = _Projection(
        estimate.usable, xp.zeros(len(values), int), estimate.optimum.theta, values, values * np.nan
    )
    end = iterate(project, begin, estimate, interest, values)
    again = lambda solver, interest, end, values: solver.subject_to(
        interest, end.theta, values, end.error / 30
    )
    return only(
        magnitude(end.gap) < 1e-3 * end.error,
        again,
        stalled,
        estimate.solver,
        interest,
        end,
        values,
    )
