"""CSV and JSON output."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

Record: TypeAlias = dict[str, Any]  # as JSON has them


def as_csv(records: Sequence[Mapping[str, Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: object) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return "" if value is None or value != value else value

    text = io.StringIO()
    names = list(dict.fromkeys(name for record in records for name in record))
    rows: list[list[object]] = [
        [*names],
        *([record.get(name) for name in names] for record in records),
    ]
    csv.writer(text, lineterminator="\n").writerows([map(cell, row) for row in rows])
    # Excel reads accents rightly only after a byte-order mark.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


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
