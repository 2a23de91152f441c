"""The fit under a hypothesis: straight from the estimate, or else by a path that leads there."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from hola._inference.estimate import Estimate
from hola._inference.interest import Interest
from hola._inference.records import invert, put, quadratic, take
from hola._inference.solve import Solver
from hola._kernels.maximise import Constrained
from hola._kernels.newton import Optimum
from hola._status import FAILED, Status, flag, has
from hola._types import Array

_PATH_STEPS = 14
_FIRST_STRIDE = 0.25  # as a share of the way from the estimate to the hypothesis
_SHORTEST_STRIDE = 0.01
_MOST_ROUNDS = 12
_PARAMETERS_A_ROUND = 3  # there are more peaks in more dimensions
# Where W is within this factor of Wald's statistic, the criterion is too near a quadratic to have
# another peak. benchmarks/separation.py tries this.
_NEARLY_QUADRATIC = 1.1


def standard_error(estimate: Estimate, normal: Array) -> Array:
    return np.sqrt(quadratic(estimate.covariance, normal))


def step_size(estimate: Estimate, interest: Interest) -> Array:
    """The interest's standard error, or a stand-in of its size where there is none."""
    optimum = estimate.optimum
    centre, normal = interest.at(estimate.problem, optimum.theta)
    error = standard_error(estimate, normal)
    running = np.any(optimum.diverging * normal != 0, axis=1)
    error = np.where(estimate.degenerate, 1e-3, error)  # it is 0, and the scan will widen this
    size = np.where(centre != 0, np.abs(centre) / 4, 1.0)
    return np.where((error > 0) & np.isfinite(error) & ~(running & (error > size)), error, size)


def constrain(estimate: Estimate, interest: Interest, values: Array) -> Constrained:
    if (k := interest.index) is None:
        return _constrain_function(estimate, interest, values)
    found = hold(estimate, [k], values[:, None])
    if interest.range.closed:
        found.on_bound[:, k] = (values == interest.range.lower) | (values == interest.range.upper)
        found.status[:] |= flag(found.on_bound[:, k], Status.BOUNDARY)
    normal = interest.at(estimate.problem, found.theta)[1]
    return Constrained(found, normal, found.gradient[:, k], values)


def hold(estimate: Estimate, indices: list[int], values: Array) -> Optimum:
    """The fit with some coordinates held at `values`, which has a row for each member."""
    theta = estimate.optimum.theta
    fixed = np.zeros((1, theta.shape[1]), bool)
    fixed[:, indices] = True

    def solve(solver: Solver, _: Array, guess: Array, at: Array) -> Constrained:
        guess = guess.copy()
        guess[:, indices] = at
        return Constrained(solver.solve(guess, fixed), at, at, at)

    normals = np.eye(theta.shape[1])[None, indices]
    return _Path(estimate, normals, theta[:, indices], values, solve).highest().optimum


