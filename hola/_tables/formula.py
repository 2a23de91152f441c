"""A formula's design matrix. terms.py builds it, and is imported only for a formula with terms."""

import dataclasses
import re
from typing import TYPE_CHECKING

import numpy as np

from hola._base.collector import uncollected
from hola._base.errors import HolaError, quoted, unknown
from hola._base.portable import Portable
from hola._tables import code as codes
from hola._tables.aliasing import Aliasing
from hola._tables.column import Kind, text_of
from hola._tables.numbers import Cell
from hola._tables.table import Table

if TYPE_CHECKING:
    from hola._tables.terms import Terms


@dataclasses.dataclass(frozen=True, eq=False)
class Design(Portable):
    X: np.ndarray
    labels: list[str]
    offset: np.ndarray
    terms: dict[str, list[str]]  # each term's columns
    learnt: "Terms | None" = None  # to build the same columns for new data
    parts: dict[str, frozenset[str]] = dataclasses.field(default_factory=dict)  # each term's code
    aliasing: Aliasing | None = None  # if some columns were dropped

    @classmethod
    def intercept(cls, rows: int) -> "Design":
        return cls(np.ones((rows, 1)), ["Intercept"], np.zeros(rows), {"Intercept": ["Intercept"]})

    @property
    def text(self) -> str:
        return self.learnt.text if self.learnt else ""

    @property
    def levels(self) -> dict[str, list[Cell]]:
        """Of each variable that is a factor."""
        return self.learnt.levels if self.learnt else {}

    @property
    def has_offset(self) -> bool:
        return bool(self.learnt and any(part.is_offset for part in self.learnt.parts.values()))

    @property
    def origins(self) -> dict[str, float]:
        parts = self.learnt.parts.values() if self.learnt else ()
        return {part.label: part.origin for part in parts if part.origin}

    def column(self, term: str | None) -> int:
        """The place of a column, or of a term that has only one. By default the last."""
        if term is None:
            return len(self.labels) - 1
        known = self.terms | {label: [label] for label in self.labels}
        plain = lambda name: codes.label_of(name).casefold().replace(" ", "")
        columns = known.get(term) or {plain(name): x for name, x in known.items()}.get(plain(term))
        if columns is None:
            raise unknown("term", term, self.labels)
        if len(columns) > 1:
            raise HolaError(
                f"The term {term!r} has several coefficients: choose from {quoted(columns)}."
            )
        return self.labels.index(columns[0])

    def with_full_rank(self) -> "Design":
        """Without the columns that are combinations of earlier ones."""
        if (aliasing := Aliasing.of(self.X, self.labels, self.terms)) is None:
            return self
        labels = [self.labels[k] for k in aliasing.kept]
        terms = {name: [x for x in columns if x in labels] for name, columns in self.terms.items()}
        X = self.X[:, aliasing.kept]
        return dataclasses.replace(self, X=X, labels=labels, terms=terms, aliasing=aliasing)

    def fitted_part(self, L: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows that have all the columns, cut to the fitted ones; and which can be estimated."""
        kept = L[:, self.aliasing.kept] if self.aliasing else L
        estimable = self.aliasing.estimable(L) if self.aliasing else np.ones(len(L), bool)
        return kept[
            :, kept.shape[1] - len(self.labels) :
        ], estimable  # cut-points take an intercept

    def at(self, table: Table, lenient: bool = False) -> "Design":
        """All the columns for new data. If `lenient`, a row that has no value is NaN."""
        if self.learnt is None:
            return Design.intercept(len(table))
        X, labels, offset = self.learnt.at(table, lenient)
        return dataclasses.replace(self, X=X, labels=labels, offset=offset)

    def readings(self) -> dict[str, str]:
        """How each variable was read."""
        if self.learnt is None:
            return {}
        own = any(not part.plain for part in self.learnt.parts.values())  # contrasts of the user's
        found = {}
        for name, column in self.learnt.read.items():
            if levels := self.levels.get(name):
                baseline = f" with the baseline {text_of(levels[0])!r}" * (not own)
                found[name] = f"a factor of {len(levels):,} levels{baseline}"
            else:
                found[name] = "days since 1970" if column.kind is Kind.DATE else "a number"
        return found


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
    bare = "".join("x" if token[0] in "`'\"" else token for token in codes.tokens(right))
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", bare):
        raise HolaError("A formula cannot use '.' for the other columns: name each covariate.")
    return left.strip("`") or None, None if right == "1" else right


def design(
    right: str | None, table: Table, summing: bool = False, centring: bool = False
) -> Design:
    """The rows of `table` must be complete in the formula's variables.

    With `summing`, every factor has contrasts that sum to 0, whatever the formula says. With
    `centring`, a number that is too far from 0 to be fitted gets one of the design's `origins`.
    """
    if right is None:
        return Design.intercept(len(table))
    with uncollected():
        from hola._tables.terms import Terms

    learnt, (X, labels, offset) = Terms.learnt(right, table, summing, centring)
    if not labels:
        raise HolaError(f"The formula {right!r} has no term to estimate.")
    names = [learnt.name_of(name) for name in learnt.specification.column_names]
    terms, parts = {}, {}
    for term, places in learnt.specification.term_indices.items():
        name = learnt.name_of(term)
        parts[name] = frozenset(
            learnt.parts[x].code if x in learnt.parts else x for x in map(str, term.factors)
        )
        terms[name] = [names[k] for k in places if names[k] in labels]
    return Design(X, labels, offset, {name: x for name, x in terms.items() if x}, learnt, parts)


def check_rank(X: np.ndarray, labels: list[str]) -> None:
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
