"""Cells that hold several numbers, as papers print them: 12/50, 1.2 (0.8 to 1.9), 5.1 ± 2.0."""

import re
import unicodedata
from collections.abc import Sequence

from hola._tables.numbers import Cell, ascii_signs, is_missing, is_number

_DIGITS = r"(?:\d{1,3}(?:,\d{3})+\.\d+|\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?"
_COUNT = r"\d{1,3}(?:[,. ']\d{3})+|\d+"
_NUMBER = rf"[+-]? ?{_DIGITS}"
_PERCENT = rf"(?: ?[(\[] ?{_DIGITS} ?%? ?[)\]])?"
_LEVEL = r"(?:(?P<level>\d\d(?:\.\d+)?) ?% ?)?(?:c\.?r?[il]\.?|confidence interval)? ?[:=,]? ?"
_LIMITS = rf"{_LEVEL}[(\[]? ?(?P<lower>{_NUMBER}) ?(?:to|-|~|;|,|:| ) ?(?P<upper>{_NUMBER}) ?[)\]]*"
_SIZE = rf"(?:[,;]? ?[(\[]? ?n ?= ?(?P<n>{_COUNT}) ?[)\]]?)?"
_FOOTNOTE = r"[*†‡§]*"
_FORMS = {
    kind: re.compile(pattern + _FOOTNOTE)
    for kind, pattern in {
        "fraction": rf"(?P<events>{_COUNT}) ?(?:/|of|out of) ?(?P<n>{_COUNT}){_PERCENT}",
        "share": rf"(?P<events>{_COUNT}) ?[(\[] ?{_DIGITS} ?% ?[)\]]",
        "spread": rf"(?P<centre>{_NUMBER}) ?(?:[(\[]? ?(?:±|\+ ?/? ?-)|[(\[]|(?=s[de]))"
        rf" ?(?:(?P<said>sd|se)m? ?[:=]? ?)?(?P<spread>{_DIGITS}) ?[)\]]?{_SIZE}",
        "limits": _LIMITS,
        "interval": rf"(?:(?P<said>[a-z]{{2,3}}) ?[:=,]? ?)?(?P<centre>{_NUMBER})"
        rf"(?: ?[(\[] ?|[,;] | (?=\d\d ?%|ci)){_LIMITS}",
    }.items()
}


def parts(cell: Cell) -> tuple[str, dict[str, str]] | None:
    """The cell's form and its parts by name, if it has several."""
    if not isinstance(cell, str) or len(cell) > 80 or is_number(cell):
        return None
    text = ascii_signs(unicodedata.normalize("NFKC", cell)).replace("⁄", "/").lower()
    for kind, form in _FORMS.items():
        if found := form.fullmatch(text):
            return kind, {name: part for name, part in found.groupdict().items() if part}
    return None


def holds_numbers(cell: Cell) -> bool:
    return is_number(cell) or parts(cell) is not None


def form_of(cells: Sequence[Cell]) -> str | None:
    """The form that most of a column's first cells have."""
    present = [cell for cell in cells[:200] if not is_missing(cell)]
    kinds = [found[0] for cell in present if (found := parts(cell))]
    kind = max(dict.fromkeys(kinds), key=kinds.count, default=None)
    return kind if kind and 2 * kinds.count(kind) >= len(present) else None