def _constrain_function(estimate: Estimate, interest: Interest, values: Array) -> Constrained:
    """From the estimate; and where that fails, from a point that already meets the constraint."""
    centre, normal = interest.at(estimate.problem, estimate.optimum.theta)
    scale = step_size(estimate, interest)

    def solve(solver: Solver, members: Array, guess: Array, at: Array) -> Constrained:
        return solver.solve_subject_to(interest.function, guess, at[:, 0], scale[members])

    found = _Path(estimate, normal[:, None], centre[:, None], values[:, None], solve).highest()
    stalled = np.flatnonzero(has(found.optimum.status, Status.NOT_CONVERGED))
    if not stalled.size:
        return found
    part, layout = estimate.take(stalled), estimate.problem.layout
    theta, variances = part.optimum.theta, np.diagonal(part.covariance, axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        for _ in range(40):  # Newton's method on the constraint alone
            level, normal = interest.at(part.problem, theta)
            variance = np.sum(variances * normal**2, axis=1)
            move = variances * normal * ((values[stalled] - level) / variance)[:, None]
            theta = np.clip(theta + move, (theta + layout.lower) / 2, (theta + layout.upper) / 2)
        met = np.flatnonzero(np.abs(values[stalled] - level) < 1e-3 * np.sqrt(variance))
    if not met.size:
        return found
    start = theta[met], values[stalled[met]], np.sqrt(variance[met]) / 30
    again = part.solver.take(met).solve_subject_to(interest.function, *start)
    return put(found, stalled[met], again)


@dataclasses.dataclass(frozen=True)
class _Path:
    """The constrained fits from the estimate, where the interests are `centre`, to `goal`."""

    estimate: Estimate
    normals: Array  # members × interests × parameters
    centre: Array
    goal: Array
    solve: Callable[[Solver, Array, Array, Array], Constrained]  # members, guess, values

    def highest(self) -> Constrained:
        solver, hat = self.estimate.solver, self.estimate.optimum
        found = self.solve(solver, slice(None), hat.theta, self.goal)
        doubtful = has(found.optimum.status, Status.NOT_CONVERGED)
        if solver.spare_starts:
            wald = self._wald[0]
            with np.errstate(all="ignore"):
                departure = np.abs(np.log(2 * (hat.value - found.optimum.value) / wald))
            doubtful |= ~(departure < np.log(_NEARLY_QUADRATIC)) & (wald > 0.01)
        if not doubtful.any():
            return found
        members = np.flatnonzero(doubtful & ~has(hat.status, FAILED))
        found = self._follow(found, members)
        return self._search_around(found, members) if solver.spare_starts else found

    @functools.cached_property
    def _wald(self) -> tuple[Array, Array, Array]:
        """If the criterion were quadratic: W, the move to the fit, and the covariance there."""
        covariance = np.nan_to_num(invert(self.estimate.optimum.information))
        towards = self.normals @ covariance
        precision, gap = invert(towards @ self.normals.mT), self.goal - self.centre
        gain = np.nan_to_num(towards.mT @ precision)
        return (
            quadratic(precision, gap),
            (gain @ gap[..., None])[..., 0],
            covariance - gain @ towards,
        )

    def _follow(self, found: Constrained, members: Array) -> Constrained:
        """Stride along the profile, predicting each fit from the last two. A fall shortens it."""
        layout = self.estimate.problem.layout
        theta, slope = self.estimate.optimum.theta[members], self._wald[1][members]
        done, stride = np.zeros((len(members), 1)), np.full((len(members), 1), _FIRST_STRIDE)
        for _ in range(_PATH_STEPS):
            if not members.size:
                break
            share = np.minimum(done + stride, 1.0)
            limits = (theta + layout.lower) / 2, (theta + layout.upper) / 2
            guess = np.clip(theta + slope * (share - done), *limits)
            at = self.goal[members] - (1 - share) * (self.goal - self.centre)[members]
            step = self.solve(self.estimate.solver.take(members), members, guess, at)
            good = ~has(step.optimum.status, FAILED)[:, None]
            slope = np.where(good, (step.optimum.theta - theta) / (share - done), slope)
            stride = (share - done) * np.where(good, 1.5, 0.3)
            theta, done = np.where(good, step.optimum.theta, theta), np.where(good, share, done)
            arrived = done[:, 0] == 1
            found = _better(found, members[arrived], take(step, arrived))
            going = ~arrived & (stride[:, 0] > _SHORTEST_STRIDE)
            members, theta, slope, done, stride = (
                x[going] for x in (members, theta, slope, done, stride)
            )
        return found

    def _search_around(self, found: Constrained, members: Array) -> Constrained:
        """Rounds of scattered starts, until several in a row find nothing higher."""
        solver, quiet = self.estimate.solver, np.zeros(len(members))
        for round_ in range(_MOST_ROUNDS):
            if not members.size:
                break
            best, before = found.optimum.theta[members], found.optimum.value[members]
            predicted = self.estimate.optimum.theta[members] + self._wald[1][members]
            starts = (best if round_ % 2 else predicted)[:, None] + self._scatter(members, round_)
            spread = dataclasses.replace(solver.take(members), starts=starts)
            found = _better(found, members, self.solve(spread, members, best, self.goal[members]))
            quiet = np.where(found.optimum.value[members] > before, 0, quiet + 1)
            going = quiet < best.shape[1] // _PARAMETERS_A_ROUND
            members, quiet = members[going], quiet[going]
        return found

    def _scatter(self, members: Array, seed: int) -> Array:
        """Moves of the nuisance parameters, the wider the further out the hypothesis is."""
        wald, move, covariance = (x[members] for x in self._wald)
        count, size = self.estimate.solver.spare_starts, move.shape[1]
        errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))[..., None]
        scale = np.where(errors > 0, errors, 1.0)
        variances, axes = np.linalg.eigh(covariance / scale / scale.mT)
        root = scale * (axes * np.sqrt(np.abs(variances))[:, None]) @ axes.mT
        noise = np.random.default_rng(seed).normal(size=(count, size))
        noise *= np.geomspace(0.3, 3, count)[:, None]
        reach = np.sqrt(np.fmax(wald, 1))[:, None, None]
        return reach * noise @ root.mT


def _better(found: Constrained, members: Array, other: Constrained) -> Constrained:
    old, new = take(found.optimum, members), other.optimum
    failed = has(old.status, Status.NOT_CONVERGED)
    wins = ~has(new.status, FAILED) & (failed | (new.value > old.value + 1e-9))
    return put(found, members[wins], take(other, wins))
