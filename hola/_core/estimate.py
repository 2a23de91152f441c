"""An estimate for each member of a batch, with its covariance."""

import dataclasses
import functools
from typing import Self

import numpy as np

from hola._base.errors import HolaError
from hola._base.special import magnitude
from hola._base.status import FAILED, Status, any_has, has
from hola._base.types import Batch, Executor
from hola._core.batch import choose, each, only, take
from hola._core.bias import MAX_PARAMETERS
from hola._core.matrices import invert, without
from hola._core.moments import expected_information
from hola._core.problem import Problem
from hola._core.solve import Solver, observed
from hola._search.newton import Optimum, Peak

DEGENERATE = 1e-8  # observed over expected information, of a coordinate on its bound
# Rounds of draws, so that a standard error is good to 1%. Quadrature averages over its groups too.
# With Laplace's method the draws serve only for the parameters that are on a bound.
_ROUNDS_FOR_ERRORS = {None: 20, "quadrature": 10, "laplace": 1}
_SAME_PEAK = 1e-6  # in the log-likelihood
_FURTHER_CLIMBS = 4
_FAR_INSIDE = 100  # standard errors from a bound, to start a search for another root
_UNTOUCHED = 1e-10  # what a penalty may change, relative to the information
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    solver: Solver
    optimum: Optimum
    rounds: Batch  # of draws, for a simulated K
    repeats: tuple["Estimate", ...] = ()  # the same from other draws, if it depends on any
    executor: Executor | None = None  # the user's; neither a part nor a pickle has it
    peaks: Peak | None = None  # members × some lower maxima, if they were sought: see peaks.py

    @property
    def problem(self) -> Problem:
        return self.solver.problem

    @property
    def count(self) -> int:
        return len(self.optimum.theta)

    @property
    def parameters(self) -> int:
        """How many were estimated."""
        return self.problem.layout.size

    @property
    def usable(self) -> Batch:
        return ~has(self.optimum.status, FAILED)

    @property
    def reported(self) -> Batch:
        """θ, with ±∞ for a coordinate that has no finite estimate."""
        running = self.optimum.diverging
        return np.where(running != 0, np.copysign(np.inf, running), self.optimum.theta)

    def take(self, members: np.ndarray) -> Self:
        optimum, rounds, repeats = take((self.optimum, self.rounds, self.repeats), members)
        peaks = take(self.peaks, members)
        part = type(self)(self.solver.take(members), optimum, rounds, repeats, peaks=peaks)
        for name in vars(self).keys() & {"covariance", "plain_derivatives"}:
            vars(part)[name] = take(vars(self)[name], members)
        return part

    def changed(self, **fields: Solver | Optimum | Batch) -> Self:
        """With the covariance that it has now, which may have taken many draws."""
        new = dataclasses.replace(self, **fields)  # type: ignore[arg-type]
        vars(new)["covariance"] = self.covariance
        return new

    def observed(self) -> tuple[Batch, Batch]:
        """The log-likelihood and the observed information, with no penalty."""
        if self.solver.estimator == "ml":
            return self.optimum.value, self.optimum.information
        return self.plain_derivatives[::2]

    @functools.cached_property
    def plain_derivatives(self) -> tuple[Batch, Batch, Batch]:
        return self.problem.run(observed, self.optimum.theta)

    def inverse_expected(self, wanted: Batch) -> Batch:
        def inverse(part: Estimate) -> Batch:
            least = _ROUNDS_FOR_ERRORS.get(part.problem.likelihood.integration, 1)
            rounds = part.rounds if part.problem.draws else np.maximum(part.rounds, least)
            return invert(expected_information(part.problem, part.optimum.theta, rounds)[:, 0])

        return only(wanted, inverse, self.optimum.information * np.nan, self)

    @functools.cached_property
    def covariance(self) -> Batch:
        """From the observed information at an interior ML estimate, and otherwise the expected."""
        optimum, xp = self.optimum, self.problem.xp
        if not self.solver.maximises:
            return invert(optimum.information)
        bound = optimum.on_bound[:, :, None] | optimum.on_bound[:, None, :]
        observed = invert(without(optimum.on_bound, optimum.information))
        observed = xp.where(bound, np.nan, observed)
        if not self.problem.likelihood.can_simulate:
            return observed
        irregular = has(optimum.status, Status.BOUNDARY) | (self.solver.estimator != "ml")
        expected = self.inverse_expected(self.usable & irregular)
        if self.problem.likelihood.integration == "laplace":
            return xp.where(xp.isnan(observed), expected * np.eye(bound.shape[1]), observed)
        return xp.where(xp.isnan(expected), observed, expected)

    @property
    def degenerate(self) -> Batch:
        """On a bound where the expected information is infinite, as at a probability of 0."""
        ratio = (self.covariance * self.optimum.information).diagonal(0, 1, 2)
        return self.problem.xp.any(self.optimum.on_bound & (magnitude(ratio) < DEGENERATE), axis=1)

    @property
    def adds_peaks(self) -> Batch:
        """Whether a penalty may. One of the variances alone, as REML's is, does not."""
        free = ~self.problem.layout.bounded & ~self.problem.layout.in_region
        if not self.solver.spare_starts or free.all():
            return self.problem.xp.full(self.count, bool(self.solver.spare_starts))
        _, score, information = self.plain_derivatives
        plain, penalised = (x.diagonal(0, 1, 2) for x in (information, self.optimum.information))
        moved = score**2 + magnitude(penalised - plain) > _UNTOUCHED * magnitude(plain)
        return self.problem.xp.any(moved & free, axis=1)

    @functools.cached_property
    def mc_error(self) -> Batch:
        """The largest Monte Carlo error of a coordinate, in its standard errors."""
        if not self.repeats:
            return np.zeros(self.count)
        spread = self.error_from([repeat.optimum.theta for repeat in self.repeats])
        return np.max(spread / np.sqrt(self.covariance.diagonal(0, 1, 2)), axis=1)

    def error_from(self, repeated: list[Batch]) -> Batch:
        """The Monte Carlo error of a figure, from its value in each of the `repeats`."""
        fewer = self.repeats[0].solver.draws / self.solver.draws
        return np.std(repeated, axis=0, ddof=1) * fewer**0.5

    def __getstate__(self) -> dict[str, object]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"executor": None}


