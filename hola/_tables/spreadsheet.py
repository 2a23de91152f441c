"""The rows of a workbook's sheet, as someone who opens the workbook sees them."""

import io
import re
import zipfile
import zlib
from typing import TYPE_CHECKING, cast
from xml.etree import ElementTree

from hola._base.errors import HolaError, check_choice, quoted
from hola._tables.header import Rows, filled, find_header
from hola._tables.notes import Omission
from hola._tables.numbers import Cell

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_MAX_UNPACKED = 300 * 2**20
_MAX_CELLS = 20_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row (?=[^>]*\bhidden="(?:1|true)")[^>]*?\br="(\d+)"')
_Corners = tuple[tuple[int, int], tuple[int, int]]  # of a range of cells, as rows and columns


def is_spreadsheet(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_rows(content: bytes, sheet: str | None) -> tuple[Rows, list[str]]:
    """The named sheet, or else the first visible one with a table; and notes on the rest."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive:
            _check_size(archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None:
            check_choice("sheet", sheet, book.sheet_names)
        name, notes = (sheet, []) if sheet else _chosen_sheet(book)
        # calamine cannot read the merged cells of an ODS file.
        is_ods = archive is not None and "content.xml" in archive.namelist()
        loaded = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
        rows = _rows(loaded, None if is_ods else loaded.merged_cell_ranges)
        hidden = _hidden_lines(archive, name) if archive else set()
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError) as error:
        raise HolaError(f"The file cannot be read as a spreadsheet: {error}.") from None
    if unseen := [line for line, _ in rows if line in hidden]:
        notes.append(
            f"The sheet hides the lines {quoted(unseen)}, and they were read with the others. "
            "To leave them out, delete them or use --subset."
        )
    return rows, notes


def _chosen_sheet(book: "CalamineWorkbook") -> tuple[str, list[str]]:
    from python_calamine import SheetVisibleEnum

    hidden = {x.name for x in book.sheets_metadata if x.visible != SheetVisibleEnum.Visible}
    sheet = lambda name: book.get_sheet_by_name(name, load_merged_cells=False)
    wide = [name for name in book.sheet_names if sheet(name).width > 1]
    tables = [name for name in wide if find_header(_rows(sheet(name))) is not None]
    first, *others = sorted(tables or wide or book.sheet_names[:1], key=hidden.__contains__)
    if not (others or first in hidden):
        return first, []
    shown = lambda name: repr(name) + " (hidden)" * (name in hidden)
    unread = f", and not {', '.join(map(shown, others))}" * bool(others)
    return first, [Omission(f"Read the sheet {shown(first)}{unread}: see --sheet.")]


def _rows(sheet: "CalamineSheet", merged: list[_Corners] | None = None) -> Rows:
    """Below the header, a cell that is merged over several rows holds for each of them."""
    cells = cast(list[list[Cell]], sheet.to_python(skip_empty_area=False))
    rows = filled(enumerate(cells, 1))
    if not merged or (header := find_header(rows)) is None:
        return rows
    for (top, column), (bottom, _) in merged:
        if rows[header][0] <= top < len(cells) and column < len(cells[top]):
            for row in cells[top + 1 : bottom + 1]:
                row[column] = cells[top][column]
    return filled(enumerate(cells, 1))


def _hidden_lines(archive: zipfile.ZipFile, sheet: str) -> set[int]:
    """Those that a filter or a person has hidden. Only xlsx says which they are."""
    try:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}"))
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        entry = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
        link = next(value for name, value in entry.items() if name.endswith("}id"))
        path = next(x.attrib["Target"] for x in links if x.get("Id") == link)
        content = archive.read(path[1:] if path.startswith("/") else f"xl/{path}")
    except (KeyError, StopIteration, ElementTree.ParseError):
        return set()
    return set(map(int, _HIDDEN_ROW.findall(content)))


def _check_size(archive: zipfile.ZipFile) -> None:
    """A small file can unpack to a huge one, and one far-off cell makes a huge sheet."""
    if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED:
        raise HolaError(
            f"The workbook is too large: the limit is {_MAX_UNPACKED // 2**20} MB unpacked."
        )
    for name in archive.namelist():
        if "worksheets/" in name and (cells := _FILLED_CELL.findall(archive.read(name))):
            letters = max((column for column, _ in cells), key=lambda column: (len(column), column))
            width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))
            height = max(int(row) for _, row in cells)
            if width * height > _MAX_CELLS:
                raise HolaError(
                    f"A sheet is too large: it reaches {letters.decode()}{height}, and the limit "
                    f"is {_MAX_CELLS:,} cells."
                )
