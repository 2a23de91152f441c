"""From a user's table to the rows that are studies, with the numbers of each role."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hola import HolaError
from hola._tables import summary_rows
from hola._tables.notes import Omission
from hola._tables.reader import Source, as_table
from hola._tables.rows import Subset, chosen
from hola._tables.table import Table
from hola.meta._reading import revman
from hola.meta._reading.matcher import META, Columns, Vocabulary


def study_table(data: Source, subset: Subset, groupings: Iterable[str | None] = ()) -> Table:
    """The rows asked for. The columns `groupings` may name each group on its first row alone.

    A truth value for each row refers to the file; a condition may name an export's outcome.
    """
    table = as_table(data)
    groups = [found for x in groupings if x for found in table.matching(x)]
    return chosen(table, groups, subset, revman.study_rows)


def recognise(
    table: Table,
    given: Mapping[str, str | None],
    all_rows: bool = False,
    vocabulary: Vocabulary = META,
) -> Columns:
    """The table's columns by role, without the rows whose labels say that they are summaries."""
    named = {role: name for role, name in given.items() if name is not None}
    columns = Columns.of(table, named, vocabulary)
    labels = [columns.table.texts(name) for name in _label_columns(columns)]
    summaries = set(filter(summary_rows.says_summary, set().union(*labels)))
    said = {k: text for texts in labels for k, text in enumerate(texts) if text in summaries}
    if said and not all_rows:
        if len(said) == len(table):  # then the column holds something else, such as the outcome
            return revman.one_outcome(columns)
        columns = Columns.of(_without(table, said, "its label says so"), named, vocabulary)
    return revman.one_outcome(columns)


def _label_columns(columns: Columns) -> list[str]:
    """Beside a column of numbers called `id`, the names are in another."""
    found = columns.candidates("label")
    numbered = not found or columns.table.is_numeric(found[0])
    return [*found, *(columns.inferred.roles["label"] if numbered else ())]


def _without(table: Table, rows: Mapping[int, str], reason: str) -> Table:
    named = "; ".join(f"{table.place(k)}, {label!r}" for k, label in list(rows.items())[:10])
    return table.take(np.setdiff1d(np.arange(len(table)), list(rows))).noting(
        Omission(
            f"Left out as a pooled result and not a study, because {reason}: {named}. "
            "--all-rows keeps it."
        )
    )


class Reading(NamedTuple):
    """The complete rows of a table, with the numbers of each role."""

    table: Table
    values: dict[str, np.ndarray]
    columns: dict[str, str]
    given_labels: list[str]  # empty where there is none

    @property
    def labels(self) -> list[str]:
        rows = zip(self.given_labels, self.table.rows, strict=True)
        return [label or f"Study {row}" for label, row in rows]

    def without(self, rows: Sequence[int], reason: str) -> "Reading":
        if not rows:
            return self
        kept = np.setdiff1d(np.arange(len(self.table)), rows)
        return Reading(
            _without(self.table, {k: self.labels[k] for k in rows}, reason),
            {role: column[kept] for role, column in self.values.items()},
            self.columns,
            [self.given_labels[k] for k in kept],
        )

    def without_totals(self) -> "Reading":
        """For values that are counts: without the rows that add up others."""
        counts = np.nan_to_num(np.transpose([self.values[role] for role in self.columns]))
        totals = summary_rows.sums_of_others(counts, self.given_labels)
        return self.without(totals, "it adds up other rows")


def read_roles(
    columns: Columns, roles: Sequence[str], also: Iterable[str] = (), all_rows: bool = False
) -> Reading:
    """Rows that lack a role, or one of the columns `also`, are left out with a note."""
    table, names = columns.table, {role: columns.name(role) for role in roles}
    values = {role: columns.values(role) for role in roles}
    _add_totals(columns, values)
    missing = {names[role]: np.isnan(values[role]) for role in roles}
    missing |= {name: table.columns[name].missing for name in also}
    table, kept = table.noting(*columns.unread(missing)).without_missing(missing)
    labels = table.texts(columns.name("label")) if columns.has("label") else [""] * len(kept)
    found = Reading(table, {role: x[kept] for role, x in values.items()}, names, labels)
    events = [found.values[role] for role in roles if role.startswith("events")]
    if events and not np.any(events):
        where = "either arm of any study" if len(events) > 1 else "any study"
        raise HolaError(f"There are no events in {where}, so no effect can be estimated.")
    return found if all_rows or not events else found.without_totals()


def _add_totals(columns: Columns, values: dict[str, np.ndarray]) -> None:
    """Put each arm's total in `values`, and check its events against it."""
    for arm in ("_treated", "_control", ""):
        events, size, rest = (f"{quantity}{arm}" for quantity in ("events", "n", "nonevents"))
        if rest in values:
            values[size] = values[events] + values[rest]
            values[rest] = np.where(values[size] == 0, np.nan, values[rest])
        elif events in values and size in values:
            totals = columns.table.numbers(columns.name(size), True)
            rule = f"the events cannot exceed {columns.name(size)!r}"
            columns.table.require(~np.greater(values[events], totals), columns.name(events), rule)


def noting(columns: Columns, *notes: str) -> Columns:
    return dataclasses.replace(columns, table=columns.table.noting(*notes))
