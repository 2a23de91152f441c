"""A study that has several rows, which an ordinary meta-analysis takes for independent studies."""

import collections
import itertools
from collections.abc import Sequence

import numpy as np

from hola._base.errors import quoted, warn
from hola._tables.factors import is_year
from hola._tables.rows import continuing_rows
from hola._tables.table import Table, key
from hola.meta._reading.matcher import command


def warned_of_repeats(
    table: Table, label: str | None, read: Sequence[str], by: str | None = None, of: str = "meta"
) -> Table:
    """The table, with a warning and a note if a label repeats. `of` is the command that reads it.

    `read` are the columns that gave the effects. With `by`, only repeats in a group count.
    """
    if label is None or (text := _warning(table, label, read, by, of)) is None:
        return table
    warn(text)
    return table.noting(text)


def one_value(table: Table, column: str) -> list[str]:
    """The flag that keeps the rows with a column's commonest value."""
    value = collections.Counter(filter(None, table.texts(column))).most_common(1)[0][0]
    if table.is_numeric(column):
        value = f"{table.numbers(column)[table.texts(column).index(value)]:.15g}"
    name = column if column.isidentifier() else f"`{column}`"
    return ["--subset", f"{name} == {value if table.is_numeric(column) else repr(value)}"]


def _warning(table: Table, label: str, read: Sequence[str], by: str | None, of: str) -> str | None:
    names = table.texts(label)
    if (blank := continuing_rows(table.columns[label])).sum() > 1:  # each is named just once
        names = list(
            itertools.accumulate(np.where(blank, "", names).tolist(), lambda above, x: x or above)
        )
    groups = table.texts(by) if by else [""] * len(table)
    rows = [(group, name.casefold()) for group, name in zip(groups, names, strict=True)]
    counts = collections.Counter(rows)
    twice = [k for k, row in enumerate(rows) if counts[row] > 1 and row[1]]
    if not twice:
        return None
    others = {name: table.texts(name) for name in table.columns if name not in (label, by, *read)}
    apart = {n: len({(rows[k], cells[k]) for k in twice}) for n, cells in others.items()}
    telling = [name for name in others if apart[name] == max(apart.values())]
    years = [name for name in telling if is_year(name) and apart[name] == len(twice)]
    if years and key(label).startswith("author"):
        return None  # one author's several papers
    repeated = list(dict.fromkeys(names[k][:60] for k in twice))
    text = (
        f"The labels {quoted(repeated, 6)} are on more than one row, and the rows are treated as "
        "independent studies."
    )
    clustered = command(table, ["--cluster", label])
    together = f" To model each study's rows together, run: {clustered}" if of == "meta" else ""
    if not telling or apart[telling[0]] == len({rows[k] for k in twice}):
        return f"{text} No column tells them apart: if they are copies, remove them.{together}"
    column = min(
        years or telling, key=lambda name: (table.is_numeric(name), len(set(others[name])))
    )
    text += f" The column {column!r} tells them apart."
    if by or years or 2 * len(set(others[column])) > len(table):
        return text + (together or " If they share participants, keep one row of each.")
    if of != "meta":
        return (
            f"{text} To keep one of its values, run: {command(table, one_value(table, column), of)}"
        )
    separate = f"For one analysis of each value, run: {command(table, ['--by', column])}"
    return f"{text} {separate}; or t{together[2:]}"
