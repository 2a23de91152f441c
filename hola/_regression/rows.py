"""The rows of a table that a formula can use."""

from collections.abc import Iterable, Sequence

import numpy as np

from hola._regression.parsing import Parsed
from hola._tables import formula as formulas
from hola._tables.factors import with_one_spelling
from hola._tables.numbers import is_missing
from hola._tables.table import Table, is_absent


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
