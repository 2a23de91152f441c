"""A table of typed columns, whose errors name the row and the column. It needs no pandas."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from hola._base.errors import HolaError, quoted, unknown, warn
from hola._tables import frames
from hola._tables.column import Column, Kind, Origin
from hola._tables.notes import Omission
from hola._tables.numbers import Cell, is_missing, readings

if TYPE_CHECKING:
    import pandas as pd


def key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold()) or name


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    columns: dict[str, Column]
    rows: np.ndarray  # each row's number among the data, from 1
    lines: np.ndarray | None = None  # and its line in the file
    index: "pd.Index | None" = None  # or its label in a pandas frame
    separator: str = ","  # between a file's cells, which tells something of its decimal mark
    notes: tuple[str, ...] = ()
    source: tuple[str, ...] = ()  # how a command names it

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, Column]]) -> Self:
        """A name that comes again gets a number."""
        named: dict[str, Column] = {}
        for name, column in pairs:
            tries = (name if k == 0 else f"{name} ({k + 1})" for k in itertools.count())
            named[next(free for free in tries if free not in named)] = column
        if len(set((lengths := {k: len(v) for k, v in named.items()}).values())) != 1:
            raise HolaError(f"The columns differ in length: {lengths}.")
        if not (count := max(lengths.values())):
            raise HolaError("The data have no rows.")
        return cls(named, 1 + np.arange(count))

    @classmethod
    def of_frame(cls, frame: object) -> Self:
        """From a mapping, or a pandas, Polars or Arrow frame."""
        pairs = frames.named_values(frame)
        index = next((x for _, values in pairs if (x := frames.index_of(values)) is not None), None)
        table = cls.of(
            (n, frames.column_of(n, frames.aligned(repr(n), x, index))) for n, x in pairs
        )
        return dataclasses.replace(table, index=index)

    @classmethod
    def of_cells(
        cls, names: Sequence[str], columns: Sequence[list[Cell]], lines: np.ndarray, separator: str
    ) -> Self:
        """From a text file, or from a sheet, whose separator counts as a comma."""
        guessed = (Column.guessed(cells, Origin.FILE, separator == ",") for cells in columns)
        table = cls.of(zip(names, guessed, strict=True))
        return dataclasses.replace(table, lines=lines, separator=separator)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, places: np.ndarray) -> Self:
        return dataclasses.replace(
            self,
            columns={name: column.take(places) for name, column in self.columns.items()},
            rows=self.rows[places],
            lines=None if self.lines is None else self.lines[places],
            index=None if self.index is None else self.index[places],
        )

    def noting(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def warning(self, text: str) -> Self:
        """As a note and as a warning, once."""
        if text in self.notes:
            return self
        warn(text)
        return self.noting(text)

    def with_column(self, name: str, values: object) -> Self:
        column = frames.column_of(name, frames.aligned(name, values, self.index))
        if len(column) != len(self):
            raise HolaError(f"{name} has {len(column)} values, but the data have {len(self)} rows.")
        return dataclasses.replace(self, columns={**self.columns, name: column})

    def with_cells(self, name: str, cells: Sequence[Cell]) -> Self:
        """A column that is made of parts of others' cells, and is read as they would be."""
        return self.with_column(name, Column.guessed(cells, Origin.FILE, self.separator == ","))

    @functools.cached_property
    def _by_key(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.columns:
            found.setdefault(key(re.sub(r" \(\d+\)$", "", name)), []).append(name)
        return found

    def matching(self, name: str) -> list[str]:
        return self._by_key.get(key(name), [])

    def find(self, *names: str) -> str | None:
        """The column with one of these names in any spelling. Two that differ are an error."""
        found = [column for name in names for column in self.matching(name)]
        if not all(self.columns[other].same_as(self.columns[found[0]]) for other in found[1:]):
            raise HolaError(
                f"The columns {quoted(found)} could each be {names[0]!r}, and they differ. "
                "Remove one, or name the one to use."
            )
        return found[0] if found else None

    def named(self, name: str) -> str:
        twice = f"{name} (2)" in self.columns
        found = name if name in self.columns and not twice else self.find(name)
        if found is None:
            raise unknown("column", name, self.columns)
        return found

    def place(self, k: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[k]})"
        return f"row {self.rows[k]}{line}"

    def error(self, k: int, column: str, cause: str) -> HolaError:
        place = self.place(k)
        return HolaError(f"{place[0].upper()}{place[1:]}, column {column!r}: {cause}.")

    def require(self, good: np.ndarray, column: str, rule: str) -> None:
        if not good.all():
            k = int(np.argmin(good))
            raise self.error(k, column, f"{rule}, but it is {self.columns[column].cells[k]}")

    def is_numeric(self, name: str) -> bool:
        return self.columns[name].is_numeric

    def texts(self, name: str) -> list[str]:
        return list(self.columns[name].texts)

    def numbers(self, name: str, whole: bool = False, advice: str = "") -> np.ndarray:
        """NaN where a cell is missing. In a column of counts, 1,234 can only be thousands."""
        column = self.columns[name]
        values = column.values * (np.nan if column.kind is Kind.DATE else 1)
        with np.errstate(invalid="ignore"):
            unsettled = ~column.missing & (np.isnan(values) | whole & (values % 1 != 0))
        for k in np.flatnonzero(unsettled).tolist():
            values[k] = self._number(k, name, whole, advice)
        self.require(~np.isinf(values), name, "a number must be finite")
        return values

    def _number(self, k: int, name: str, whole: bool, advice: str) -> float:
        """A cell that its own column does not settle."""
        column = self.columns[name]
        if isinstance(cell := column.cells[k], int | float | np.number) or is_missing(cell):
            return np.nan if is_missing(cell) else float(cell)
        if not (found := readings(cell) if isinstance(cell, str) else {}):
            raise self.error(k, name, f"{str(cell)[:40]!r} is not a number{advice}")
        values = set(found.values())
        if whole and len(values) > 1 and not cell.endswith("000"):
            values = {value for value in values if value % 1 == 0}
        if len(values) == 1:
            return values.pop()
        if not np.isnan(column.values[k]):
            return column.values[k]
        mark = None if column.mark is None else self._mark_elsewhere
        if mark == "" and self.separator != ";" and "," not in cell:
            return found["."]  # semicolons come from where 1.234 may well mean a thousand
        if not mark:
            raise self.error(
                k, name, f"{cell!r} could be {found['.']:g} or {found[',']:g}. Save the file "
                "without thousands separators, and with a point for decimals",
            )  # fmt: skip
        if mark == "," and "." in cell and name not in self._doubted:
            self._doubted.add(name)
            warn(f"In {name!r}, {cell} was read as {found[',']:g}: others have decimal commas.")
        return found[mark]

    @functools.cached_property
    def _mark_elsewhere(self) -> str | None:
        """The decimal mark of the columns that show one: "" if none does, None if they differ."""
        marks = {column.mark for column in self.columns.values() if column.is_numeric} - {""}
        return marks.pop() if len(marks) == 1 else None if marks else ""

    @functools.cached_property
    def _doubted(self) -> set[str]:
        return set()

    def resolution(self, name: str) -> float:
        """A unit in the last digit to which the column is printed. Trailing zeros may be lost."""
        values = np.nan_to_num(self.numbers(name)[:2000])
        exact = (d for d in range(12) if np.allclose(values, np.round(values, d), 1e-13, 0))
        texts = (cell for cell in self.columns[name].cells[:20] if isinstance(cell, str))
        printed = (re.search(r"\.(\d+)$", text) for text in texts)
        return 10.0 ** -max([next(exact, 12), *(len(found[1]) for found in printed if found)])

    def without_missing(self, columns: Mapping[str, np.ndarray]) -> tuple[Self, np.ndarray]:
        """Leave out each row that one of `columns` marks as missing, with a note on it."""
        lacking = np.array(list(columns.values()), bool).reshape(len(columns), len(self))
        lost, kept = np.flatnonzero(lacking.any(axis=0)), np.flatnonzero(~lacking.any(axis=0))
        if not lost.size:
            return self, kept
        causes = [
            f"{self.place(k)} has no value for {quoted(itertools.compress(columns, lacking[:, k]))}"
            for k in lost[:10]
        ]
        more = f"; and {len(lost) - 10:,} more rows" if len(lost) > 10 else ""
        if not kept.size:
            raise HolaError(f"No row is complete: {causes[0]}.")
        left_out = Omission(f"Left out: {'; '.join(causes)}{more}.")
        return self.take(kept).noting(left_out, *self._words_for_missing(columns)), kept

    def _words_for_missing(self, names: Iterable[str]) -> list[str]:
        counts = {x: self.columns[x].words_for_missing() for x in names if x in self.columns}
        listed = [
            f"{word!r} in {count:,} row{'s' * (count > 1)} of {name!r}"
            for name, words in counts.items()
            for word, count in words.items()
        ]
        return [f"Taken as a missing value: {'; '.join(listed)}."] if listed else []
