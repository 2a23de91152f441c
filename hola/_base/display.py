"""Tables for a terminal and for Jupyter. Users' text is escaped in both."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from hola._base.status import Status, count_flags
from hola._base.types import Array, Numbers

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 100


def number(value: Numbers | None, digits: int = 4) -> str:
    """`digits` significant digits at least, and an exponent only for extreme sizes."""
    if value is None or math.isnan(value):
        return "" if value is None else "nan"
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    size = math.floor(math.log10(math.fabs(value)))
    if not -5 <= size < 7:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - size, 0)}f}"


def digits_for(lower: float, upper: float) -> int:
    """Enough to show three digits of an interval's length, though it lies far from 0."""
    if not 0 < upper - lower < math.inf:
        return 4
    size = max(abs(lower), abs(upper))
    return min(max(4, 3 + round(math.log10(size / (upper - lower)) - 0.2)), 12)


def probability(p: Numbers | None) -> str:
    """A p-value as text."""
    if p is None:
        return ""
    return "<1e-300" if p < 1e-300 else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"


def percent(level: float) -> str:
    """A share as text."""
    return f"{100 * level:.6g}%"


def printable(text: object) -> str:
    """One line, with no control character for a terminal to act on."""
    words = " ".join(str(text).split())
    return "".join("?" if unicodedata.category(c) == "Cc" else c for c in words)


class Block(NamedTuple):
    title: list[str]
    table: list[list[str]]  # with its header
    notes: list[str]
    left: int  # columns of text


class Summary(str):
    """Text that shows as a table in Jupyter."""

    blocks: tuple[Block, ...] = ()
    records: tuple[Mapping[str, object], ...] = ()  # the numbers in full, if they were kept

    @classmethod
    def of(
        cls,
        title: str,
        header: Sequence[str] = (),
        rows: Iterable[Sequence[str]] = (),
        notes: Iterable[str] = (),
        left: int = 1,
        records: Iterable[Mapping[str, object]] = (),
    ) -> Self:
        """A table whose first `left` columns are text, with a title above and notes below."""
        table = [[printable(cell) for cell in row] for row in (header, *rows) if row]
        lines = [printable(line) for line in title.splitlines()]
        notes = [printable(note) for note in notes if note]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        body = [
            "  ".join(
                cell.ljust(width) if k < left else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in table
        ]
        wrapped = [[_wrapped(line) for line in part] for part in (lines, notes)]
        made = cls("\n\n".join("\n".join(part) for part in (wrapped[0], body, wrapped[1]) if part))
        made.blocks, made.records = (Block(lines, table, notes, left),), tuple(records)
        return made

    @classmethod
    def joined(cls, *parts: "Summary") -> Self:
        made = cls("\n\n".join(part for part in parts if part))
        made.blocks = tuple(block for part in parts for block in part.blocks)
        made.records = tuple(record for part in parts for record in part.records)
        return made

    def to_frame(self) -> "pd.DataFrame":
        """A row for each record, with all its digits; or with none, the first table as printed."""
        import pandas as pd

        if self.records:
            return pd.DataFrame(self.records)
        header, *rows = next((block.table for block in self.blocks if block.table), [[]])
        return pd.DataFrame(rows, columns=header)

    @property
    def html(self) -> str:
        return "".join(_html(*block) for block in self.blocks)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def _wrapped(line: str) -> str:
    """Never inside "p = 0.05", or a flag."""
    tied = re.sub(r" ([=<]) ", "\0\\1\0", line)
    return textwrap.fill(tied, WIDTH, break_on_hyphens=False).replace("\0", " ")


def _html(title: list[str], table: list[list[str]], notes: list[str], left: int) -> str:
    def cells(row: list[str], tag: str) -> str:
        sides = ["left" if k < left else "right" for k in range(len(row))]
        return "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )

    rows = "".join(f"<tr>{cells(row, 'td' if k else 'th')}</tr>" for k, row in enumerate(table))
    above, below = (
        "".join(f"<p>{html.escape(line)}</p>" for line in part) for part in (title, notes)
    )
    body = f"<table>{rows}</table>" if table else ""
    # The classes stop MathJax from reading dollar signs in labels.
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}{body}{below}</div>'


class Shown:
    """A result whose `_table` is its repr."""

    def _table(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html


def status_note(status: Status | Array) -> str:
    if isinstance(status, Status):
        return f"Status: {status}. {status.advice}" if status else ""
    return "Statuses: " + ", ".join(f"{k} {n:,}" for k, n in count_flags(status).items()) + "."


def first_rows(count: int, most: int = 8) -> tuple[range, str]:
    return range(min(count, most)), f"The first {most} of {count:,}." if count > most else ""


def frozen(array: Array, single: bool) -> Array:
    """Read-only values for a user: the one member's, or the whole batch's."""
    if single and array.ndim == 1:
        return array[0]
    view = np.asarray(array[0] if single else array).view()
    view.flags.writeable = False
    return view


def frozen_status(status: Array, single: bool) -> Any:
    return Status(int(status[0])) if single and status.ndim == 1 else frozen(status, single)
