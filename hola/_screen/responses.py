"""A screen's matrix of responses, with a row for each of the table's samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from hola._base.errors import HolaError, quoted
from hola._tables import frames
from hola._tables.reader import Source, as_table
from hola._tables.rows import chosen
from hola._tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

Matrix: TypeAlias = Source | np.ndarray | Sequence[Sequence[float]]


class Responses(NamedTuple):
    values: np.ndarray  # responses × samples
    names: Sequence[str]
    notes: tuple[str, ...] = ()


def matched(given: Matrix, samples: Table, what: str = "responses") -> Responses:
    """By the samples' names if it has names, either way round; and otherwise a row for each."""
    if isinstance(given, np.ndarray | list | tuple):
        values = _numeric(given, what)
        return _by_position(values, [str(k) for k in range(values.shape[-1])], samples, what)
    frame = cast("pd.DataFrame", given)
    if frames.index_of(given) is None or any(kind.kind not in "iufb" for kind in frame.dtypes):
        return _of_a_table(as_table(frame), samples, what)
    plain = all(isinstance(kind, np.dtype) for kind in frame.dtypes)  # else it may hold pd.NA
    values = _numeric(frame.to_numpy() if plain else frame.astype(float), what)
    rows, columns = ([str(x) for x in names] for names in (frame.index, frame.columns))
    return _by_name(values, rows, columns, samples, what)


def _numeric(given: object, what: str) -> np.ndarray:
    try:
        values = np.asarray(given)
        values = values if values.dtype.kind in "iuf" else values.astype(float)
    except (TypeError, ValueError):
        raise HolaError(f"The {what} must be numbers.") from None
    if values.ndim != 2 or not values.size:
        raise HolaError(f"The {what} must be a matrix, and have the shape {values.shape}.")
    return values


def _of_a_table(table: Table, samples: Table, what: str) -> Responses:
    """Where its columns are the samples, it may have others too, such as a gene's chromosome."""
    across = next((key for key in _keys(samples) if table.columns.keys() >= set(key)), None)
    table = chosen(table) if across else table  # otherwise a total is a row that no sample names
    first, *rest = [x for x in table.columns if x not in (across or ())] or [""]
    of_a_file = table.lines is not None  # whose first column is always the names
    named = first in table.columns and (of_a_file or not table.is_numeric(first))
    if not (columns := across or (rest if named else [first, *rest])):
        raise HolaError("The table of responses has names, and no numbers.")
    values = np.column_stack([table.numbers(name) for name in columns])
    found = _by_name(values, table.texts(first) if named else None, columns, samples, what)
    return found._replace(notes=table.notes)


def _keys(samples: Table) -> list[list[str]]:
    """The index and the columns that could name the samples."""
    own = [[str(x) for x in samples.index]] if samples.index is not None else []
    return [x for x in (*own, *map(samples.texts, samples.columns)) if len(set(x)) == len(x)]


def _by_name(
    values: np.ndarray, rows: list[str] | None, columns: list[str], samples: Table, what: str
) -> Responses:
    keys = _keys(samples)
    ways = [
        (values.T, rows, columns),
        (values, columns, rows or [str(k) for k in range(len(values))]),
    ]
    nearest: list[str] = []
    for matrix, given, names in ways:
        places = {name: k for k, name in enumerate(given or ())}
        for key in keys:
            if not (lacking := [name for name in key if name not in places]):
                if twice := [name for name in key if given and given.count(name) > 1]:
                    raise HolaError(f"The {what} have the samples {quoted(twice)} twice.")
                return Responses(matrix[:, [places[name] for name in key]], names)
            nearest = lacking if len(lacking) < len(nearest or key) else nearest
    if rows is None or rows == [str(k) for k in range(len(rows))]:  # a frame's plain numbering
        return _by_position(values, columns, samples, what)
    cause = (
        f"They lack {quoted(nearest)}." if nearest else "No column of the samples has their names."
    )
    raise HolaError(f"The {what} cannot be matched with the samples by name. {cause}")


def _by_position(values: np.ndarray, names: list[str], samples: Table, what: str) -> Responses:
    if len(values) != len(samples):
        raise HolaError(
            f"The {what} need a row for each of the {len(samples):,} samples and a column for each "
            f"response, and have the shape {values.shape}."
        )
    return Responses(values.T, names)
