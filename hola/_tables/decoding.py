"""Bytes to text, in whatever encoding a spreadsheet chose."""

import codecs
import re

from hola._errors import HolaError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(content: bytes) -> tuple[str, list[str]]:
    """The text, and a note if the encoding was a guess."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = (content[k:4000:2].count(0) for k in (0, 1))
    if encoding is None and 4 * max(even, odd) > len(content[:4000]):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise HolaError(
                f"The file starts as {encoding} text, but is cut short or damaged."
            ) from None
        encoding = _code_page(content)
        text = content.decode(encoding, errors="replace")
        notes.append(f"The file is not UTF-8. It was read as {encoding}: check the labels.")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise HolaError("The file is not text or a spreadsheet. Save it as CSV or xlsx.")
    return text, notes


def _code_page(content: bytes) -> str:
    """A few accented letters are too little to detect from; whole words of them are enough."""
    if not re.search(rb"[\x80-\xff]{3}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content[: 2**16]).best()
    return best.encoding if best else "cp1252"