def estimate(
    problem: Problem, estimator: str, draws: int = 0, guess: Batch | None = None
) -> Estimate:
    """`draws` are for a bias adjustment by simulation. It starts from `guess`, or from ML."""
    xp, size = problem.xp, problem.layout.size
    if estimator != "ml" and size > MAX_PARAMETERS:
        raise HolaError(
            f"Bias reduction takes at most {MAX_PARAMETERS} parameters, as its cost grows with "
            f"their cube; this model has {size}."
        )
    solver = Solver(problem, estimator, draws if problem.simulated and estimator != "ml" else 0)
    rounds = np.full(problem.count, problem.first_rounds)
    declared = problem.likelihood.penalties if solver.penalised and not solver.own else ()
    if any(any(penalty.shapes[0].value) for penalty in declared):
        problem.require_expectation("A penalty that reads the information")
    if estimator == "ml" or (solver.penalised and not problem.simulated):
        return Estimate(solver, _from_the_start(solver), rounds)
    problem.require_expectation(f'estimator="{estimator}"')
    if guess is None:
        ml = estimate(problem, "ml").optimum
        guess = xp.where(has(ml.status, Status.INFINITE_ESTIMATE)[:, None], np.nan, ml.theta)
    if solver.penalised:  # draws serve best near where they were made, so move them twice
        for _ in range(2):
            solver = dataclasses.replace(solver, anchor=guess)
            guess = fitted(solver, guess).theta
    found = fitted(solver, guess)
    # Where scoring failed, its NaN stands for the model's own start.
    found = only(has(found.status, Status.NOT_CONVERGED), fitted, found, solver, found.theta)
    if not problem.simulated:
        found = only(found.status == Status.BOUNDARY, _past_the_bound, found, solver, found)
    return Estimate(solver, found, rounds)


