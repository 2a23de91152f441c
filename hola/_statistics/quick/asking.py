"""Put a batch's questions to the quick pass. What it leaves uncertain is for the careful one."""

from functools import partial

import jax
import numpy as np

from hola._base.effort import Effort
from hola._base.types import Arrays, Batch
from hola._core.batch import only, overwrite, shared_or
from hola._search.maximise import Penalty
from hola._statistics.evaluation import Evaluation, Rule, Statistic
from hola._statistics.quick.answer import Answer, Question, answer
from hola._statistics.quick.profile import Hat

# A tile waits for its slowest member. So those that need more points are gathered, and asked again.
PATIENCE = 1.0, 9.0, np.inf
_FEW = 200  # rows, which are too few to gain by that
_TEST = np.zeros(1)


def serves(statistic: Statistic) -> bool:
    solver, rule = statistic.estimate.solver, statistic.method.quick
    if rule is None or not solver.problem.repeats_work:
        return False
    if statistic.interest.index is None and not solver.problem.is_large:  # each is a new program
        return False
    # With no K, a few fits gain too little from a program of their own.
    for_r = rule == Rule.R and solver.problem.in_tiles and not solver.spare_starts
    return (solver.adjusts_quickly or for_r) and solver.quick


def tests(values: Batch, statistic: Statistic) -> tuple[Evaluation, Batch]:
    """The statistic at one value for each member, and which are certain."""
    return _asked(statistic, _TEST, values, ends=False)[:2]


def evaluated(values: Batch, statistic: Statistic) -> Evaluation:
    """By both passes. For r, outside the lanes, the careful fit alone is as quick."""
    just_a_fit = statistic.method.quick == Rule.R and not statistic.estimate.problem.in_tiles
    if just_a_fit or not serves(statistic):
        return statistic.carefully(values)
    found, certain = tests(values, statistic)
    return only(~certain, Statistic.carefully, found, statistic, values, merge=overwrite)


def ends(statistic: Statistic, cut: float, sides: Batch) -> tuple[Evaluation, Batch]:
    """The same at each member's end on its side. The end itself is the field `reached`."""
    found, certain, _ = _asked(statistic, 1.0 * sides, np.array([cut]), ends=True)
    return found, certain & (statistic.estimate.optimum.rival.value == -np.inf)


def _asked(statistic: Statistic, sides: Batch, numbers: Batch, ends: bool) -> Answer:
    solver, hat = statistic.estimate.solver, statistic.estimate.optimum
    problem, in_tiles, interest = solver.problem, solver.problem.in_tiles, statistic.interest

    def ask(data: Arrays, hat: Hat, question: Question, penalty: Penalty | None) -> Answer:
        return problem.execute(
            answer,
            *(data, hat, question, penalty),
            effort=Effort.TILED if in_tiles else Effort.MOST,
            likelihood=problem.likelihood,
            penalties=solver.penalties,
            adjusts=solver.adjusts_quickly,
            function=interest.function,
            ends=ends or not in_tiles,  # so that few data sets compile one program for both
        )

    first, *later = PATIENCE if in_tiles and problem.count > _FEW else PATIENCE[-1:]
    held, rule = interest.marks(problem.layout.size), np.array([statistic.method.quick])
    goal = interest.goal(_TEST, _TEST) if interest.function else None
    question = Question(held, sides, numbers, rule, np.array([first]), goal)
    given = problem.data, Hat.of(hat), question, solver.penalty(hat.theta)
    found = ask(*given)
    for patience in later:
        if (members := np.flatnonzero(~found.finished)).size:
            data, part, question, penalty = jax.tree.map(partial(shared_or, members=members), given)
            again = ask(data, part, question._replace(patience=np.array([patience])), penalty)
            overwrite(found, members, again)
    if statistic.gain is None:
        return found
    return found._replace(certain=found.certain & (statistic.gain == 0))
