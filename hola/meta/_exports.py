"""Files whose rows are not all studies of one outcome: RevMan's, Cochrane's, any with totals."""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from hola._errors import HolaError, quoted
from hola._tables.numbers import is_missing, readings
from hola._tables.table import Table
from hola._types import Array
from hola.meta._columns import Columns

_REVMAN = ("Events 1", "Total 1", "Mean 1", "CI Start")
_COCHRANE = ("Analysis group", "Analysis number", "Experimental N", "GIV Mean", "O-E")
_POOLED = re.compile(
    r"((sub|grand )?total|overall|pooled|combined|summary"
    r"|(fixed|random|common)[- ]effects?|[rf]e model)"
    r"( (effect|estimate|model|result)s?)?\W*(\(.*\))?",
    re.IGNORECASE,
)
# Such files fill the cells that an outcome does not use with 0.
_FAMILIES = [
    ("events_treated", "events_control"),
    ("sd_treated", "sd_control"),
    ("se",),
]
_ADVICE = "Keep the study rows of one outcome, by --subset or in a copy of the file."


def source(table: Table) -> str | None:
    if any(map(table.matching, _COCHRANE)):
        return "Cochrane"
    revman = table.matching("Name") or table.matching("Effect Estimate")
    return "RevMan" if revman and any(map(table.matching, _REVMAN)) else None


def without_traps(columns: Columns) -> Columns:
    """Leave out rows labelled as totals, and hide the columns of an export that mislead."""
    table = columns.table
    if columns.has("label"):
        labels = table.texts(columns.name("label"))
        pooled = [k for k, label in enumerate(labels) if _POOLED.fullmatch(label)]
        if pooled:
            named = "; ".join(f"{table.place(k)}, {labels[k]!r}" for k in pooled[:10])
            table = table.take(np.setdiff1d(np.arange(len(table)), pooled))
            table = table.noting(f"Left out as a pooled result and not a study: {named}.")
    columns = dataclasses.replace(columns, table=table)
    if (name := source(table)) is None:
        return columns
    filled = [
        f
        for f in _FAMILIES
        if any(columns.has(role) and _any(table, columns.name(role)) for role in f)
    ]
    ignored = {role for family in _FAMILIES if family not in filled for role in family}
    ignored |= {"variance", "lower", "upper"}  # Cochrane's Variance is that of O − E
    if filled and filled[0] != ("se",):
        ignored.add("effect")  # RevMan's is an unlogged ratio
    elif name == "RevMan" and not columns.given.keys() - {"label"}:
        raise HolaError(
            "This is a RevMan export without raw data. Its pooled rows cannot be told from its "
            f"studies, and a ratio in it is not logged while its SE is. {_ADVICE} Then name the "
            'columns: --ratio "Effect Estimate" --lower "CI Start" --upper "CI End", '
            "or --effect and --se."
        )
    if filled[:2] == _FAMILIES[:2]:
        raise HolaError(f"This {name} export mixes outcomes with events and with means. {_ADVICE}")
    return dataclasses.replace(columns, ignored=frozenset(ignored))


def _any(table: Table, name: str) -> bool:
    cells = (str(cell) for cell in table.columns[name] if not is_missing(cell))
    return any(any(readings(cell).values()) for cell in cells)


def check_one_outcome(columns: Columns, by: str | None) -> None:
    """Refuse an export that stacks outcomes, lists a study twice, or holds heading rows."""
    table = columns.table
    if (name := source(table)) is None:
        return
    groups = table.texts(table.named(by)) if by else [""] * len(table)
    analyses = [table.texts(column) for alias in _COCHRANE[:2] for column in table.matching(alias)]
    if len(set(zip(groups, *analyses, strict=True))) > len(set(groups)):
        raise HolaError(f"This {name} export stacks several analyses. {_ADVICE}")
    if columns.has("label"):
        pairs = list(zip(groups, table.texts(columns.name("label")), strict=True))
        if twice := [label for (_, label), n in collections.Counter(pairs).items() if n > 1]:
            raise HolaError(
                f"This {name} export lists {quoted(twice, 3)} more than once. {_ADVICE}"
            )
    for role in ("n_treated", "se"):
        if columns.has(role) and _any(table, columns.name(role)):
            if (empty := table.numbers(columns.name(role), role != "se") == 0).any():
                place = table.place(int(empty.argmax()))
                raise HolaError(
                    f"In this {name} export, {place} is a heading or has no data. {_ADVICE}"
                )
            return


def check_no_sums(table: Table, counts: Sequence[Array]) -> None:
    """Refuse a row whose counts are the sums of the rows just below or just above it."""
    name, rows = source(table), np.nan_to_num(np.transpose(counts))
    if name != "RevMan" and len(counts) < 4:
        return  # two sample sizes alone can add up by chance
    fewest = 1 if name == "RevMan" and len(counts) == 4 else 2 if name == "RevMan" else 3
    sums = np.vstack([0 * rows[0], np.cumsum(rows, axis=0)])
    places = {tuple(total): k for k, total in enumerate(sums)}
    for k, row in enumerate(rows):
        below = places.get(tuple(sums[k + 1] + row), 0) - (k + 1)
        above = k - places.get(tuple(sums[k] - row), k)
        if (below >= fewest or above >= max(fewest, 2)) and (
            name or len(rows) - 1 in (below, above)
        ):
            kind = (
                f"This {name} export mixes pooled rows among its studies: "
                if name
                else "A total is not a study: "
            )
            raise HolaError(f"{kind}{table.place(k)} is the sum of the rows beside it. {_ADVICE}")
