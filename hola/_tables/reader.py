"""CSV, TSV, spreadsheets, Stata files and standard input, with the header found wherever it is."""

import csv
import dataclasses
import gzip
import io
import itertools
import os
import re
import sys
import zlib
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from hola import datasets
from hola._base.errors import HolaError, quoted
from hola._tables.column import text_of
from hola._tables.compound_cells import holds_numbers
from hola._tables.decoding import decode
from hola._tables.frames import Frame
from hola._tables.header import SAMPLE, Rows, column_names, filled, find_header, without_units
from hola._tables.notes import Omission
from hola._tables.numbers import Cell, is_number
from hola._tables.spreadsheet import is_spreadsheet, sheet_rows
from hola._tables.stata import is_stata, stata_table
from hola._tables.table import Table

MAX_BYTES, _MAX_MATRIX_BYTES = 50 * 2**20, 300 * 2**20
_DELIMITERS = ("\t", ";", ",", "|")
_GAP = re.compile(r" *\t[ \t]*| {2,}")  # between columns that someone has lined up by hand


Source: TypeAlias = Frame | Table | str | os.PathLike[str]


def as_table(data: Source, sheet: str | None = None, encoding: str | None = None) -> Table:
    """The one door for data: a frame, a mapping, a path, "-" for standard input, "example:NAME"."""
    if isinstance(data, Table):
        return data
    if not isinstance(data, str | os.PathLike):
        return Table.of_frame(data)
    table = _read(_content(os.fspath(data), MAX_BYTES), sheet, encoding)
    flags = {"--sheet": sheet, "--encoding": encoding}
    given = [word for flag, x in flags.items() if x for word in (flag, x)]
    return dataclasses.replace(table, source=(os.fspath(data), *given))


def as_matrix(data: Source, encoding: str | None) -> Table:
    """As `as_table`, for numbers with names in their first row. A file may be far larger."""
    if not isinstance(data, str | os.PathLike):
        return as_table(data)
    content = _content(os.fspath(data), _MAX_MATRIX_BYTES)
    if len(content) <= MAX_BYTES:
        return _read(content, None, encoding, headed=True)
    import pandas as pd

    text, notes = decode(content, encoding)
    start = text[: text.find("\n", 2**18)]
    delimiter, rows = _split(start)
    (line, names), *_ = _with_row_names(rows, start, headed=True)
    how = {"sep": r"\s+" if delimiter == " " else delimiter, "skiprows": line, "dtype": {0: str}}
    try:
        frame = pd.read_csv(io.StringIO(text), names=range(len(names)), **how)  # type: ignore[call-overload]
    except ValueError as error:
        raise HolaError(f"The file cannot be read as a table: {str(error).strip()}") from None
    table = Table.of_frame(frame.set_axis(_headings(names), axis=1))
    return dataclasses.replace(table, index=None, lines=line + table.rows).noting(*notes)


def credited(source: str, sheet: str | None, encoding: str | None) -> Table:
    """A command's table. An example has a note that says where it is from."""
    table, sources = as_table(source, sheet, encoding), datasets.SOURCES | datasets.FOR_REGRESSION
    name = source.removeprefix("example:")
    return table if name == source else table.noting(f"Data: {sources[name]}")


def _read(content: bytes, sheet: str | None, encoding: str | None, headed: bool = False) -> Table:
    """If it is `headed`, its first row has names, though they be numbers or one too few."""
    if is_stata(content):
        return stata_table(content)
    if is_spreadsheet(content):
        rows, notes = sheet_rows(content, sheet)
        return _table(rows, ",", headed).noting(*notes)
    text, notes = decode(content, encoding)
    delimiter, rows = _split(text)
    notes += _short_lines(rows) if delimiter == " " else []
    return _table(_with_row_names(rows, text, headed), delimiter, headed).noting(*notes)


def _with_row_names(rows: Rows, text: str, headed: bool) -> Rows:
    """R's write.table gives each row a name, and puts no heading above those."""
    if len(rows) < 3 or any(len(cells) != len(rows[0][1]) + 1 for _, cells in rows[1:]):
        return rows
    firsts = [cells[0] for _, cells in rows[1:]]
    counted = firsts == [str(k) for k in range(1, len(rows))]
    distinct = len(set(firsts)) == len(firsts)
    if headed or text.startswith('"') and distinct or counted and "," not in text:
        return [(rows[0][0], ["", *rows[0][1]]), *rows[1:]]
    return rows


