"""Bytes to text."""

import codecs

from hola._base.errors import HolaError

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# Any other code page would win some small files from UTF-8 or cp1252.
_CODE_PAGES = ["cp1252", "cp1253", "cp1255", "cp1256", "cp1257", "cp949"]
_ADVICE = 'name its encoding by encoding= or --encoding, such as "cp1250" or "shift_jis"'


def decode(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its code page was a guess."""
    from charset_normalizer import from_bytes

    try:
        tried = [codecs.lookup(encoding).name] if encoding else _UNICODE + _CODE_PAGES
    except LookupError:
        raise HolaError(f"There is no encoding called {encoding!r}.") from None
    found = from_bytes(content, cp_isolation=tried, threshold=1.0 if encoding else 0.2).best()
    if found is None or "\x00" in (text := str(found).rstrip("\x00\x1a")):
        kind = f"{encoding} text" if encoding else "a spreadsheet, or text that hola recognises"
        raise HolaError(f"The file is not {kind}. Save it as UTF-8 CSV or as xlsx, or {_ADVICE}.")
    doubt = f"The file was read as {found.encoding}. If its labels are garbled, {_ADVICE}."
    return text, [doubt] * (not encoding and found.encoding in _CODE_PAGES)
