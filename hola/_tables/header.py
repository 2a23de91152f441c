"""Find the column names among a file's first rows. They may take two."""

import itertools
import re
from collections.abc import Iterable

from hola._tables.column import text_of
from hola._tables.compound_cells import holds_numbers
from hola._tables.numbers import Cell, is_missing, tidy

SAMPLE = 200  # rows that decide the delimiter and the header
_UNIT = re.compile(r"[(\[][^\d()\[\]][^()\[\]]*[)\]]")
Rows = list[tuple[int, list[Cell]]]  # each with its line


def filled(rows: Iterable[tuple[int, list[Cell]]]) -> Rows:
    """Tidy cells, without the blanks that end a row, and without blank rows and comments."""
    kept = []
    for line, cells in rows:
        cells = [tidy(cell) if isinstance(cell, str) else cell for cell in cells]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not (str(cells[0]).startswith("#") and len(cells) == 1):
            kept.append((line, cells))
    return kept


def find_header(rows: Rows) -> int | None:
    """The last row of names above the first row of data. Titles and headings are narrower."""
    names = None
    width = next((len(x) for _, x in rows[:SAMPLE] if any(map(holds_numbers, x))), 0)
    for k, (_, cells) in enumerate(rows[:SAMPLE]):
        present = [cell for cell in cells if cell != ""]
        if any(map(holds_numbers, present)):
            if names is not None and 2 * len(rows[names][1]) >= len(cells):
                return names
        elif names is not None and _lacks_its_numbers(cells, rows[names][1], width):
            continue
        elif len(present) >= 2 and not _is_empty_data(
            cells, [] if names is None else rows[names][1]
        ):
            neighbours = [rows[n][1] for n in (names, k + 1) if n is not None and n < len(rows)]
            beneath = names == k - 1 and cells[0] == ""
            if names is None or beneath or any(len(cells) >= len(other) for other in neighbours):
                names = k
    return None


def without_units(rows: Rows) -> tuple[Rows, list[str]]:
    """Without a row such as (kg), (cm) between the names and the data; and a note on it."""
    if (k := find_header(rows)) is None:
        return rows, []
    for place in range(max(k, 1), min(k + 2, len(rows))):
        (_, names), (line, cells) = rows[place - 1 : place + 1]
        pairs = [
            pair for pair in itertools.zip_longest(names, cells, fillvalue="") if pair[1] != ""
        ]
        if all(name != "" and _UNIT.fullmatch(str(cell)) for name, cell in pairs):
            return rows[:place] + rows[place + 1 :], [f"Line {line} was taken to give the units."]
    return rows, []


def _lacks_its_numbers(cells: list[Cell], names_above: list[Cell], width: int) -> bool:
    """Whether a row has a label and some blanks, beneath a name for each of the data's columns."""
    whole = len(names_above) == width and "" not in names_above[1:]
    return whole and cells[0] != "" and ("" in cells or len(cells) < width)


def _is_empty_data(cells: list[Cell], names_above: list[Cell]) -> bool:
    """Whether a row with no number is data with its numbers missing, and no row of names.

    A name can look like a missing value, as `na` does for the number of arms. But names do not
    repeat, and data come beneath names that are as many. Nobody writes a missing value as `nA`.
    """
    missing = [str(cell) for cell in cells if cell != "" and is_missing(cell)]
    missing = [text for text in missing if text not in ("nA", "nR")]
    repeated = len(set(missing)) < len(missing)
    return bool(missing) and (repeated or len(names_above) >= len(cells))


def column_names(rows: Rows, header: int) -> list[str]:
    """With the row above, where names repeat under its headings or leave gaps for them."""
    names = [text_of(cell) for cell in rows[header][1]]
    above = [str(cell) for cell in rows[header - 1][1]] if header else []
    if sum(map(bool, above)) < 2 or any(map(holds_numbers, above)):
        return names
    pairs = list(itertools.zip_longest(above, names, fillvalue=""))
    repeats = [k for k, name in enumerate(names) if name and names.count(name) > 1]
    if not repeats:
        return [name or upper for upper, name in pairs] if "" in names else names
    merged = [name or upper for upper, name in pairs]
    for block in _blocks(names, repeats):
        # A heading may sit over any of its block's columns, or over one just before them.
        own = [pairs[k][0] for k in block if pairs[k][0]]
        before = [upper for upper, _ in pairs[: block[0]] if upper]
        heading = own[0] if own else before[-1] if before else ""
        for k in block:
            merged[k] = f"{heading} {names[k]}".strip()
    return merged


def _blocks(names: list[str], places: list[int]) -> list[list[int]]:
    """A new block begins where a name comes round again."""
    blocks: list[list[int]] = [[]]
    for k in places:
        if any(names[k] == names[other] for other in blocks[-1]):
            blocks.append([])
        blocks[-1].append(k)
    return blocks
