"""A table of cells, whose errors name the row and the column. It needs no pandas."""

import dataclasses
import decimal
import functools
import itertools
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, Self, TypeAlias

import numpy as np

from hola._base.errors import HolaError, quoted, unknown
from hola._tables.notes import Omission
from hola._tables.numbers import Cell, decimal_mark, is_missing, is_number, readings, tidy


class DataFrame(Protocol):
    """As in pandas and Polars."""

    @property
    def columns(self) -> Iterable[Hashable]: ...


Frame: TypeAlias = DataFrame | Mapping[str, Iterable[Cell]]


def key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold()) or name


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    columns: dict[str, list[Cell]]
    rows: np.ndarray  # each row's number among the data, from 1
    lines: np.ndarray | None = None  # and its line in the file
    decimal: str | None = "."  # None if the table does not say
    notes: tuple[str, ...] = ()
    levels: Mapping[str, list[Cell]] = dataclasses.field(default_factory=dict)  # of factors
    source: tuple[str, ...] = ()  # how a command names it

    @classmethod
    def build(
        cls,
        names: Sequence[str],
        columns: Sequence[list[Cell]],
        default: str | None = ".",
        **more: Any,
    ) -> Self:
        named: dict[str, list[Cell]] = {}
        for name, cells in zip(names, columns, strict=True):
            tries = (name if k == 0 else f"{name} ({k + 1})" for k in itertools.count())
            named[next(free for free in tries if free not in named)] = cells
        if len({len(cells) for cells in columns}) != 1:
            raise HolaError(
                f"The columns differ in length: { {k: len(v) for k, v in named.items()} }."
            )
        mark = decimal_mark(itertools.chain(*columns))
        return cls(
            named, 1 + np.arange(len(columns[0])), decimal=default if mark == "" else mark, **more
        )

    @classmethod
    def of_frame(cls, frame: Any) -> Self:
        """From a mapping, or a pandas or Polars frame."""
        if isinstance(frame, Mapping):
            pairs = list(frame.items())
        elif hasattr(frame, "columns"):
            pairs = list(frame.items()) if hasattr(frame, "items") else [(s.name, s) for s in frame]
        else:
            raise HolaError(
                f"data must be a data frame, a dict or a path, not {type(frame).__name__}."
            )
        if not pairs:
            raise HolaError("The data have no columns.")
        # A heading in two rows comes as a tuple.
        pairs = [(" ".join(map(str, n)) if isinstance(n, tuple) else n, c) for n, c in pairs]
        kinds: Any = {str(name): getattr(column, "dtype", None) for name, column in pairs}
        levels = {
            name: list(kind.categories)
            for name, kind in kinds.items()
            if hasattr(getattr(kind, "categories", None), "__len__")
        }
        return cls.build(
            [str(name) for name, _ in pairs], [_cells(*p) for p in pairs], levels=levels
        )

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> Self:
        return dataclasses.replace(
            self,
            columns={name: [cells[k] for k in index] for name, cells in self.columns.items()},
            rows=self.rows[index],
            lines=None if self.lines is None else self.lines[index],
        )

    def noting(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    @functools.cached_property
    def _by_key(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.columns:
            found.setdefault(key(re.sub(r" \(\d+\)$", "", name)), []).append(name)
        return found

    def with_column(self, name: str, values: object) -> Self:
        cells = _cells(name, values)
        if len(cells) != len(self):
            raise HolaError(f"{name} has {len(cells)} values, but the data have {len(self)} rows.")
        return dataclasses.replace(self, columns={**self.columns, name: cells})

    def with_decimal_of(self, names: Sequence[str]) -> Self:
        """Newly split columns may be the first to show which decimal mark the table uses."""
        mark = decimal_mark(itertools.chain(*(self.columns[name] for name in names)))
        return dataclasses.replace(self, decimal=mark) if mark else self

    def resolution(self, name: str) -> float:
        """A unit in the last digit to which the column is printed. Trailing zeros may be lost."""
        values = np.nan_to_num([self._number(k, name, False) for k in range(min(len(self), 2000))])
        exact = (d for d in range(12) if np.allclose(values, np.round(values, d), 1e-13, 0))
        printed = (
            re.search(r"\.(\d+)$", str(x)) for x in self.columns[name][:20] if isinstance(x, str)
        )
        return 10.0 ** -max([next(exact, 12), *(len(found[1]) for found in printed if found)])

    def matching(self, name: str) -> list[str]:
        return self._by_key.get(key(name), [])

    def find(self, *names: str) -> str | None:
        """The column with one of these names in any spelling. Two that differ are an error."""
        found = [column for name in names for column in self.matching(name)]
        if any(self.columns[other] != self.columns[found[0]] for other in found[1:]):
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
            raise self.error(k, column, f"{rule}, but it is {self.columns[column][k]}")

    def is_plain(self, name: str) -> bool:
        """Whether no cell is text or empty, so that none needs to be looked at on its own."""
        return set(map(type, self.columns[name])) <= {float, int, bool}

    def is_numeric(self, name: str) -> bool:
        """Mostly numbers. The rest are then mistakes, and not the levels of a factor."""
        if self.is_plain(name):
            return name not in self.levels
        present = [cell for cell in self.columns[name] if not is_missing(cell)]
        return name not in self.levels and 2 * sum(map(is_number, present)) >= len(present)

    def numbers(self, name: str, whole: bool = False) -> np.ndarray:
        """NaN where a cell is missing. In a column of counts, 1,234 can only be thousands."""
        read = (self._number(k, name, whole) for k in range(len(self)))
        values = np.array(self.columns[name] if self.is_plain(name) else [*read], float)
        self.require(~np.isinf(values), name, "a number must be finite")
        return values

    def _number(self, k: int, name: str, whole: bool) -> float:
        cell = self.columns[name][k]
        if is_missing(cell):
            return np.nan
        if isinstance(cell, int | float):
            return cell
        found = readings(cell) if isinstance(cell, str) else {}
        if not found:
            raise self.error(k, name, f"{str(cell)[:40]!r} is not a number")
        if len(found) == 1:
            return next(iter(found.values()))
        values = set(found.values())
        if whole and len(values) > 1 and not str(cell).endswith("000"):
            values = {value for value in values if value % 1 == 0}
        if len(values) == 1:
            return values.pop()
        if self.decimal is None or (
            self.decimal == "." and "," in str(cell) and not self._has_point
        ):
            raise self.error(
                k, name, f"{cell!r} could be {found['.']:g} or {found[',']:g}. Save the file "
                "without thousands separators, and with a point for decimals",
            )  # fmt: skip
        return found[self.decimal]

    @functools.cached_property
    def _has_point(self) -> bool:
        return decimal_mark(itertools.chain(*self.columns.values())) == "."

    def texts(self, name: str) -> list[str]:
        return [_text(cell) for cell in self.columns[name]]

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
        return self.take(kept).noting(Omission(f"Left out: {'; '.join(causes)}{more}.")), kept


def is_absent(cell: Cell) -> bool:
    """Missing, in a column of text, where "none" can be a level."""
    return is_missing(cell) and str(cell).lower() not in ("none", "null") or cell is None


def _text(cell: Cell) -> str:
    if cell is None or cell != cell:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell % 1 == 0 else str(cell)


def _cells(name: object, column: Any) -> list[Cell]:
    if np.ndim(column) != 1:
        raise HolaError(f"The column {name!r} must have one value for each row.")
    numeric = isinstance(getattr(column, "dtype", None), np.dtype) and column.dtype.kind in "biuf"
    if numeric and not np.isnan(column).any():
        return column.tolist()
    if hasattr(column, "isna"):
        column = [None if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
    cells = column.tolist() if hasattr(column, "tolist") else list(column)
    cells = [cell.item() if isinstance(cell, np.generic) else cell for cell in cells]
    cells = [float(cell) if isinstance(cell, decimal.Decimal) else cell for cell in cells]
    return [tidy(cell) if isinstance(cell, str) else cell for cell in cells]
