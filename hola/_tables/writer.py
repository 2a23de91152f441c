"""CSV and JSON output."""

import csv
import io
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Record: TypeAlias = dict[str, Any]  # as JSON has them


def as_csv(records: Iterable[Mapping[str, object]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe.

    An iterator's records must all have the same keys, and are never all in memory at once.
    """

    def cell(value: object) -> object:
        if type(value) is float:  # by far the commonest
            return value if value == value else ""
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return "" if value is None or value != value else value

    text = io.StringIO()
    telling = records if isinstance(records, Sequence) else list(itertools.islice(records, 1))
    records = records if telling is records else itertools.chain(telling, records)
    names = list(dict.fromkeys(itertools.chain.from_iterable(telling)))
    rows = itertools.chain([names], (map(record.get, names) for record in records))
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    # Excel reads accents rightly only after a byte-order mark.
    whole = text.getvalue()
    return whole.encode("utf-8" if whole.isascii() else "utf-8-sig")


def strict(value: object) -> Any:
    """Plain Python values, with None for NaN and ±∞, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: strict(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(value: object) -> str:
    return json.dumps(strict(value), indent=2, allow_nan=False)
