"""Bytes to text, in whatever encoding a spreadsheet chose."""

import codecs
import re

from hola._base.errors import HolaError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]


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
        notes.append(f"The file is not valid UTF-8. It was read as {encoding}: check the labels.")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise HolaError("The file is not text or a spreadsheet. Save it as CSV or xlsx.")
    return text, notes


def _code_page(content: bytes) -> str:
    """A few accented letters are too little to detect from; whole words of them are enough."""
    lenient = content.decode(errors="replace")
    if 2 * lenient.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", lenient)) - 1:
        return "utf-8"  # with a stray byte
    if not re.search(rb"[\x80-\xff]{3}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content[: 2**16], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
