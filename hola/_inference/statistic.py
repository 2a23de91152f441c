"""The signed statistic of each method, for a scalar interest at any values."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from hola._errors import HolaError, check_choice, check_count
from hola._expectation import jackknife_error
from hola._inference import bootstrap
from hola._inference.bartlett import bartlett_factor
from hola._inference.constrain import constrain, standard_error, step_size
from hola._inference.estimate import Estimate
from hola._inference.interest import Interest
from hola._inference.ratio import ratio
from hola._inference.records import invert, put, quadratic
from hola._inference.rstar import adjustment
from hola._status import FAILED, Status, flag, has
from hola._types import Array

METHODS = ("wald", "score", "r", "rstar", "bartlett", "bootstrap")
ALTERNATIVES = ("two-sided", "less", "greater")


class Method(NamedTuple):
    name: str
    boundary: str
    replicates: int


def choose_method(
    estimate: Estimate, name: Any, boundary: Any = "expected", replicates: Any = None
) -> Method:
    solver = estimate.solver
    if name is None:
        name = "rstar" if solver.estimator == "ml" else "r" if solver.penalised else "score"
    check_choice("method", name, METHODS)
    check_choice("boundary rule", boundary, ("expected", "observed"))
    if name in ("rstar", "bartlett") and solver.estimator != "ml":
        raise HolaError(f'method="{name}" adjusts an ML fit, and this is a {solver.estimator} fit.')
    if name in ("r", "bootstrap") and not solver.maximises:
        raise HolaError(
            f"The model declares no {solver.estimator} penalty, so this fit has no likelihood "
            'ratio. Use method="score", or add penalties= to the model.'
        )
    if name not in ("wald", "r"):
        solver.problem.require_expectation(f'method="{name}"')
    count = bootstrap.REPLICATES if replicates is None else check_count("replicates", replicates, 1)
    return Method(name, boundary, count)


class Evaluation(NamedTuple):
    status: Array
    statistic: Array
    mc_error: Array
    r: Array
    loglik: Array  # at the constrained fit, with any penalty
    modification: Array
    reached: Array  # the value, or the nearest one that the interest can take
    less: Array  # the bootstrap's one-sided p-values
    greater: Array
    failed: Array


def evaluation(status: Array, **fields: Array) -> Evaluation:
    blank = np.full(len(status), np.nan)
    fields.setdefault("mc_error", np.zeros(len(status)))
    return Evaluation(status, *(fields.get(name, blank) for name in Evaluation._fields[1:]))


@dataclasses.dataclass(frozen=True)
class Statistic:
    estimate: Estimate
    interest: Interest
    method: Method

    def __call__(self, values: Array, members: Array = None) -> Evaluation:
        """At one value for each of `members`, by default the whole batch."""
        status = self.estimate.optimum.status
        usable = ~has(status if members is None else status[members], FAILED)
        if not usable.all():
            members = np.arange(len(status)) if members is None else members
            failed = evaluation(status[members])
            return (
                put(failed, usable, self(values[usable], members[usable]))
                if usable.any()
                else failed
            )
        part = self.estimate if members is None else self.estimate.take(members)
        compute = getattr(self, "_" + self.method.name)
        return compute(part, values, slice(None) if members is None else members)

    @functools.cached_property
    def located(self) -> tuple[Array, Array]:
        return self.interest.at(self.estimate.problem, self.estimate.optimum.theta)

    @functools.cached_property
    def running(self) -> Array:
        """±1 where the interest is a coordinate whose estimate is ±∞, else 0."""
        k, diverging = self.interest.index, self.estimate.optimum.diverging
        return np.zeros(len(diverging)) if k is None else diverging[:, k]

    @property
    def reported(self) -> Array:
        return np.where(self.running != 0, np.copysign(np.inf, self.running), self.located[0])

    @functools.cached_property
    def scale(self) -> Array:
        return step_size(self.estimate, self.interest)

    @functools.cached_property
    def wald_error(self) -> tuple[Array, Array]:
        """The standard error and its status."""
        optimum, normal = self.estimate.optimum, self.located[1]
        error = standard_error(self.estimate, normal)
        running = np.any(optimum.diverging * normal != 0, axis=1)
        error = np.where((error > 0) & ~running & ~self.estimate.degenerate, error, np.nan)
        unexplained = np.isnan(error) & ~running & ~has(optimum.status, FAILED)
        return error, optimum.status | flag(unexplained, Status.SINGULAR_INFORMATION)

    @functools.cached_property
    def factor(self) -> tuple[Array, Array]:
        return bartlett_factor(self.estimate, self.located[1][:, None], self.interest.function)

    def _wald(self, part: Estimate, values: Array, members: Any) -> Evaluation:
        error, status = (x[members] for x in self.wald_error)
        return evaluation(status, statistic=(self.located[0][members] - values) / error)

    def _score(self, part: Estimate, values: Array, members: Any) -> Evaluation:
        tilde, normal, slope, reached = constrain(part, self.interest, values)
        status = part.optimum.status | tilde.status
        if part.solver.maximises:
            theta = np.where(np.isfinite(tilde.theta), tilde.theta, part.optimum.theta)
            variance = quadratic(invert(part.expected_information(theta)), normal[:, None])
            z = slope[:, None] * np.sqrt(variance)
        else:  # the score of a parameter that is held on its bound is no evidence
            inverse = invert(tilde.information)
            score = tilde.gradient * (~tilde.on_bound | (normal != 0))
            z = np.einsum("ni,nij,nj->n", normal, inverse, score) / np.sqrt(
                quadratic(inverse, normal)
            )
            z = z[:, None]
        z[has(status, FAILED)] = np.nan
        status |= flag(np.isnan(z[:, 0]) & ~has(status, FAILED), Status.SINGULAR_INFORMATION)
        return evaluation(status, statistic=z[:, 0], mc_error=jackknife_error(z), reached=reached)

    def _r(self, part: Estimate, values: Array, members: Any) -> Evaluation:
        return _of_ratio(ratio(part, self.interest, values))

    def _rstar(self, part: Estimate, values: Array, members: Any) -> Evaluation:
        at = ratio(part, self.interest, values)
        found = adjustment(part, self.interest, at, self.method.boundary)
        regular = ~has(at.status, FAILED | Status.INFINITE_ESTIMATE)
        modification = np.where(regular, found.modification, np.nan)
        shift = np.where(regular, found.shift, np.nan)
        return adjusted(_of_ratio(at, modification=modification), at.r + shift, found.mc_error)

    def _bartlett(self, part: Estimate, values: Array, members: Any) -> Evaluation:
        factor, error = (x[members] for x in self.factor)
        plain = self._r(part, values, members)
        corrected = plain.r / np.sqrt(factor)
        return adjusted(plain, corrected, np.abs(corrected) * error / (2 * factor))

    def _bootstrap(self, part: Estimate, values: Array, members: Any) -> Evaluation:
        at, plain = ratio(part, self.interest, values), self.method._replace(name="r")

        def replicated(refit: Estimate, members: Array) -> Array:
            return Statistic(refit, self.interest, plain)(values[members]).r

        count = self.method.replicates
        less, greater, failed, status = bootstrap.tails(
            part, at.tilde.optimum.theta, at.r, replicated, count
        )
        found = _of_ratio(at, less=less, greater=greater, failed=failed)
        return found._replace(status=found.status | status)


def _of_ratio(at: Any, **more: Array) -> Evaluation:
    loglik = np.where(np.isnan(at.r), np.nan, at.tilde.optimum.value)
    return evaluation(
        at.status, statistic=at.r, r=at.r, loglik=loglik, reached=at.tilde.reached, **more
    )


def adjusted(plain: Evaluation, statistic: Array, error: Array) -> Evaluation:
    """The adjusted statistic where there is one; elsewhere r, and a status that says so."""
    missing = ~np.isfinite(statistic) & np.isfinite(plain.r)
    return plain._replace(
        statistic=np.where(missing, plain.r, statistic),
        mc_error=np.where(missing, 0.0, error),
        status=plain.status | flag(missing, Status.NO_ADJUSTMENT),
    )
