"""Columns of a design that are combinations of earlier ones, as an empty cell makes them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_NOTHING_NEW = 1e-9  # what is left of a column of length 1, beyond the earlier ones
_ROUNDING = 1e-7  # of a linear function, in columns of length 1


def independent(X: np.ndarray, order: Iterable[int]) -> list[int]:
    """Those columns, in that order, that are no combination of the ones before them."""
    basis, kept = np.zeros((min(X.shape), len(X))), list[int]()
    for k in order:
        left, known = X[:, k] / (np.linalg.norm(X[:, k]) or 1), basis[: len(kept)]
        for _ in range(2):  # the second time mends the first one's rounding
            left = left - known @ left @ known
        if (length := np.linalg.norm(left)) > _NOTHING_NEW:
            basis[len(kept)] = left / length
            kept.append(k)
    return kept


class Aliasing(NamedTuple):
    labels: list[str]  # of all the columns
    terms: dict[str, list[str]]  # each term's, of all
    kept: list[int]
    recipe: np.ndarray  # all the columns are the kept ones times this
    lengths: np.ndarray  # of the kept ones

    @classmethod
    def of(cls, X: np.ndarray, labels: list[str], terms: dict[str, list[str]]) -> "Aliasing | None":
        triangle = np.asarray(np.linalg.qr(X, "r"))
        if len(kept := independent(triangle, range(len(labels)))) == len(labels):
            return None
        lengths = np.linalg.norm(triangle[:, kept], axis=0)
        recipe = np.linalg.lstsq(triangle[:, kept] / lengths, triangle)[0]
        recipe[np.abs(recipe) < _NOTHING_NEW * np.linalg.norm(triangle, axis=0)] = 0
        recipe /= lengths[:, None]
        recipe[:, kept] = np.eye(len(kept))
        return cls(labels, terms, kept, recipe, lengths)

    @property
    def dropped(self) -> list[str]:
        return [label for k, label in enumerate(self.labels) if k not in self.kept]

    def estimable(self, L: np.ndarray) -> np.ndarray:
        """Whether each row, of all the columns, obeys the relations that the data's rows do."""
        size = np.abs(L[:, self.kept] / self.lengths).max(axis=1, keepdims=True, initial=0)
        allowed = _ROUNDING * (size * (self.lengths @ np.abs(self.recipe)) + np.abs(L))
        return np.all(np.abs(L[:, self.kept] @ self.recipe - L) <= allowed, axis=1)
