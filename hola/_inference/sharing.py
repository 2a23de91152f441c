"""A batch's fits, tests and intervals, shared out in blocks over a user's executor."""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from hola._base.errors import HolaError
from hola._base.portable import Portable
from hola._base.types import Executor
from hola._core.batch import concatenate
from hola._core.estimate import Estimate
from hola._core.problem import Problem
from hola._core.solve import Solver
from hola._execution.workers import is_open, map_blocks
from hola._inference.draws import estimate_with_enough_draws

Part = TypeVar("Part", Problem, Estimate)
Result = TypeVar("Result")

_BLOCKS = 32


@dataclasses.dataclass(eq=False)
class _Block(Portable, Generic[Part, Result]):
    work: Callable[[Part, np.ndarray], Result]
    part: Part
    members: np.ndarray  # their places in the whole batch

    def run(self) -> Result:
        return self.work(self.part, self.members)


def _in_blocks(
    work: Callable[[Part, np.ndarray], Result], whole: Part, executor: Executor
) -> Result:
    places = np.array_split(np.arange(whole.count), min(whole.count, _BLOCKS))
    blocks = (_Block(work, whole.take(members), members) for members in places)
    return concatenate(list(map_blocks(_Block.run, blocks, executor)))


def estimated(problem: Problem, estimator: str, executor: Executor | None) -> Estimate:
    """The estimate keeps the executor, for the questions that will be put to it."""
    if executor is None:
        return estimate_with_enough_draws(problem, estimator)
    if problem.simulated and estimator != "ml":
        raise HolaError(
            "A mean or median fit by simulation runs in one process: leave out executor=."
        )
    fit = lambda part, _: estimate_with_enough_draws(part, estimator).optimum
    optimum, rounds = _in_blocks(fit, problem, executor), problem.first_rounds
    solver = Solver(problem, estimator)
    return Estimate(solver, optimum, np.full(problem.count, rounds), executor=executor)


def asked(ask: Callable[[Estimate, np.ndarray], Result], estimate: Estimate) -> Result:
    """`ask(estimate, members)`: on its executor, or here once that has been shut down."""
    if estimate.executor is None or not is_open(estimate.executor):
        return ask(estimate, np.arange(estimate.count))
    return _in_blocks(ask, estimate, estimate.executor)
