"""Many small meta-analyses in one long table, run as one batch."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hola._errors import HolaError, collect_warnings, quoted
from hola._files import write_whole
from hola._inference.bootstrap import REPLICATES
from hola._results.display import Shown, Summary, number, percent, probability
from hola._status import warn_if_unsound
from hola._tables.writer import as_csv, strict
from hola.meta._columns import describe
from hola.meta._comparison import NUMBERS, RECOMMENDED, Question, Row, chosen
from hola.meta._heterogeneity import cochran
from hola.meta._inputs import check_estimable, prepare
from hola.meta._methods import METHODS, Batch
from hola.meta._studies import Studies

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT = ("dl", "hk", "wald", "r", "rstar")
_SHOWN = 200


@dataclasses.dataclass(frozen=True)
class Group:
    """One group's rows by method; with none, `cause` says why."""

    k: int
    methods: Mapping[str, Row]
    heterogeneity: Mapping[str, float]
    cause: str = ""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Groups(Shown):
    """`groups` maps each value of the column `by` to its results, in order of appearance."""

    by: str
    question: Question
    studies: Studies
    groups: Mapping[str, Group]
    notes: tuple[str, ...]

    def records(self) -> list[dict[str, Any]]:
        absent = {"": dict.fromkeys(NUMBERS, np.nan) | {"status": "invalid data"}}
        return [
            {"group": name, "k": group.k, "method": key, "term": self.question.term, **row}
            for name, group in self.groups.items()
            for key, row in ({k: r.to_dict() for k, r in group.methods.items()} or absent).items()
        ]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.records())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        write_whole(path, as_csv(self.records()))

    def to_dict(self) -> dict[str, Any]:
        groups = {
            name: {
                "k": group.k,
                "notes": [group.cause] if group.cause else [],
                "heterogeneity": group.heterogeneity,
                "methods": {key: row.to_dict() for key, row in group.methods.items()},
            }
            for name, group in self.groups.items()
        }
        top = {"format": 1, "k": len(self.studies.y), "term": self.question.term, "by": self.by}
        return strict(top | {"notes": self.notes, "groups": groups})

    def summary(self) -> Summary:
        return self._table()

    def _table(self) -> Summary:
        records = self.records()
        names = ("estimate", "lower", "upper", "tau2")
        rows = [
            [
                r["group"],
                r["method"],
                str(r["k"]),
                *(number(r[n]) for n in names),
                probability(r["pvalue"]),
                r["status"],
            ]
            for r in records[:_SHOWN]
        ]
        title = (
            f"{len(self.groups):,} meta-analyses by {self.by}: {self.studies.measure}\n"
            f"Columns: {describe(self.studies.columns)}\n"
            f"Tests of {self.question}, with {percent(self.question.level)} intervals"
        )
        more = (
            f"The first {_SHOWN} of {len(records):,} rows. --output and --json give them all."
            * (len(records) > _SHOWN)
        )
        header = [self.by, "method", "k", *names, "p-value", "status"]
        advice = f"The recommended method is {RECOMMENDED}."
        return Summary.of(title, header, rows, [more, advice, *self.notes], left=2)


def analyse_groups(
    data: Any,
    by: str,
    formula: str | None = None,
    *,
    term: str | None = None,
    null: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    methods: Any = None,
    measure: str | None = None,
    subset: Any = None,
    offset: Any = None,
    seed: int = 0,
    replicates: int = REPLICATES,
    **columns: Any,
) -> Groups:
    """`analyse` for each value of the column `by`. By default: dl, hk, wald, r and rstar.

    A group that cannot be analysed gets a note, and the others go on.
    """
    studies, design = prepare(data, formula, columns, measure, subset, offset, by)
    question = Question(
        design.labels[design.column(term)], null, alternative, level, seed, replicates
    )
    keys, by = chosen(methods, list(METHODS), _DEFAULT), studies.table.named(by)
    members: dict[str, list[int]] = {}
    for k, name in enumerate(studies.table.texts(by)):
        members.setdefault(name, []).append(k)
    groups, sizes = {}, {}  # type: dict[str, Group], dict[int, list[str]]
    for name, rows in members.items():
        try:
            check_estimable(design.X[rows], design.labels)
            _check_events(studies, rows)
        except HolaError as error:
            groups[name] = Group(len(rows), {}, {}, str(error))
        else:  # sizes of the same order share a batch, so that one large group pads no other
            sizes.setdefault(max(len(rows) - 1, 15).bit_length(), []).append(name)
    for names in sizes.values():
        counts = np.array([len(members[name]) for name in names])
        index = np.array([np.resize(members[name], counts.max()) for name in names])
        mask = np.arange(counts.max()) < counts[:, None]
        y = studies.y - design.offset
        batch = Batch(y[index], studies.v[index], design.X[index], design.labels, question, mask)
        with collect_warnings():
            found = {key: row for key in keys if (row := batch.row(key)) is not None}
        spread = cochran(batch.data)
        for k, name in enumerate(names):
            own = {key: row.member(k) for key, row in found.items()}
            groups[name] = Group(
                int(counts[k]), own, {key: x[k].item() for key, x in spread.items()}
            )
    skipped = [name for name in members if groups[name].cause]
    if len(skipped) == len(members):
        raise HolaError(
            f"No group of {by!r} can be analysed. For {skipped[0]!r}: {groups[skipped[0]].cause}"
        )
    notes = studies.null_note(null)
    if skipped:
        notes.append(f"Not analysed: {quoted(skipped)}. For the first: {groups[skipped[0]].cause}")
    if few := [name for name, g in groups.items() if g.methods and g.k == len(design.labels) + 1]:
        notes.append(
            f"One study more than coefficients says very little about tau2: {quoted(few)}."
        )
    warn_if_unsound(
        "The analyses",
        np.array([r.status for g in groups.values() for r in g.methods.values()], int),
    )
    return Groups(
        by, question, studies, {name: groups[name] for name in members}, (*studies.notes, *notes)
    )


def _check_events(studies: Studies, rows: list[int]) -> None:
    if studies.events is not None and not studies.events[rows].any():
        raise HolaError("There are no events in any study, so no effect can be estimated.")
