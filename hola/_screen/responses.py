"""A screen's matrix of responses, with a row for each of the table's samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

import numpy as np

from hola._base.errors import HolaError, quoted
from hola._screen.matching import Names, match
from hola._tables import frames
from hola._tables.notes import Omission
from hola._tables.reader import Source, as_matrix
from hola._tables.rows import chosen
from hola._tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

Matrix: TypeAlias = Source | np.ndarray | Sequence[Sequence[float]]


class Responses(NamedTuple):
    values: np.ndarray  # responses × samples
    names: Sequence[str]
    samples: Sequence[str]
    notes: tuple[str, ...] = ()


def matched(
    given: Matrix, samples: Table, encoding: str | None, what: str = "responses"
) -> Responses:
    """By the samples' names if it has names, either way round; and otherwise a row for each."""
    if isinstance(given, np.ndarray | list | tuple):
        values = _numeric(given, what)
        return _by_position(values, [str(k) for k in range(values.shape[-1])], samples, what)
    frame, index = cast("pd.DataFrame", given), frames.index_of(given)
    plain = index is not None and all(kind.kind in "iufb" for kind in frame.dtypes)
    if not plain or any(samples.matching(str(name)) for name in frame.columns):
        return _of_a_table(as_matrix(frame, encoding), samples, what)
    native = all(isinstance(kind, np.dtype) for kind in frame.dtypes)  # else it may hold pd.NA
    values = _numeric(frame.to_numpy() if native else frame.astype(float), what)
    rows, columns = _of_the_index(frame.index), Names([*map(str, frame.columns)], across=True)
    if (found := match(samples, [rows, columns], what)) is None:
        _check_unnamed([rows], what)
        return _by_position(values, columns.texts, samples, what)
    values, names = (values, rows) if found.theirs.across else (values.T, columns)
    notes = _left_out(found.others, found.theirs.across, "are not among the samples", what)
    return Responses(values[:, found.places], names.texts, found.ours.texts, notes)


def _of_the_index(index: "pd.Index") -> Names:
    return Names([*map(str, index)], str(index.name or ""))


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
    """It may have other columns too, such as a gene's chromosome or a sample's code."""
    labels = _labels(table, samples)
    found = match(samples, [*labels, Names([*table.columns], across=True)], what)
    if found and found.theirs.across:
        table, own = chosen(table), found.ours.texts
        labels = [x for x in _labels(table, samples) if x.heading not in own]
        names = labels[0] if labels else Names([str(k) for k in range(len(table))])
        read = {names.heading, *(x.heading for x in labels if x.is_unnamed)}
        notes = _left_out([x for x in found.others if x not in read], True, "are not samples", what)
        values = np.column_stack([table.numbers(name) for name in own])
        return Responses(values, names.texts, own, (*table.notes, *notes))
    if found is None:
        _check_unnamed(
            [x for x in labels if x.heading == next(iter(table.columns))] or labels, what
        )
    read = {x.heading for x in labels if x.is_unnamed or found and x is found.theirs}
    words = [x for x in table.columns if x not in read and not table.is_numeric(x)]
    if not (columns := [x for x in table.columns if x not in read and table.is_numeric(x)]):
        raise HolaError(f"The table of {what} has names, and no numbers.")
    values = np.column_stack([table.numbers(name) for name in columns])
    notes = *table.notes, *_left_out(words, True, "are not numbers", what)
    if found is None:
        return _by_position(values, columns, samples, what)._replace(notes=notes)
    notes += _left_out(found.others, False, "are not among the samples", what)
    return Responses(values[found.places].T, columns, found.ours.texts, notes)


def _labels(table: Table, samples: Table) -> list[Names]:
    """Whatever may name its rows, with row numbers last."""
    of_a_file, columns = table.lines is not None, [*table.columns]
    counted = len(columns) > 1 and Names([], columns[0]).is_unnamed and table.is_numeric(columns[0])
    first = columns[: 1 + counted] if of_a_file else columns[:counted]
    headings = (x for x in columns if x in first or not table.is_numeric(x) or samples.matching(x))
    found = [Names(table.texts(name), name) for name in headings]
    found += [] if table.index is None else [_of_the_index(table.index)]
    return sorted(found, key=lambda x: (x.are_numbers, x.is_unnamed and x.are_a_count))


def _check_unnamed(labels: Sequence[Names], what: str) -> None:
    """Only rows with no names of their own may be taken in their order."""
    for names in labels:
        if not (names.is_unnamed and names.are_a_count):
            raise HolaError(
                f"The {what} cannot be matched with the samples by name. No column of the samples "
                f"has their headings, or the names of their rows ({quoted(names.texts, 3)})."
            )


def _left_out(names: Sequence[str], across: bool, cause: str, what: str) -> tuple[str, ...]:
    side = "columns" if across else "rows"
    text = f"These {side} of the {what} {cause}, and were left out: {quoted(names)}."
    return (Omission(text),) if names else ()


def _by_position(values: np.ndarray, names: Sequence[str], samples: Table, what: str) -> Responses:
    if len(values) != len(samples):
        raise HolaError(
            f"The {what} need a row for each of the {len(samples):,} samples and a column for each "
            f"response, and have the shape {values.shape}."
        )
    return Responses(values.T, names, [f"row {k}" for k in samples.rows])
