"""A study that has several rows, which an ordinary meta-analysis takes for independent studies."""

import collections
from collections.abc import Sequence

from hola.meta._columns import command
from hola.meta._tables.table import Table, key
from hola.toolkit import quoted


def repeats_warning(
    table: Table, label: str | None, read: Sequence[str], by: str | None
) -> str | None:
    """`read` are the columns that gave the effects. With `by`, only repeats in a group count."""
    if label is None:
        return None
    names = table.texts(label)
    groups = table.texts(by) if by else [""] * len(table)
    rows = [(group, name.casefold()) for group, name in zip(groups, names, strict=True)]
    counts = collections.Counter(rows)
    twice = [k for k, row in enumerate(rows) if counts[row] > 1 and row[1]]
    if not twice:
        return None
    others = {name: table.texts(name) for name in table.columns if name not in (label, by, *read)}
    apart = {n: len({(rows[k], cells[k]) for k in twice}) for n, cells in others.items()}
    telling = [name for name in others if apart[name] == max(apart.values())]
    years = [name for name in telling if key(name) == "year" and apart[name] == len(twice)]
    if years and key(label).startswith("author"):
        return None  # one author's several papers
    repeated = list(dict.fromkeys(names[k][:60] for k in twice))
    text = (
        f"The labels {quoted(repeated, 6)} are on more than one row, and the rows are treated as "
        "independent studies."
    )
    together = f"To model each study's rows together, run: {command(table, ['--cluster', label])}"
    if not telling or apart[telling[0]] == len({rows[k] for k in twice}):
        return f"{text} No column tells them apart: if they are copies, remove them. {together}"
    column = min(
        years or telling, key=lambda name: (table.is_numeric(name), len(set(others[name])))
    )
    text += f" The column {column!r} tells them apart."
    if by or years or 2 * len(set(others[column])) > len(table):
        return f"{text} {together}"
    separate = f"For one analysis of each value, run: {command(table, ['--by', column])}"
    return f"{text} {separate}; or t{together[1:]}"
