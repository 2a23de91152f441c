"""A column, whose type is settled once: declared by a frame, or guessed from a file's cells."""

import collections
import dataclasses
import datetime
import enum
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from hola._tables.numbers import (
    Cell,
    decimal_mark,
    is_missing,
    is_number,
    plain_numbers,
    readings,
)

# A file may mean these as missing values or as levels. Among numbers they are taken as missing.
_LEVELS_AMONG_TEXT = {"none", "null"}
DOUBTFUL = {"-", "--", "nr", *_LEVELS_AMONG_TEXT}
_SIGNS = re.compile(r"\+[+\-/]*|±")  # beside which "-" is a level too
_EPOCH = datetime.datetime(1970, 1, 1)


class Kind(enum.Enum):
    NUMBER = "a number"
    TRUTH = "true or false"
    DATE = "a date"
    FACTOR = "a factor"


class Origin(enum.Enum):
    DECLARED = enum.auto()  # by a frame's type
    TEXT = enum.auto()  # a frame's plain text, in which only a blank is missing
    FILE = enum.auto()  # a text file or a sheet, which has words for missing values


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    kind: Kind
    origin: Origin
    cells: np.ndarray  # as they were given: for labels, messages and cells such as 12/50
    missing: np.ndarray
    # The numbers, or days since 1970. NaN where a cell is missing, is text or is ambiguous.
    values: np.ndarray
    declared: tuple[Cell, ...] = ()  # a frame's categories, in their order
    mark: str | None = ""  # the decimal mark that its cells show; None if they show both

    @classmethod
    def of_numbers(cls, values: np.ndarray, kind: Kind = Kind.NUMBER) -> Self:
        """`values` has NaN where one is missing."""
        numbers = values.astype(float)
        truths = (
            _objects([False, True, None])[np.nan_to_num(numbers, nan=2).astype(int)]
            if kind is Kind.TRUTH
            else None
        )
        cells = values.copy() if truths is None else truths
        return cls(kind, Origin.DECLARED, cells, np.isnan(numbers), numbers)

    @classmethod
    def of_levels(cls, codes: np.ndarray, levels: Sequence[Cell]) -> Self:
        """A code of −1 is missing."""
        cells = _objects([*levels, None])[codes]
        nothing = np.full(len(codes), np.nan)
        return cls(Kind.FACTOR, Origin.DECLARED, cells, codes < 0, nothing, tuple(levels))

    @classmethod
    def guessed(cls, cells: Sequence[Cell], origin: Origin, points: bool = True) -> Self:
        """A column that is mostly numbers is one of numbers, and its other cells are mistakes.

        With `points`, a point is a decimal mark unless the column's own cells say otherwise.
        """
        given = _objects(cells)
        if points and (plain := plain_numbers(cells)) is not None:
            shown = any("." in str(x) and len(readings(str(x))) == 1 for x in cells)
            return cls(Kind.NUMBER, origin, given, np.isnan(plain), plain, (), "." * shown)
        counts = collections.Counter(cells)
        kind, mark = _kind_of(counts), decimal_mark(counts)
        signs = any(isinstance(cell, str) and _SIGNS.fullmatch(cell) for cell in counts)
        kept = _LEVELS_AMONG_TEXT | ({"-", "--"} if signs else set())
        blank = lambda cell: cell is None or cell != cell or cell == ""
        if kind is not Kind.FACTOR:
            lacks = is_missing
        elif origin is Origin.TEXT:
            lacks = blank
        else:
            lacks = lambda cell: blank(cell) or is_missing(cell) and not is_word_in(cell, kept)
        read = {cell: (lacks(cell), _value(cell, kind, mark, points)) for cell in counts}
        missing, values = np.array([read[cell] for cell in cells], float).reshape(-1, 2).T
        return cls(kind, origin, given, missing > 0, values, (), mark)

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[Cell]:
        return iter(self.cells.tolist())

    def take(self, index: np.ndarray) -> Self:
        parts = {name: getattr(self, name)[index] for name in ("cells", "missing", "values")}
        return dataclasses.replace(self, **parts)

    def same_as(self, other: "Column") -> bool:
        return self.texts == other.texts

    @property
    def is_numeric(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.TRUTH)

    @functools.cached_property
    def texts(self) -> list[str]:
        return [text_of(cell) for cell in self.cells.tolist()]

    @property
    def labels(self) -> list[str]:
        """The texts, with none where a value is missing."""
        return ["" if gone else x for x, gone in zip(self.texts, self.missing, strict=True)]

    @property
    def levels(self) -> list[Cell]:
        """Those that occur: in a frame's order if it declares one, and otherwise sorted."""
        if self.declared:
            present = set(self.cells[~self.missing])
            return [level for level in self.declared if level in present]
        return sorted(set(np.array(self.texts, object)[~self.missing]))

    @property
    def unreadable(self) -> np.ndarray:
        """The cells that are there, and are no number."""
        found = ~self.missing & np.isnan(self.values)
        found[found] = [not is_number(cell) for cell in self.cells[found]]
        return found

    def as_factor(self) -> Self:
        """For where a user says that it is one. A word such as "none" is then a level.

        Numbers stay numbers unless there is such a word among them, so that they sort as numbers.
        """
        if self.kind is Kind.DATE or np.any(np.abs(self.values) > 2**53):  # as a long code is
            return dataclasses.replace(self, kind=Kind.FACTOR)
        if self.origin is Origin.DECLARED:
            return self
        missing = self.missing.copy()
        missing[missing] = [not is_word_in(cell, DOUBTFUL) for cell in self.cells[missing]]
        wordy = (missing != self.missing).any() or self.unreadable.any()
        return dataclasses.replace(self, missing=missing, kind=Kind.FACTOR if wordy else self.kind)

    def words_for_missing(self) -> collections.Counter[str]:
        """The text that was taken as a missing value, and how often."""
        return collections.Counter(x for x in self.cells[self.missing] if isinstance(x, str) and x)


def is_word_in(cell: Cell, words: set[str]) -> bool:
    return isinstance(cell, str) and re.sub("[−‐‑‒–—]", "-", cell).lower() in words


def text_of(cell: Cell) -> str:
    if cell is None or cell != cell:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell % 1 == 0 else str(cell)


def days_of(date: datetime.date) -> float:
    """Since 1970. A time with a zone counts in UTC, so that it never runs backwards."""
    if not isinstance(date, datetime.datetime):
        return float((date - _EPOCH.date()).days)
    epoch = _EPOCH.replace(tzinfo=date.tzinfo and datetime.UTC)
    return (date - epoch) / datetime.timedelta(1)


def _objects(cells: Sequence[Cell]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def _kind_of(counts: collections.Counter[Cell]) -> Kind:
    present = {cell: count for cell, count in counts.items() if not is_missing(cell)}
    if present and all(isinstance(cell, bool) for cell in present):
        return Kind.TRUTH
    if present and all(isinstance(cell, datetime.date) for cell in present):
        return Kind.DATE
    numbers = sum(count for cell, count in present.items() if is_number(cell))
    return Kind.NUMBER if 2 * numbers >= sum(present.values()) else Kind.FACTOR


def _value(cell: Cell, kind: Kind, mark: str | None, points: bool) -> float:
    if isinstance(cell, datetime.date):
        return days_of(cell) if cell == cell and kind is Kind.DATE else np.nan
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else np.nan
    found = readings(cell) if kind is Kind.NUMBER else {}
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    mark = "." if mark == "" and points and "," not in cell else mark
    return found.get(mark or "", np.nan)
