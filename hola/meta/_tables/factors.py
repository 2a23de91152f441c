"""Columns of text as factors: one level however it is capitalised, and two levels as 0 and 1."""

import collections
import dataclasses
import unicodedata
from collections.abc import Iterable

import numpy as np

from hola.meta._tables.numbers import Cell
from hola.meta._tables.table import Table, is_absent
from hola.toolkit import quoted

_YES = {"yes", "y", "true", "t", "dead", "died", "death", "event", "case", "positive", "present"}
_YES |= {"success"}


def level_key(cell: Cell) -> Cell:
    """What a level's spellings share. Genotypes such as AA, Aa and aa differ in case alone."""
    if not isinstance(cell, str) or (len(cell) == 2 and cell[0].lower() == cell[1].lower()):
        return cell
    return unicodedata.normalize("NFKC", cell).casefold()


def with_one_spelling(table: Table, names: Iterable[str]) -> Table:
    """Each level in its commonest spelling, with a note. A declared factor is left as it is."""
    for name in dict.fromkeys(names):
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
    return table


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
