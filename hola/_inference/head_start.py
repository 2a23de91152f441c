"""Compile what a first r* will need while the fit's own kernel is compiling."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable

import numpy as np

from hola._base.effort import Effort
from hola._base.streams import Purpose
from hola._base.types import Arrays
from hola._core import moments, sampling
from hola._core.problem import Problem
from hola._execution import engine
from hola._inference import latent, model_checks
from hola._statistics.adjustment import adjustment, blank_arguments


def head_start(problem: Problem, estimator: str) -> contextlib.AbstractContextManager[None]:
    """Only for a model with a simulator, whose author wrote it for the sake of such methods."""
    if estimator == "ml" and (problem.simulated or problem.likelihood.summed):
        return engine.meanwhile(functools.partial(_tasks, problem))
    return contextlib.nullcontext()


def _tasks(problem: Problem) -> list[Callable[[], object]]:
    """The calls that r* will make, with blank arguments, and to compile alone."""
    tasks: list[Callable[[], object]] = []

    def note(
        kernel: Callable[..., object], *arguments: object, effort: Effort, **static: Hashable
    ) -> None:
        tasks.append(functools.partial(engine.prepare, kernel, *arguments, effort=effort, **static))

    idle, size = dataclasses.replace(problem, execute=note), problem.layout.size  # type: ignore[arg-type]
    vector, no = np.zeros((1, size)), np.zeros(1, bool)
    if problem.likelihood.integration == "laplace":
        latent.posterior(idle, vector)
    if not problem.simulated:
        at = moments.Points(vector, vector, no)
        moments.with_closed_form(adjustment, idle, at, blank_arguments(size))
        return tasks
    drawn: Arrays = {
        name: np.zeros((1, problem.block, *blank.shape), blank.dtype)
        for name, blank in problem.likelihood.drawn_shapes.items()
    }
    if sampling.keeps_scores(problem):
        several = {name: x.repeat(sampling.blocks_at_once(problem), 0) for name, x in drawn.items()}
        sampling.scores_in_rows(idle, several, vector)
    else:
        sampling.cross_of_blocks(idle, drawn, vector, vector)
    sampling.usual_blocks(idle, vector, np.zeros(1, int), Purpose.EXPECTATION, once=True)
    if not model_checks.trusted(problem):
        model_checks.identities_of_blocks(idle, drawn, vector)
    return tasks
