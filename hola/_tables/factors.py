"""Columns of text as factors: their levels however they were typed, and two levels as 0 and 1."""

import collections
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from hola._base.errors import quoted, warn
from hola._tables.numbers import Cell
from hola._tables.table import Table, is_absent, key

_YES = {"yes", "y", "true", "t", "dead", "died", "death", "event", "case", "positive", "present"}
_YES |= {"success"}
_DITTO = {'"', "''", "〃", "”", "ditto"}
# Marks that seldom tell two levels apart. Those in A+ and A−, or in 1.5 and 15, do.
_IDLE_MARKS = re.compile(r"[\s_'’*†]|(?<!\d)[.,;:]|[.,;:](?!\d)|(?<=[^\W\d])-(?=\w)")
_LONG_WORD = 6  # letters, from which two words that differ in one are likely to be the same


def level_key(cell: Cell) -> Cell:
    """What a level's spellings share. Genotypes such as AA, Aa and aa differ in case alone."""
    if not isinstance(cell, str) or (len(cell) == 2 and cell[0].lower() == cell[1].lower()):
        return cell
    return unicodedata.normalize("NFKC", cell).casefold()


def with_one_spelling(table: Table, names: Iterable[str]) -> Table:
    """Each level in its commonest spelling, with a note. A declared factor is left as it is."""
    for name in dict.fromkeys(x for x in names if not table.is_plain(x)):
        cells = table.columns[name]
        spellings: dict[Cell, list[Cell]] = {}
        for cell, _ in collections.Counter(cells).most_common():
            spellings.setdefault(level_key(cell), []).append(cell)
        mixed = [found for found in spellings.values() if len(found) > 1]
        if mixed and name not in table.levels:
            column = [spellings[level_key(cell)][0] for cell in cells]
            merged = "; ".join(f"{quoted(rest)} as {first!r}" for first, *rest in mixed[:8])
            table = dataclasses.replace(table, columns={**table.columns, name: column})
            table = table.noting(
                f"Levels of {name!r} that differ only in case or width are one: {merged}."
            )
        alike: dict[str, list[str]] = {}
        for level, (cell, *_) in spellings.items():
            if isinstance(level, str) and not is_absent(cell) and name not in table.levels:
                alike.setdefault(_IDLE_MARKS.sub("", level), []).append(str(cell))
        table = doubting(table, name, [found for found in alike.values() if len(found) > 1])
    return table


def doubting(table: Table, name: str, alike: Sequence[Sequence[str]]) -> Table:
    """Warn, once, that each set of levels in `alike` may be one level that was typed two ways."""
    listed = "; ".join(" and ".join(map(repr, levels)) for levels in alike[:8])
    text = (
        f"In {name!r}, {listed} were taken as different levels. If they are the same, spell "
        "them alike."
    )
    if not alike or text in table.notes:
        return table
    warn(text)
    return table.noting(text)


def misspellings(names: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs of names that one slip in a long word would turn into each other."""

    def one_slip(a: str, b: str) -> bool:
        if min(len(a), len(b)) < _LONG_WORD or not (a + b).isalpha():
            return False
        start = next(k for k, pair in enumerate(itertools.zip_longest(a, b)) if len(set(pair)) > 1)
        a, b = a[start:], b[start:]
        changed = a[1:] == b[1:] and len(a) > 1  # a last letter may be a label, as in DrugA
        swapped = len(a) > 1 and a[:2] == b[1::-1] and a[2:] == b[2:]
        return changed or swapped or a[1:] == b or a == b[1:]

    words = {name: name.casefold().split() for name in dict.fromkeys(names)}
    return [
        (a, b)
        for a, b in itertools.combinations(words, 2)
        if len(words[a]) == len(words[b])
        for differing in [[(x, y) for x, y in zip(words[a], words[b], strict=True) if x != y]]
        if len(differing) == 1 and one_slip(*differing[0])
    ]


def continuing_rows(cells: Sequence[Cell]) -> np.ndarray:
    """The blank cells, if the column names each group on its first row alone.

    Otherwise there are none, and a blank cell is a missing value.
    """
    blank = np.array([is_absent(cell) or cell in _DITTO for cell in cells])
    named = [cell for cell, empty in zip(cells, blank, strict=True) if not empty]
    if not blank.any() or blank[0]:
        return blank & False
    doubled = any(a == b for a, b, empty in zip(cells, cells[1:], blank, strict=False) if not empty)
    followed = np.sum(~blank[:-1] & blank[1:])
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
            for other, cells in table.columns.items()
            if other == name
            or (is_year(other) or not table.is_numeric(other))
            and [is_absent(cell) or cell in _DITTO for cell in cells] == blank.tolist()
        ]
        filled = {other: [table.columns[other][k] for k in above] for other in along}
        table = dataclasses.replace(table, columns=table.columns | filled).noting(
            f"A blank cell of {quoted(along)} was taken to continue the one above it."
        )
    return table


def is_year(name: str) -> bool:
    """Whether a heading is that of a year of publication."""
    return bool(
        re.fullmatch(r"(pub(lication)?|study)?(year|yr)(ofpublication|published)?", key(name))
    )


def as_binary(table: Table, name: str) -> Table:
    """A column with two levels as 0 and 1. The one that says yes is 1; else, as in R, the last."""
    if table.is_numeric(name):
        return table
    table = with_one_spelling(table, [name])
    cells = table.columns[name]
    present = {cell for cell in cells if not is_absent(cell)}
    levels = [level for level in table.levels.get(name, ()) if level in present]
    levels = levels or sorted(present, key=lambda level: str(level).casefold())
    if len(levels) > 2:
        third = int(
            np.argmax([cell == collections.Counter(cells).most_common()[-1][0] for cell in cells])
        )
        raise table.error(third, name, f"it needs numbers or two levels, but has {quoted(levels)}")
    if len(levels) < 2:
        return table
    zero, one = sorted(levels, key=lambda level: str(level).casefold() in _YES)
    coded: list[Cell] = [None if is_absent(cell) else int(cell == one) for cell in cells]
    others = {other: known for other, known in table.levels.items() if other != name}
    table = dataclasses.replace(table, columns={**table.columns, name: coded}, levels=others)
    return table.noting(f"In {name!r}, {one!r} is 1 and {zero!r} is 0.")
