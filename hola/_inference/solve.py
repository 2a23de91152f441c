"""Free and constrained fits, by whichever kernel suits the estimator and the model."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from hola._inference.problem import Problem
from hola._inference.records import put, shared_or, take
from hola._kernels import bias
from hola._kernels.first_order import LBFGS
from hola._kernels.maximise import (
    Constrained,
    Penalty,
    evaluate_interest,
    maximise,
    maximise_subject_to,
)
from hola._kernels.newton import Optimum
from hola._random import Purpose
from hola._status import Status, has
from hola._types import Array

ESTIMATORS = ("ml", "mean", "median")
_SPARE_STARTS = 32
_LARGE = 50  # parameters, above which a Hessian at every step costs more than L-BFGS's extra steps


@dataclasses.dataclass(frozen=True)
class Solver:
    problem: Problem
    estimator: str
    draws: int = 0  # for a simulated K in an adjustment or a penalty
    anchor: Array = None  # where a penalty's draws are made
    repeat: int = 0  # other draws, to measure the Monte Carlo error
    starts: Array = None  # members × `spare_starts` × parameters

    @property
    def penalised(self) -> bool:
        return self.estimator in (self.problem.model.penalties or ())

    @property
    def maximises(self) -> bool:
        return self.estimator == "ml" or self.penalised

    @property
    def spare_starts(self) -> int:
        """How many more starts a search can be given. A scan of the profile needs none."""
        return _SPARE_STARTS if self.penalised and self.problem.likelihood.scanned is None else 0

    def take(self, members: Array) -> "Solver":
        anchor = None if self.anchor is None else shared_or(self.anchor, members)
        starts = None if self.starts is None else self.starts[members]
        problem = self.problem.take(members)
        return dataclasses.replace(self, problem=problem, anchor=anchor, starts=starts)

    def solve(self, guess: Array, fixed: Array) -> Optimum:
        """The fit with the `fixed` coordinates held at `guess`. NaN in `guess` is no guess."""
        if not self.maximises:
            return self._adjusted_score(guess, fixed, np.zeros(1), None)
        problem = self.problem
        optimizer = problem.optimizer or (LBFGS if problem.layout.size > _LARGE else None)
        found = self._maximise(guess, fixed, optimizer)
        stalled = np.flatnonzero(has(found.status, Status.NOT_CONVERGED) & (found.value > -np.inf))
        if not stalled.size:
            return found
        again = self.take(stalled)._maximise(
            found.theta[stalled], fixed, None if optimizer else LBFGS
        )
        mended = ~has(again.status, Status.NOT_CONVERGED) & (
            again.value > found.value[stalled] - 1e-6
        )
        return put(found, stalled[mended], take(again, mended))

    def solve_subject_to(
        self, function: Any, guess: Array, value: Array, scale: Array
    ) -> Constrained:
        if self.maximises:
            arguments = guess, value, scale, self._penalty(guess)
            return self.problem.run(
                maximise_subject_to, *arguments, function=function, **self._static
            )
        found = self._adjusted_score(guess, np.zeros((1, guess.shape[1]), bool), value, function)
        reached, normal = self.problem.run(evaluate_interest, found.theta, function=function)
        return Constrained(found, normal, reached * np.nan, reached)

    def _maximise(self, guess: Array, fixed: Array, optimizer: Any) -> Optimum:
        penalty = self._penalty(guess)
        return self.problem.run(
            maximise, guess, fixed, penalty, optimizer=optimizer, **self._static
        )

    @property
    def _static(self) -> dict[str, Hashable]:
        penalties = self.problem.likelihood.penalties if self.penalised else ()
        return {"penalties": penalties, "draws": self.draws}

    def _penalty(self, guess: Array) -> Penalty | None:
        if self.estimator == "ml":
            return None
        weights = np.array(
            [[name == self.estimator for name in self.problem.model.penalties or ()]]
        )
        anchor = guess if self.anchor is None else self.anchor
        none = np.full((1, self.spare_starts, guess.shape[1]), np.nan)
        return Penalty(
            weights, anchor, self._stream(), none if self.starts is None else self.starts
        )

    def _adjusted_score(self, guess: Array, fixed: Array, value: Array, function: Any) -> Optimum:
        static = {"median": self.estimator == "median", "draws": self.draws, "function": function}
        return self.problem.run(
            bias.solve_adjusted_score, guess, fixed, value, self._stream(), **static
        )

    def _stream(self) -> Array:
        return self.problem.stream(Purpose.EXPECTATION, self.repeat)
