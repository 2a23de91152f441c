"""An estimate for each member of a batch, with its covariance."""

import dataclasses
import functools
from typing import Any

import numpy as np

from hola._errors import HolaError, check_choice
from hola._inference.problem import Problem
from hola._inference.records import invert, put, shared_or, take
from hola._inference.solve import ESTIMATORS, Solver
from hola._kernels import information
from hola._kernels.bias import MAX_PARAMETERS
from hola._kernels.newton import Optimum
from hola._kernels.rstar import DEGENERATE
from hola._random import Purpose
from hola._status import FAILED, Status, flag, has
from hola._types import Array

_BIAS_ERROR = 0.025  # standard errors; third cumulants need far more draws than covariances
_BIAS_DRAWS = (4000, 32_000, 256_000)
_REPEATS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    solver: Solver
    optimum: Optimum
    rounds: Array  # of draws, for a simulated K
    repeats: tuple["Estimate", ...] = ()  # the same from other draws, if it depends on any

    @property
    def problem(self) -> Problem:
        return self.solver.problem

    @property
    def count(self) -> int:
        return len(self.optimum.theta)

    def take(self, members: Array) -> "Estimate":
        return Estimate(
            self.solver.take(members),
            take(self.optimum, members),
            shared_or(self.rounds, members),
            tuple(repeat.take(members) for repeat in self.repeats),
        )

    def usable(self) -> Array:
        return np.flatnonzero(~has(self.optimum.status, FAILED))

    def expected_information(self, theta: Array) -> Array:
        """At `theta`: for each member the estimate, then its jackknife replicates."""
        problem = self.problem
        problem.require_expectation("The expected information")
        stream = problem.stream(Purpose.EXPECTATION)
        return problem.run(information.expected, theta, stream, self.rounds, draws=problem.block)

    def observed(self) -> tuple[Array, Array]:
        """The log-likelihood and the observed information, with no penalty."""
        if self.solver.estimator == "ml":
            return self.optimum.value, self.optimum.information
        loglik, _, observed = self.problem.run(information.observed, self.optimum.theta)
        return loglik, observed

    def inverse_expected(self, members: Array) -> Array:
        covariance = np.full(self.optimum.information.shape, np.nan)
        if len(members):
            part = self.take(members)
            if self.problem.simulated and self.problem.draws is None:
                part = dataclasses.replace(part, rounds=np.maximum(part.rounds, 20))
            covariance[members] = invert(part.expected_information(part.optimum.theta)[:, 0])
        return covariance

    @functools.cached_property
    def covariance(self) -> Array:
        """From the observed information at an interior ML estimate, and otherwise the expected."""
        optimum, ml = self.optimum, self.solver.estimator == "ml"
        if not self.solver.maximises:
            return invert(optimum.information)
        bound = optimum.on_bound[:, :, None] | optimum.on_bound[:, None, :]
        observed = invert(np.where(bound, np.eye(bound.shape[1]), optimum.information))
        observed[bound] = np.nan
        if not self.problem.likelihood.can_simulate:
            return observed
        wanted = ~has(optimum.status, FAILED) & (has(optimum.status, Status.BOUNDARY) | (not ml))
        expected = self.inverse_expected(np.flatnonzero(wanted))
        return np.where(np.isnan(expected), observed, expected)

    @property
    def degenerate(self) -> Array:
        """On a bound where the expected information is infinite, as at a probability of 0."""
        if not (self.optimum.on_bound.any() and self.problem.likelihood.can_simulate):
            return np.zeros(self.count, bool)
        ratio = np.diagonal(self.covariance * self.optimum.information, axis1=1, axis2=2)
        return np.any(self.optimum.on_bound & (np.abs(ratio) < DEGENERATE), axis=1)

    @functools.cached_property
    def mc_error(self) -> Array:
        """The largest Monte Carlo error of a coordinate, in its standard errors."""
        if not self.repeats:
            return np.zeros(self.count)
        spread = np.std([e.optimum.theta for e in (self, *self.repeats)], axis=0, ddof=1)
        return np.max(spread / np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2)), axis=1)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def estimate(problem: Problem, estimator: str) -> Estimate:
    check_choice("estimator", estimator, ESTIMATORS)
    solver, nowhere = Solver(problem, estimator), np.full((1, problem.layout.size), np.nan)
    if estimator != "ml" and problem.layout.size > MAX_PARAMETERS:
        raise HolaError(
            f"Bias reduction takes at most {MAX_PARAMETERS} parameters, as its cost grows with "
            f"their cube; this model has {problem.layout.size}."
        )
    if estimator == "ml" or (solver.penalised and not problem.simulated):
        return fitted(solver, nowhere)
    problem.require_expectation(f'estimator="{estimator}"')
    ml = estimate(problem, "ml").optimum
    guess = np.where(has(ml.status, Status.INFINITE_ESTIMATE)[:, None], np.nan, ml.theta)
    if not problem.simulated:
        return _past_the_bound(_with_second_start(fitted(solver, guess)))
    for draws in _BIAS_DRAWS if problem.draws is None else [problem.draws]:
        found = _simulated(dataclasses.replace(solver, draws=draws), guess)
        guess = found.optimum.theta
        noisy = found.mc_error > _BIAS_ERROR
        if problem.draws or not noisy.any():
            return found
    status = found.optimum.status | flag(noisy, Status.MONTE_CARLO_CAP)
    return dataclasses.replace(found, optimum=found.optimum._replace(status=status))


