"""The rows of a workbook's sheet."""

import io
import re
import zipfile
import zlib
from typing import Any

from hola import HolaError
from hola.toolkit import check_choice, quoted

_MAX_UNPACKED = 300 * 2**20
_MAX_CELLS = 20_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)(\d+)"[^>]*(?<!/)>')


def is_spreadsheet(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheet_rows(content: bytes, sheet: str | None) -> tuple[list[Any], list[str]]:
    """The named sheet, or else the first with data, with a note if there are others."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_size(zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None:
            check_choice("sheet", sheet, book.sheet_names)
        names = (
            [sheet]
            if sheet
            else [n for n in book.sheet_names if book.get_sheet_by_name(n).width > 1]
        )
        names = names or book.sheet_names[:1]
        rows = book.get_sheet_by_name(names[0]).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError) as error:
        raise HolaError(f"The file cannot be read as a spreadsheet: {error}.") from None
    others = f"Read the sheet {names[0]!r}, and not {quoted(names[1:])}: see --sheet."
    return rows, [others] if len(names) > 1 else []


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
