"""Many sets of studies, each analysed on its own and all in a few batches."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola import HolaError
from hola._base.errors import collect_warnings
from hola._base.status import warn_if_unsound
from hola._regression.multiplicity import qvalues as qvalues
from hola._tables.formula import Design
from hola.meta._methods.answers import Question, Row, symmetric_row
from hola.meta._methods.catalogue import Batch
from hola.meta._methods.heterogeneity import cochran
from hola.meta._methods.pooled_counts import COUNT_METHODS, count_row
from hola.meta._reading.studies import Studies
from hola.meta._reading.with_design import check_estimable


class Members(NamedTuple):
    studies: Studies
    design: Design
    rows: np.ndarray


@dataclasses.dataclass(frozen=True)
class Group:
    """One group's rows by method; with none, `cause` says why."""

    k: int
    methods: Mapping[str, Row]
    heterogeneity: Mapping[str, float]
    cause: str = ""
    measure: str = ""
    shown_as: str | None = None


def analyse_sets(
    sets: Mapping[str, Members], question: Question, keys: Sequence[str], related: bool = False
) -> dict[str, Group]:
    """`related` sets are parts of one analysis: they share a batch, and a lone study is its own."""
    groups, batches = {}, {}  # type: dict[str, Group], dict[int, list[str]]
    for name, (studies, design, rows) in sets.items():
        groups[name] = Group(len(rows), {}, {}, "", studies.measure, studies.shown_as)
        try:
            if related and len(rows) == 1 and design.labels == ["Intercept"]:
                groups[name] = _lone(groups[name], sets[name], question, keys)
                continue
            check_estimable(design.X[rows], design.labels)
            if studies.events is not None and not studies.events[rows].any():
                raise HolaError("There are no events in any study, so no effect can be estimated.")
        except HolaError as error:
            groups[name] = dataclasses.replace(groups[name], cause=str(error))
        else:  # sizes of the same order share a batch, so that one large group pads no other
            order = 0 if related else max(len(rows) - 1, 15).bit_length()
            batches.setdefault(order, []).append(name)
    for names in batches.values():
        batch = _batch([sets[name] for name in names], question)
        with collect_warnings():
            found = {key: batch.row(key) for key in keys if key not in COUNT_METHODS}
        answers = {key: row._rows() for key, row in found.items() if row is not None}
        spread = {key: x.tolist() for key, x in cochran(batch.data).items()}
        for k, name in enumerate(names):
            own = {key: each[k] for key, each in answers.items()}
            studies, _, rows = sets[name]
            own |= {m: count_row(m, studies, rows, question) for m in keys if m in COUNT_METHODS}
            figures = {key: x[k] for key, x in spread.items()}
            groups[name] = Group(len(rows), own, figures, "", studies.measure, studies.shown_as)
    statuses = [row.status for group in groups.values() for row in group.methods.values()]
    warn_if_unsound("The analyses", np.array(statuses, int))
    return groups


def _batch(sets: list[Members], question: Question) -> Batch:
    counts = np.array([len(members.rows) for members in sets])
    places = np.arange(counts.max())
    padded = [(s, d, rows[places % len(rows)]) for s, d, rows in sets]
    y, v, X = zip(*((s.y[k] - d.offset[k], s.v[k], d.X[k]) for s, d, k in padded), strict=True)
    mask = places < counts[:, None]
    return Batch(np.array(y), np.array(v), np.array(X), sets[0].design.labels, question, mask)


def _lone(group: Group, members: Members, question: Question, keys: Sequence[str]) -> Group:
    studies, design, rows = members
    y, error = studies.y[rows] - design.offset[rows], np.sqrt(studies.v[rows])
    row = symmetric_row(y, error, 0.0, question).member(0)
    methods = {key: row for key in keys if key in ("fe", "dl", "eb", "reml")}
    return dataclasses.replace(group, methods=methods)


def by_value(texts: Sequence[str]) -> dict[str, np.ndarray]:
    """The rows that hold each value, in order of appearance."""
    rows: dict[str, list[int]] = {}
    for k, text in enumerate(texts):
        rows.setdefault(text, []).append(k)
    return {text: np.array(found) for text, found in rows.items()}