def fitted(solver: Solver, guess: Array) -> Estimate:
    """The free fit, with NaN for every number of a member that failed."""
    found = solver.solve(guess, np.zeros((1, guess.shape[1]), bool))
    invalid = solver.problem.invalid | has(found.status, Status.INVALID_DATA)
    failed = invalid | has(found.status, FAILED)
    if failed.any():
        status = np.where(failed, int(Status.NOT_CONVERGED), found.status)
        found = found._replace(status=np.where(invalid, int(Status.INVALID_DATA), status))
        for field in (found.theta, found.value, found.gradient, found.information):
            field[failed] = np.nan
        found.diverging[failed] = found.on_bound[failed] = 0
    return Estimate(solver, found, np.array([solver.problem.first_rounds]))


def _with_second_start(first: Estimate) -> Estimate:
    """Where scoring from the ML estimate failed, try again from the model's own start."""
    stalled = np.flatnonzero(has(first.optimum.status, Status.NOT_CONVERGED))
    if not stalled.size:
        return first
    again = fitted(first.solver.take(stalled), first.optimum.theta[stalled])
    return dataclasses.replace(first, optimum=put(first.optimum, stalled, again.optimum))


def _past_the_bound(first: Estimate) -> Estimate:
    """A bound may solve the adjusted equations while a root further in is the better solution.

    Better means that the adjusted score integrates to a gain on the way there. Where a penalty
    exists, that is the gain in the penalised likelihood.
    """
    members = np.flatnonzero(first.optimum.status == Status.BOUNDARY)
    if not members.size:
        return first
    part, layout = first.take(members), first.problem.layout
    near, errors = part.optimum.theta, np.sqrt(np.diagonal(part.covariance, axis1=1, axis2=2))
    inward = -np.sign(part.optimum.gradient) * part.optimum.on_bound * 100 * errors
    reach = 0.9 * (layout.upper - layout.lower)
    other = fitted(part.solver, near + np.clip(inward, -reach, reach)).optimum
    way, gain = np.nan_to_num(other.theta - near), np.zeros(len(members))
    for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
        share = (node + 1) / 2  # cubed, to look closely near the bound
        at = part.solver.solve(near + share**3 * way, np.ones((1, layout.size), bool))
        gain += weight * 1.5 * share**2 * np.sum(at.gradient * way, axis=1)
    better = (gain > 1e-6) & (other.status <= Status.BOUNDARY)
    return dataclasses.replace(
        first, optimum=put(first.optimum, members[better], take(other, better))
    )


def _simulated(solver: Solver, guess: Array) -> Estimate:
    if solver.penalised:  # draws serve best near where they were made, so move them twice
        for _ in range(2):
            solver = dataclasses.replace(solver, anchor=guess)
            guess = fitted(solver, guess).optimum.theta
    found = _with_second_start(fitted(solver, guess))
    others = (dataclasses.replace(solver, repeat=1 + k) for k in range(_REPEATS))
    repeats = tuple(fitted(other, found.optimum.theta) for other in others)
    return dataclasses.replace(found, repeats=repeats)