def _content(source: str, most: int) -> bytes:
    """Unpacked, if it is gzip's."""
    if source.startswith("example:"):
        return datasets.path(source.removeprefix("example:")).read_bytes()
    try:
        if source == "-":
            content = sys.stdin.buffer.read(most + 1)
        else:
            with open(source, "rb") as file:
                content = file.read(most + 1)
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as packed:
                content = packed.read(most + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise HolaError(f"Cannot unpack {source}: it is cut short or damaged.") from None
    except OSError as error:
        raise HolaError(f"Cannot read {source}: {error.strerror}.") from None
    if len(content) > most:
        raise HolaError(f"The file is too large: the limit is {most // 2**20:,} MB.")
    return content


def _parse(text: str, delimiter: str, most: int | None = None) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows: Rows = []
    may_swallow = most is None and '"' in text
    try:
        for cells in itertools.islice(reader, most):
            if may_swallow and any("\n" in cell and cell.count(delimiter) > 1 for cell in cells):
                start = rows[-1][0] + 1 if rows else 1
                raise HolaError(
                    f"Line {start} opens a quotation mark that swallows the rows below it."
                )
            rows.append((reader.line_num, [*cells]))
    except csv.Error as error:
        raise HolaError(f"Line {reader.line_num} cannot be read as a table: {error}.") from None
    return filled(rows)


def _split(text: str) -> tuple[str, Rows]:
    """By the delimiter that yields the most numbers under a header. " " is any white space."""

    def merit(text: str, delimiter: str) -> int:
        rows = _parse(text[: 2**20], delimiter, SAMPLE)
        header = find_header(rows)
        if header is None:
            return 0
        width = len(rows[header][1])
        return sum(sum(map(holds_numbers, cells[:width])) for _, cells in rows[header + 1 :])

    if declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text):
        return declared[1], _parse(text, declared[1])[1:]
    merits = {delimiter: merit(text, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(merits, key=lambda name: merits[name])
    if merits[delimiter] and delimiter != "\t":
        return delimiter, _parse(text, delimiter)
    spaced = [(text.replace("\t", " "), " "), (_lined_up(text), "\t")]
    best = max(spaced, key=lambda way: (_is_regular(*way), merit(*way)))
    if merit(*best) > merits[delimiter] and (_is_regular(*best) or not merits[delimiter]):
        return " ", _parse(*best)
    if not merits[delimiter]:  # there may be no number in it, and then the first line has the names
        first = text.lstrip()[: 2**20].split("\n", 2)[:2]
        delimiter = max((",", *_DELIMITERS), key=lambda x: [line.count(x) for line in first])
    return delimiter, _parse(text, delimiter)


def _lined_up(text: str) -> str:
    """With one tab for each gap. Where a line has such gaps, a single space is part of a label."""
    lines = (line.strip() for line in text.splitlines())
    return "\n".join(_GAP.sub("\t", x) if _GAP.search(x) else x.replace(" ", "\t") for x in lines)


def _is_regular(text: str, delimiter: str) -> bool:
    """Whether each line of numbers has a cell for each name."""
    rows = _parse(text[: 2**20], delimiter, SAMPLE)
    if (header := find_header(rows)) is None:
        return False
    data = (cells for _, cells in rows[header + 1 :] if sum(map(holds_numbers, cells)) > 1)
    return all(len(cells) == len(rows[header][1]) for cells in data)


def _short_lines(rows: Rows) -> list[str]:
    """White space cannot show which of a line's cells is the empty one."""
    if (header := find_header(rows)) is None:
        return []
    short = [line for line, cells in rows[header + 1 :] if len(cells) < len(rows[header][1])]
    doubt = "fewer cells than the header, and the last were taken as empty. Write NA in each gap."
    return [Omission(f"The lines {quoted(short)} have {doubt}")] if short else []


def _table(rows: Rows, separator: str, headed: bool) -> Table:
    if not rows:
        raise HolaError("The file is empty.")
    rows, notes = without_units(rows)
    header = find_header(rows)
    if header is None and len(rows) > 1 and not any(map(holds_numbers, rows[0][1])):
        narrow = all(len(cells) == 1 for _, cells in rows)
        wordy = not any(holds_numbers(cell) for _, cells in rows for cell in cells)
        header = 0 if narrow or wordy else None
    if header is None and headed and len(rows) > 1:
        header = 0
    if header is None:
        raise HolaError("The file has no row of column names with rows of numbers below it.")
    names, body = column_names(rows, header), rows[header + 1 :]
    for line, cells in body:
        if len(cells) > len(names):
            raise HolaError(
                f"Line {line} has {len(cells)} cells, but the header on line {rows[header][0]} has "
                f"{len(names)}. Is a name missing, or is a comma in a label or a number not quoted?"
            )
    columns = [[cells[k] if k < len(cells) else "" for _, cells in body] for k in range(len(names))]
    table = Table.of_cells(
        _headings(names), columns, np.array([line for line, _ in body]), separator
    )
    above = [line for line, cells in rows[:header] if sum(map(is_number, cells)) > 1]
    return table.noting(
        *notes, *(Omission(f"Line {line} is above the header, and was not read.") for line in above)
    )


def _headings(names: Iterable[Cell]) -> list[str]:
    return [text_of(name) or f"column {k + 1}" for k, name in enumerate(names)]
