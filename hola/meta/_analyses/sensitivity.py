"""One analysis again, with each study left out in turn, or with the studies added one by one."""

import collections
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hola import HolaError
from hola._tables.formula import Design
from hola.meta._analyses.by_column import Groups, cautions
from hola.meta._analyses.many_at_once import Members, analyse_sets
from hola.meta._methods.answers import Question
from hola.meta._reading.studies import Studies

if TYPE_CHECKING:
    pass

_MOST_FOR_SENSITIVITY = 2000  # studies; the work grows with their square


def leaving_one_out(
    studies: Studies, design: Design, question: Question, keys: Sequence[str]
) -> Groups:
    everyone = _few_enough(studies)
    sets = {name: np.delete(everyone, k) for k, name in enumerate(_distinct(studies))}
    return _related(
        "left out", "Leaving out each study in turn", sets, studies, design, question, keys
    )


def accumulating(
    studies: Studies, design: Design, question: Question, keys: Sequence[str], column: str | None
) -> Groups:
    order, names = _few_enough(studies), _distinct(studies)
    if column is not None:
        column = studies.table.named(column)
        values = studies.table.numbers(column)
        studies.table.require(~np.isnan(values), column, "the order needs a number")
        order = np.argsort(values, kind="stable")
    sets = {names[k]: order[: n + 1] for n, k in enumerate(order)}
    title = f"Adding the studies in turn, in the order of {column or 'the file'}"
    return _related("up to", title, sets, studies, design, question, keys)


def _related(
    by: str,
    title: str,
    sets: Mapping[str, np.ndarray],
    studies: Studies,
    design: Design,
    question: Question,
    keys: Sequence[str],
) -> Groups:
    members = {name: Members(studies, design, rows) for name, rows in sets.items()}
    groups = analyse_sets(members, question, keys, related=True)
    return Groups(by, question, studies, groups, tuple(cautions(groups, len(design.labels))), title)


def _few_enough(studies: Studies) -> np.ndarray:
    if len(studies.y) > _MOST_FOR_SENSITIVITY:
        raise HolaError(f"This analysis takes at most {_MOST_FOR_SENSITIVITY:,} studies.")
    return np.arange(len(studies.y))


def _distinct(studies: Studies) -> list[str]:
    uses = collections.Counter(studies.labels)
    rows = zip(studies.labels, studies.table.rows, strict=True)
    return [label + f" (row {row})" * (uses[label] > 1) for label, row in rows]
