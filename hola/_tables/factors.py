"""Columns of text as factors: their levels however they were typed, and two levels as 0 and 1."""

import collections
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from hola._base.errors import quoted
from hola._tables.column import Column, Origin, text_of
from hola._tables.numbers import Cell, is_number
from hola._tables.table import Table, key

_YES = {"yes", "y", "true", "t", "dead", "died", "death", "event", "case", "positive", "present"}
_YES |= {"success", "+"}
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
    for name in dict.fromkeys(names):
        column = table.columns[name]
        if column.origin is Origin.DECLARED or _plain_numbers(column):
            continue
        spellings: dict[Cell, list[Cell]] = {}
        words = ~column.missing
        for cell, _ in collections.Counter(column.cells[words]).most_common():
            spellings.setdefault(level_key(cell), []).append(cell)
        if mixed := [found for found in spellings.values() if len(found) > 1]:
            cells = column.cells.copy()
            cells[words] = [spellings[level_key(cell)][0] for cell in cells[words]]
            merged = "; ".join(f"{quoted(rest)} as {first!r}" for first, *rest in mixed[:8])
            table = table.with_column(name, dataclasses.replace(column, cells=cells)).noting(
                f"Levels of {name!r} that differ only in case or width are one: {merged}."
            )
        alike: dict[str, list[str]] = {}
        for level, (cell, *_) in spellings.items():
            if isinstance(level, str) and not is_number(level):
                alike.setdefault(_IDLE_MARKS.sub("", level), []).append(str(cell))
        table = doubting(table, name, [found for found in alike.values() if len(found) > 1])
    return table


def _plain_numbers(column: Column) -> bool:
    return column.is_numeric and not column.unreadable.any() and "".join(column.texts).isascii()


def doubting(table: Table, name: str, alike: Sequence[Sequence[str]]) -> Table:
    """Warn that each set of levels in `alike` may be one level that was typed two ways."""
    listed = "; ".join(" and ".join(map(repr, levels)) for levels in alike[:8])
    advice = "If they are the same, spell them alike."
    text = f"In {name!r}, {listed} were taken as different levels. {advice}"
    return table.warning(text) if alike else table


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
    column = table.columns[name]
    levels = column.levels if column.declared else sorted(column.levels, key=_folded)
    if len(levels) > 2:
        rarest = collections.Counter(column.cells[~column.missing]).most_common()[-1][0]
        cause = f"it needs numbers or two levels, but has {quoted(levels)}"
        raise table.error(column.cells.tolist().index(rarest), name, cause)
    if len(levels) < 2:
        return table
    zero, one = sorted(levels, key=lambda level: _folded(level) in _YES)
    coded = np.where(column.missing, np.nan, np.equal(column.texts, text_of(one)))
    return table.with_column(name, coded).noting(f"In {name!r}, {one!r} is 1 and {zero!r} is 0.")


def _folded(level: Cell) -> str:
    return str(level).casefold()
