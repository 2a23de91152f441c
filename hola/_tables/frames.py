"""Frames, mappings and single columns of values. Their types are taken as declared."""

import datetime
import decimal
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np

from hola._base.errors import HolaError
from hola._tables.column import Column, Kind, Origin
from hola._tables.numbers import Cell, tidy

if TYPE_CHECKING:
    import pandas as pd


class DataFrame(Protocol):
    """As in pandas, Polars and Arrow."""

    @property
    def columns(self) -> Iterable[Hashable]: ...


Frame: TypeAlias = DataFrame | Mapping[str, Iterable[Cell]]
_DAY = np.timedelta64(1, "D")  # a length of time counts in days, as a date does


def named_values(frame: object) -> list[tuple[str, object]]:
    """Each column's name and values. A heading in two rows comes as a tuple."""
    if isinstance(frame, Mapping) or _is_pandas(frame) and hasattr(frame, "columns"):
        pairs = list(cast(Mapping[Hashable, object], frame).items())
    else:
        import narwhals.stable.v2 as narwhals

        found = narwhals.from_native(frame, pass_through=True)
        found = found.collect() if isinstance(found, narwhals.LazyFrame) else found
        if not isinstance(found, narwhals.DataFrame):
            kind = type(frame).__name__
            raise HolaError(f"data must be a data frame, a dict or a path, not {kind}.")
        pairs = [(name, found[name].to_native()) for name in found.columns]
    if not pairs:
        raise HolaError("The data have no columns.")
    return [(" ".join(map(str, n)) if isinstance(n, tuple) else str(n), x) for n, x in pairs]


def _is_pandas(thing: object) -> bool:
    return any(kind.__module__.startswith("pandas") for kind in type(thing).__mro__)


def index_of(values: object) -> "pd.Index | None":
    return cast("pd.Index", getattr(values, "index", None)) if _is_pandas(values) else None


def aligned(name: str, values: object, index: "pd.Index | None") -> object:
    """A pandas Series goes with a frame's rows by their index, and anything else by position."""
    if index is None or (own := index_of(values)) is None or own.equals(index):
        return values
    if not (own.is_unique and index.is_unique and index.isin(own).all()):
        raise HolaError(
            f"The index of {name} does not match the data's. To match them by position, pass "
            "its .to_numpy()."
        )
    return cast("pd.Series", values).loc[index]


def column_of(name: str, values: object) -> Column:
    if isinstance(values, Column):
        return values
    if _is_pandas(values) and np.ndim(values) == 1:  # type: ignore[arg-type]
        return _from_pandas(values)
    if type(values).__module__.startswith(("polars", "pyarrow")):
        return _from_narwhals(name, values)
    sample = values[:1] if isinstance(values, list | tuple) else values
    if np.ndim(sample) != 1:  # type: ignore[arg-type]
        raise HolaError(f"The column {name!r} must have one value for each row.")
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    elif not isinstance(values, list | tuple | range):
        values = np.asarray(values)
        if values.dtype.kind in "biuf":
            return Column.of_numbers(values, Kind.TRUTH if values.dtype == bool else Kind.NUMBER)
        values = list(values) if values.dtype.kind in "mM" else values.tolist()
    return _from_cells(cast(Sequence[object], values))


def _from_cells(values: Iterable[object]) -> Column:
    """Only text is guessed at."""
    cells = [_cell(value) for value in values]
    text = any(isinstance(cell, str) for cell in cells)
    return Column.guessed(cells, Origin.TEXT if text else Origin.DECLARED)


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = float(value / (_DAY if isinstance(value, np.timedelta64) else _DAY.item()))
    value = value.astype("M8[us]") if isinstance(value, np.datetime64) else value
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, decimal.Decimal):
        return float(value)
    absent = type(value).__name__ in ("NAType", "NaTType") or value != value
    return None if absent else cast(Cell, value if isinstance(value, Hashable) else str(value))


def _factor(codes: np.ndarray, categories: Sequence[object]) -> Column:
    """Categories lose their stray spaces, unless that would make two of them one."""
    levels = [
        _cell(x if isinstance(x, str | int | float | np.number) else str(x)) for x in categories
    ]
    distinct = len(set(levels)) == len(levels)
    return Column.of_levels(codes, levels if distinct else [*map(str, categories)])


def _from_pandas(values: object) -> Column:
    import pandas as pd
    from pandas.api import types

    series = pd.Series(values)
    if isinstance(series.dtype, pd.ArrowDtype) and "dictionary" in series.dtype.name:
        return _from_narwhals(str(series.name), series.array.__arrow_array__())  # type: ignore[attr-defined]
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _factor(series.cat.codes.to_numpy(int), series.cat.categories.tolist())
    if types.is_bool_dtype(series.dtype):
        return Column.of_numbers(series.to_numpy(float, na_value=np.nan), Kind.TRUTH)
    if types.is_any_real_numeric_dtype(series.dtype):
        whole = types.is_integer_dtype(series.dtype) and not series.hasnans  # a long code's digits
        return Column.of_numbers(
            series.to_numpy() if whole else series.to_numpy(float, na_value=np.nan)
        )
    return _from_cells(series.tolist())


def _from_narwhals(name: str, values: object) -> Column:
    import narwhals.stable.v2 as narwhals

    series = narwhals.from_native(values, series_only=True, pass_through=True)  # type: ignore[call-overload]
    if not isinstance(series, narwhals.Series):  # a single chunk of Arrow's
        return column_of(name, series.to_pandas())  # type: ignore[attr-defined]
    cells = series.to_list()
    if series.dtype not in (narwhals.Categorical, narwhals.Enum):
        return _from_cells(cells)
    # Polars keeps no order for a Categorical, whose categories may even be other columns'.
    unordered = series.dtype == narwhals.Categorical and series.implementation.is_polars()
    order = sorted(set(cells) - {None}) if unordered else series.cat.get_categories().to_list()
    order = [level for level in order if level is not None]
    places = {level: k for k, level in enumerate(order)}
    return _factor(np.array([places.get(cell, -1) for cell in cells], int), order)
