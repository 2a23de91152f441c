"""Model matrices from formulas, through formulaic. A formula is Python code."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hola._errors import HolaError, quoted, unknown
from hola._portable import Portable
from hola._tables.table import Table
from hola._types import Array

_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "offset": lambda x: x}
# Names that are not called or assigned to, outside quoted text.
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=[^=])")
_TEXT = re.compile(r"'[^']*'|\"[^\"]*\"")


@dataclasses.dataclass(frozen=True, eq=False)
class Design(Portable):
    X: Array
    labels: list[str]
    offset: Array
    terms: dict[str, list[str]]  # each term's columns
    specification: Any = None  # formulaic's, to build the same columns for new data

    @classmethod
    def intercept(cls, rows: int) -> "Design":
        return cls(np.ones((rows, 1)), ["Intercept"], np.zeros(rows), {"Intercept": ["Intercept"]})

    def column(self, term: str | None) -> int:
        """The place of a column, or of a term that has only one. By default the last."""
        if term is None:
            return len(self.labels) - 1
        known = self.terms | {label: [label] for label in self.labels}
        known = {name.casefold(): columns for name, columns in known.items()} | known
        columns = known.get(term) or known.get(term.casefold())
        if columns is None:
            raise unknown("term", term, self.labels)
        if len(columns) > 1:
            raise HolaError(
                f"The term {term!r} has several coefficients: choose from {quoted(columns)}."
            )
        return self.labels.index(columns[0])

    def at(self, table: Table) -> "Design":
        """The same columns for new data."""
        if self.specification is None:
            return Design.intercept(len(table))
        return _built(self.specification, table)


def sides(formula: str | None) -> tuple[str | None, str | None]:
    """The response's name, and the right side; each None if there is nothing to it."""
    if formula is None:
        return None, None
    if not isinstance(formula, str):
        raise HolaError(f'formula must be text such as "y ~ dose", not {formula!r}.')
    left, right = (
        part.strip() for part in (formula.split("~", 1) if "~" in formula else ("", formula))
    )
    if left and not re.fullmatch(r"[\w. ]+|`[^`]+`", left):
        raise HolaError(f"The left of a formula must be one column's name, not {left!r}.")
    return left.strip("`") or None, None if right == "1" else right


def variables(code: str | None, table: Table) -> dict[str, str]:
    """The names that a formula or a condition reads, each with the table's column of that name."""
    names = ["".join(pair) for pair in _NAME.findall(_TEXT.sub("", code or ""))]
    return {name: table.named(name) for name in names if name in table.columns or table.find(name)}


def _frame(table: Table, used: dict[str, str]) -> Any:
    columns = list(used.values())
    return table.to_frame(columns)[columns].set_axis(list(used), axis=1)


def design(right: str | None, table: Table) -> Design:
    """The rows of `table` must be complete in the formula's variables."""
    if right is None:
        return Design.intercept(len(table))
    built = _built(right, table)
    if not built.labels:
        raise HolaError(f"The formula {right!r} has no term to estimate.")
    return built


def _built(formula: Any, table: Table) -> Design:
    from formulaic import model_matrix

    text = formula if isinstance(formula, str) else str(formula.formula)
    frame = _frame(table, variables(text, table))
    with _explained(text, table), np.errstate(all="ignore"):
        more = {"na_action": "ignore"} if isinstance(formula, str) else {}
        matrix = model_matrix(formula, frame, context=_FUNCTIONS, **more)
        values, names = np.asarray(matrix, float), [str(name) for name in matrix.columns]
    for name, column in zip(names, values.T, strict=True):
        if not np.isfinite(column).all():
            raise table.error(
                int(np.argmin(np.isfinite(column))), name, "the term is not finite there"
            )
    shift = np.array([name.startswith("offset(") for name in names], bool)
    spec = matrix.model_spec
    terms = {
        str(term): [names[k] for k in index if not shift[k]]
        for term, index in spec.term_indices.items()
    }
    labels = [name for name in names if not name.startswith("offset(")]
    return Design(
        values[:, ~shift],
        labels,
        values[:, shift].sum(axis=1),
        {t: c for t, c in terms.items() if c},
        spec,
    )


@contextlib.contextmanager
def _explained(formula: str, table: Table) -> Iterator[None]:
    try:
        yield
    except HolaError:
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0].rstrip(".")
        columns = quoted(table.columns, 30)
        raise HolaError(f"{formula!r} fails: {cause}. The columns are {columns}.") from None


def check_rank(X: Array, labels: list[str]) -> None:
    """Name the columns that are combinations of others."""
    lengths = np.linalg.norm(X, axis=0)
    if not lengths.all():
        empty = quoted(label for label, length in zip(labels, lengths, strict=True) if not length)
        raise HolaError(f"The terms are collinear: {empty} is zero in every row (an empty cell?).")
    _, sizes, directions = np.linalg.svd(X / lengths, full_matrices=False)
    if (lost := sizes < 1e-9 * sizes[0]).any():
        involved = np.abs(directions[lost]).max(axis=0) > 1e-6
        names = quoted(label for label, used in zip(labels, involved, strict=True) if used)
        raise HolaError(
            f"The terms {names} are collinear, so their effects cannot be told apart. Drop one."
        )


def subset(table: Table, condition: Any) -> Table:
    """The rows where `condition` holds: a pandas expression, or one truth value for each row."""
    if condition is None:
        return table
    if isinstance(condition, str):
        frame = _frame(table, variables(condition, table))
        with _explained(condition, table):
            condition = frame.eval(condition, engine="python", local_dict={}, global_dict={})
    keep = np.asarray(condition)
    if keep.dtype != bool or keep.shape != (len(table),):
        raise HolaError(f"subset must be true or false for each of the {len(table)} rows.")
    if not keep.any():
        raise HolaError("subset leaves no row.")
    return table.take(np.flatnonzero(keep)).noting(
        f"The subset keeps {keep.sum()} of {len(table)} rows."
    )
