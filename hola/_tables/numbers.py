"""Numbers as people type them. Where 1,234 or 1.234 could be either, its column decides."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

Cell: TypeAlias = str | float | None  # a frame may hold other things, which then count as text

MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "nr", ".", "-", "--", "<na>", "n.a."}
MISSING |= {"not estimable", "not reported"}
_TO_ASCII = dict.fromkeys(map(ord, "−‐‑‒–—"), "-") | {ord("·"): ".", ord("’"): "'"}
_TO_ASCII |= {code + 0xFEE0: chr(code) for code in range(0x2B, 0x3A)}  # full-width digits and signs
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060\xad"))
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
_CLEAR = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))", re.ASCII)  # the usual cell: no thousands
_SPACED = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+([.,]\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_OF_BARE_NUMBERS = dict.fromkeys(map(ord, "0123456789.-+eE"))
_OTHER = {".": ",", ",": "."}


def tidy(text: str) -> str:
    """No invisible characters, no space at the ends, and one kind of space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def ascii_signs(text: str) -> str:
    return text.translate(_TO_ASCII)


def is_missing(cell: Cell) -> bool:
    if isinstance(cell, str):
        return (cell if cell.isascii() else ascii_signs(cell)).lower() in MISSING
    return cell is None or cell != cell


@functools.lru_cache(2**16)
def readings(text: str) -> Mapping[str, float]:
    """What `text` means with "." for the decimal mark and with ",", where it means anything."""
    if _CLEAR.fullmatch(text):
        return {".": float(text)}
    text = text.translate(_TO_ASCII).lower().lstrip("'")
    text = re.sub(r"^([+-]) ", r"\1", text) if " " in text else text
    if _SPACED.fullmatch(text):
        text = text.replace(" ", "").replace("'", "")
    found = {}
    for mark, other in _OTHER.items():
        whole, point, fraction = text.partition(mark)
        if other in whole and _GROUPED[other].fullmatch(whole):
            whole = whole.replace(other, "")
        plain = whole + "." * bool(point) + fraction
        if other not in whole + fraction and _PLAIN.fullmatch(plain):
            found[mark] = float(plain)
    return found


def plain_numbers(cells: Sequence[Cell]) -> np.ndarray | None:
    """Read at once, with a point for decimals, if each cell is text with a bare number."""
    try:
        bare = not "".join(cells).translate(_OF_BARE_NUMBERS)  # type: ignore[arg-type]
        return np.array(cells, float) if bare else None
    except (TypeError, ValueError):
        return None


def is_number(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(readings(cell))
    return isinstance(cell, int | float) and not math.isnan(cell)


def decimal_mark(cells: Iterable[Cell]) -> str | None:
    """The mark that the unambiguous cells use: "", if there are none, and None if they differ."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell and "." not in marks):
            found = readings(cell)
            if len(found) == 1:
                marks.update(found)
    return None if len(marks) > 1 else "".join(marks)
