"""The rows of a table that a formula can use."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from hola._base.errors import HolaError, warn
from hola._regression.parsing import Parsed
from hola._tables import formula as formulas
from hola._tables.factors import with_one_spelling
from hola._tables.notes import Omission
from hola._tables.numbers import is_missing, is_number
from hola._tables.table import Table, is_absent

_TOTAL = re.compile(r"(grand )?(totals?|sum|overall|mean|average):?", re.IGNORECASE)
_FEWEST_FOR_A_TOTAL = 4  # rows, with the total


def columns_in(table: Table, code: str | None) -> list[str]:
    """Those that a column's name, or some code, reads."""
    if code in table.columns:
        return [str(code)]
    formulas.check_names(code, table)
    return list(formulas.variables(code, table).values())


def complete_rows(
    table: Table, parts: Parsed, others: Iterable[str | None], either: Sequence[str] = ()
) -> tuple[Table, list[str]]:
    """The rows that have every variable, and those variables, with the response's first.

    `others` are further formulas or columns. A row needs only one of the columns `either`.
    """
    texts = [*parts.response.parts, parts.fixed, *(x.effects for x in parts.random), *others]
    used = [column for text in texts for column in columns_in(table, text)]
    used += [table.named(name) for term in parts.random for name in term.factors]
    used = list(dict.fromkeys(used))
    table = with_one_spelling(table, used)
    missing = {name: _missing(table, name) for name in used}
    neither = np.all([missing[name] for name in either], axis=0)
    return table.without_missing(missing | dict.fromkeys(either, np.asarray(neither)))[0], used


def _missing(table: Table, name: str) -> np.ndarray:
    if table.is_plain(name):
        return np.isnan(table.columns[name])  # type: ignore[arg-type]
    return np.array(
        [*map(is_missing if table.is_numeric(name) else is_absent, table.columns[name])]
    )


def without_a_total(table: Table) -> Table:
    """Without a last row that is called a total, and adds up a column. One sign gets a warning."""
    if len(table) < _FEWEST_FOR_A_TOTAL:
        return table
    last = {name: cells[-1] for name, cells in table.columns.items()}
    called = [
        cell
        for name, cell in last.items()
        if _TOTAL.fullmatch(str(cell)) and table.columns[name].count(cell) == 1
    ]
    summed = [name for name, cell in last.items() if is_number(cell) and _is_the_sum(table, name)]
    place = table.place(len(table) - 1)
    if called and summed:
        note = Omission(f"Left out: {place}, {called[0]!r}, which adds up the others.")
        return table.take(np.arange(len(table) - 1)).noting(note)
    if called or len(summed) > 1:
        doubt = f"The last row, {place}, looks like a summary of the others. If it is, remove it."
        warn(doubt)
        return table.noting(doubt)
    return table


def _is_the_sum(table: Table, name: str) -> bool:
    try:
        values = table.numbers(name)
    except HolaError:
        return False
    others = int(np.count_nonzero(np.nan_to_num(values[:-1])))
    return others > 2 and bool(np.isclose(np.nansum(values[:-1]), values[-1], 1e-3, 0))
