"""Which of a table's rows an analysis uses. They are filled down, subset and left out, in order."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from hola._base.errors import HolaError, quoted
from hola._tables import code, frames
from hola._tables.column import DOUBTFUL, Column, Kind, Origin, is_word_in
from hola._tables.factors import is_year, with_one_spelling
from hola._tables.summary_rows import totals_at_the_end
from hola._tables.table import Table

Subset: TypeAlias = str | Sequence[bool] | np.ndarray | None

_DITTO = {'"', "''", "〃", "”", "ditto"}
_QUANTITY = re.compile(
    r"[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£¥]|\d{1,4}([-/.])\d\d?\1\d{1,4}([ T][\d:.]+)?"
    r"|(-?\d+ days?,? )?\d+:\d\d:\d\d"
)


def chosen(
    table: Table,
    groups: Iterable[str] = (),
    subset: Subset = None,
    units: Callable[[Table], Table] | None = None,
) -> Table:
    """The rows asked for. The columns `groups` may name each group on its first row alone.

    `units` leaves out the rows that are no data. By default those are totals at the end. A truth
    value for each row refers to the rows as given, and a condition may read what `units` adds.
    """
    table = filled_down(table, groups)
    if subset is not None and not isinstance(subset, str):
        table = table.with_column(_KEPT, _truths(subset, table))
    table = (units or _without_totals)(table)
    if subset is None:
        return table
    if isinstance(subset, str):
        from hola._tables.evaluating import condition  # it needs pandas, which is slow to import

        table = with_one_spelling(table, code.variables(subset, table).values())
        keep = condition(subset, table)
    else:
        keep = table.columns.pop(_KEPT).values == 1
    if not keep.any():
        raise HolaError("subset leaves no row.")
    kept = table.take(np.flatnonzero(keep))
    return kept.noting(f"The subset keeps {keep.sum()} of {len(table)} rows.")


_KEPT = "(subset)"


def _truths(subset: object, table: Table) -> Column:
    values = frames.aligned("subset", subset, table.index)
    column = frames.column_of("subset", values) if np.ndim(values) == 1 else None  # type: ignore[arg-type]
    if column is None or column.kind is not Kind.TRUTH or len(column) != len(table):
        raise HolaError(f"subset must be true or false for each of the {len(table)} rows.")
    return column


def _without_totals(table: Table) -> Table:
    totals, notes, doubt = totals_at_the_end(table)
    table = table.take(np.setdiff1d(np.arange(len(table)), totals)) if totals else table
    return table.noting(*notes).warning(doubt) if doubt else table.noting(*notes)


def as_covariates(
    table: Table, formulas: Iterable[str | None], groups: Iterable[str] = ()
) -> Table:
    """With the types that the formulas ask for, one spelling of each level, and any doubts.

    Call it before rows are left out, since in a factor a word for a missing value may be a level.
    """
    formulas = [text for text in formulas if text]
    factors = {name for text in formulas for name in code.declared_factors(text, table).values()}
    used = [name for text in formulas for name in code.variables(text, table).values()]
    for name in dict.fromkeys(used):
        if name in factors:
            table = table.with_column(name, table.columns[name].as_factor())
        elif doubt := _doubt(name, table.columns[name]):
            table = table.warning(doubt)
    return with_one_spelling(table, [*used, *groups])


def _doubt(name: str, column: Column) -> str:
    """Where a guess at a covariate's type could well have gone the other way."""
    written = f"factor({name if name.isidentifier() else f'`{name}`'})"
    words = [word for word in column.words_for_missing() if is_word_in(word, DOUBTFUL)]
    if words and (column.kind is Kind.FACTOR or not is_word_in(words[0], {"-", "--", "nr"})):
        return (
            f"In {name!r}, {quoted(words)} was taken as missing. If it is a level, write {written}."
        )
    if column.kind is Kind.NUMBER and column.origin is Origin.TEXT:
        return f"{name!r} is text that was read as numbers. If they are labels, write {written}."
    levels = column.levels if column.kind is Kind.FACTOR and not column.declared else []
    if len(levels) > 2 and all(_QUANTITY.fullmatch(str(level)) for level in levels):
        return (
            f"{name!r} was read as a factor, though its cells look like quantities, as "
            f"{levels[0]!r} does. For a slope, make them plain numbers. If it is a factor, "
            f"write {written}."
        )
    return ""


def complete(table: Table, names: Iterable[str], either: Sequence[str] = ()) -> Table:
    """The rows that have a value in each of these columns. They need only one of `either`."""
    missing = {name: table.columns[name].missing for name in names}
    neither = np.all([missing[name] for name in either], axis=0)
    return table.without_missing(missing | dict.fromkeys(either, np.asarray(neither)))[0]


def _blank(column: Column) -> np.ndarray:
    if column.cells.dtype != object:
        return column.missing
    named = np.array([is_word_in(cell, {"none", "null"}) for cell in column.cells])
    return column.missing & ~named | np.array([cell in _DITTO for cell in column.cells])


def continuing_rows(column: Column) -> np.ndarray:
    """The blank cells, if the column names each group on its first row alone.

    Otherwise there are none, and a blank cell is a missing value.
    """
    if not column.missing.any() and _DITTO.isdisjoint(column.cells.tolist()):
        return column.missing
    blank, cells = _blank(column), column.cells
    if blank[0]:
        return blank & False
    doubled = np.any((cells[:-1] == cells[1:]) & ~blank[:-1] & ~blank[1:])
    named, followed = cells[~blank].tolist(), np.sum(~blank[:-1] & blank[1:])
    return blank & (not doubled and (len(set(named)) == len(named) or 2 * followed > len(named)))


def filled_down(table: Table, names: Iterable[str]) -> Table:
    """Where a group is named on its first row alone, give its other rows the name too.

    Its year, and any text that is blank on the same rows, go along with the name.
    """
    for name in names:
        if not (blank := continuing_rows(table.columns[name])).any():
            continue
        above = np.maximum.accumulate(np.arange(len(table)) * ~blank)
        along = [
            other
            for other, column in table.columns.items()
            if other == name
            or (is_year(other) or not column.is_numeric)
            and np.array_equal(_blank(column), blank)
        ]
        for other in along:
            table = table.with_column(other, table.columns[other].take(above))
        table = table.noting(
            f"A blank cell of {quoted(along)} was taken to continue the one above it."
        )
    return table