def _from_the_start(solver: Solver) -> Optimum:
    """What a user's start leaves out gets its default; and then is also fitted with the rest held.

    A default variance may be so far off that the first steps lose a good start.
    """
    start, size = solver.problem.start, solver.problem.layout.size
    found = fitted(solver, np.full((1, size), np.nan) if start is None else start)
    if solver.problem.likelihood.effects and not solver.problem.traced:
        found = only(has(found.status, Status.NOT_CONVERGED), _from_no_effects, found, solver)
    if start is None or solver.problem.traced or np.isnan(start).all():
        return found
    # Another start may have failed at a height that is only rounding error.
    alone = lambda solver: fitted(
        dataclasses.replace(solver, everywhere=False), solver.problem.start
    )
    found = only(has(found.status, Status.NOT_CONVERGED), alone, found, solver)
    if not np.isnan(start).any():
        return found
    rest = solver.solve(start, ~np.isnan(start))
    other = fitted(solver, np.where(has(rest.status, FAILED)[:, None], start, rest.theta))
    gains = has(found.status, FAILED) | (other.value > found.value + _SAME_PEAK)
    return choose(gains & ~has(other.status, FAILED), other, found)


def _from_no_effects(solver: Solver) -> Optimum:
    """With their variances held at 0, latent effects cannot lead the search astray."""
    layout = solver.problem.layout
    variances = (layout.closed & (layout.lower == 0))[None]
    plain = solver.solve(np.where(variances, 0.0, np.nan), variances)
    return fitted(solver, np.where(has(plain.status, FAILED)[:, None], np.nan, plain.theta))


def _to_the_end(solver: Solver, found: Optimum) -> Optimum:
    """A climb along a long curved valley runs out of steps. It goes on while it gains."""
    if solver.problem.traced or not (any_has(found.status, FAILED) and solver.maximises):
        return found
    free, going = np.zeros((1, found.theta.shape[1]), bool), found.value > -np.inf
    onwards = lambda solver, old: dataclasses.replace(solver, everywhere=False).solve(
        old.theta, free
    )
    for _ in range(_FURTHER_CLIMBS):
        if not (going := going & has(found.status, Status.NOT_CONVERGED)).any():
            break
        new = only(going, onwards, found, solver, found)._replace(rival=found.rival)
        going = new.value > found.value + _SAME_PEAK
        found = choose(going, new, found)
    return found


def fitted(solver: Solver, guess: Batch) -> Optimum:
    """The free fit, with NaN for every number of a member that failed."""
    free = np.zeros((1, guess.shape[1]), bool)
    found = solver.differentiable(_to_the_end(solver, solver.persist(guess, free)), free, guess)

    def blanked(found: Optimum, invalid: Batch) -> Optimum:
        invalid = invalid | has(found.status, Status.INVALID_DATA)
        status = int(Status.NOT_CONVERGED) + invalid * (Status.INVALID_DATA - Status.NOT_CONVERGED)
        return found._replace(
            theta=found.theta * np.nan,
            value=found.value * np.nan,
            gradient=found.gradient * np.nan,
            information=found.information * np.nan,
            on_bound=found.on_bound & False,
            diverging=found.diverging * 0,
            status=status,
        )

    invalid = solver.problem.invalid
    return only(invalid | has(found.status, FAILED), blanked, found, found, invalid)


def _past_the_bound(solver: Solver, near: Optimum) -> Optimum:
    """A bound may solve the adjusted equations while a root further in is the better solution.

    Better means that the adjusted score integrates to a gain on the way there. Where a penalty
    exists, that is the gain in the penalised likelihood.
    """
    xp, layout = solver.problem.xp, solver.problem.layout
    errors = xp.sqrt(invert(near.information).diagonal(0, 1, 2))
    inward = -xp.sign(near.gradient) * near.on_bound * _FAR_INSIDE * errors
    reach = 0.9 * (layout.upper - layout.lower)
    other = fitted(solver, near.theta + xp.clip(inward, -reach, reach))
    way = xp.nan_to_num(other.theta - near.theta)
    share = (_NODES + 1) / 2  # cubed, to look closely near the bound
    points = near.theta[:, None] + share[:, None] ** 3 * way[:, None]
    score = lambda point, solver: solver.solve(point, np.ones((1, layout.size), bool)).gradient
    scores = each(xp.ones(points.shape[:2], bool), score, way, points, solver)
    gain = (scores * way[:, None]).sum(axis=2) @ (_WEIGHTS * 1.5 * share**2)
    return choose((gain > 1e-6) & (other.status <= int(Status.BOUNDARY)), other, near)
