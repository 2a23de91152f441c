"""Where a constrained fit shows that the fit was a local maximum, the question is put again."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from hola._base.status import Status, any_has, flag, has
from hola._base.types import Batch
from hola._core.batch import put, take
from hola._core.estimate import Estimate, fitted
from hola._inference.draws import Result
from hola._inference.sharing import asked

_MOST_CLIMBS = 5


class Answer(NamedTuple, Generic[Result]):
    found: Result
    estimate: Estimate  # that all of it comes from


class Query(NamedTuple, Generic[Result]):
    """Each function takes the estimate of some members, and their places in the whole batch."""

    ask: Callable[[Estimate, np.ndarray], Result]
    higher: Callable[[Estimate, np.ndarray, Result], Batch]  # a start, where the fit was beaten
    rough: Callable[[Estimate, np.ndarray, Result], Batch] | None = None  # where a quadrature is


@np.errstate(all="ignore")
def from_the_highest(
    estimate: Estimate, query: Query[Result], places: np.ndarray
) -> Answer[Result]:
    found = asked(lambda part, members: query.ask(part, places[members]), estimate)
    if not any_has(found.status, Status.LOCAL_MAXIMUM):
        return Answer(found, estimate)
    moved = np.zeros(estimate.count, bool)
    for _ in range(_MOST_CLIMBS):
        beaten = has(found.status, Status.LOCAL_MAXIMUM).reshape(estimate.count, -1).any(axis=1)
        if not (members := np.flatnonzero(beaten)).size:
            break
        part, own = estimate.take(members), places[members]
        optimum = fitted(part.solver, query.higher(part, own, take(found, members)))
        estimate = dataclasses.replace(estimate, optimum=put(estimate.optimum, members, optimum))
        found, moved = put(found, members, query.ask(estimate.take(members), own)), moved | beaten
    marks = flag(moved, Status.LOCAL_MAXIMUM).reshape((-1,) + (1,) * (found.status.ndim - 1))
    return Answer(found._replace(status=found.status | marks), estimate)
