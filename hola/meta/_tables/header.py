"""Find the column names among a file's first rows. They may take two."""

import itertools

from hola.meta._tables.cells import holds_numbers
from hola.meta._tables.numbers import Cell, is_missing

SAMPLE = 200  # rows that decide the delimiter and the header
Rows = list[tuple[int, list[Cell]]]  # each with its line


def find_header(rows: Rows) -> int | None:
    """The last row of names above the first row of data. Titles and headings are narrower."""
    names = None
    for k, (_, cells) in enumerate(rows[:SAMPLE]):
        filled = [cell for cell in cells if cell != ""]
        if any(map(holds_numbers, filled)):
            if names is not None and 2 * len(rows[names][1]) >= len(cells):
                return names
        elif not any(map(is_missing, filled)) and len(filled) >= 2:
            neighbours = [rows[n][1] for n in (names, k + 1) if n is not None and n < len(rows)]
            beneath = names == k - 1 and cells[0] == ""
            if names is None or beneath or any(len(cells) >= len(other) for other in neighbours):
                names = k
    return None


def column_names(rows: Rows, header: int) -> list[str]:
    """With the row above, where names repeat under its headings or leave gaps for them."""
    names = [str(cell) for cell in rows[header][1]]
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
